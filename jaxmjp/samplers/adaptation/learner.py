"""What warm-up learns of the parameters, round by round, for any sampler's proposal.

Every constant here bears on speed alone.
"""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import chdtri

from ...approximation.modes import Landscape
from ...problem.parameters import ParameterSpace
from .mixing import least_ess
from .proposal import WALK_SCALE, Proposal
from .warp import WIDE_PEAK, Warp

WALK_ACCEPTANCE = 0.27  # between the best rates for many parameters and for one
STEP_GAIN = 0.8  # under 1, so that a noisy acceptance rate does not make the step swing
STEP_RANGE = (1e-3, 1.2)  # in units of `WALK_SCALE`; a longer step only reflects a lucky round
FEWEST_JUMPS = 8  # independent proposals; no more than this say nothing of their acceptance rate
PULLED_SIZE = 6  # from so many entries, steps about the guide's fit beat a plain random walk
EVEN_SHARE = 0.2  # of independent proposals go to all modes alike, so that none is forgotten
# A posterior has long tails if, in place of the first share, the second lies beyond a normal's quantile.
TAIL_SHARES = 0.01, 0.04
WIDE_SHARE, TAIL_STEPS = 0.35, 0.25  # then these shares of the draws are wide, and of the proposals steps
GUIDE_DRAWS = 30  # the guide's shares of the modes count for as many effective draws


class Learner:
    """`independent` is the share of proposals that are independent, and `jump_rate` their acceptance rate.

    Means and covariances are on the warped scale. Those from the guide are `trusted`: draws replace them
    only as far as they differ by more than chance.
    """

    def __init__(
        self,
        space: ParameterSpace,
        positions: Float[np.ndarray, "mode size"],
        covariances: Float[np.ndarray, "mode size size"],
        shares: Float[np.ndarray, " mode"],
        trusted: bool,
    ):
        self.warp = Warp.around(space, positions[0])
        self.means, self.shares, self.trusted = self.warp(positions), shares, trusted
        squeeze = np.where(self.warp.vague, 1 / np.cosh(self.warp.vague * self.means), 1.0)
        self.covariances = covariances * squeeze[:, None] * squeeze[:, :, None]
        self.step, self.independent, self.jump_rate, self.tails = 1.0, 0.7 * trusted, 0.0, 0.0

    @staticmethod
    def guided(landscape: Landscape) -> "Learner":
        positions = np.array([mode.peak.position for mode in landscape.modes])
        covariances = np.array([mode.covariance for mode in landscape.modes])
        return Learner(landscape.surface.target.space, positions, covariances, landscape.shares, True)

    @property
    def variances(self) -> Float[np.ndarray, " size"]:
        """Within a mode."""
        return self.shares @ np.diagonal(self.covariances, axis1=1, axis2=2)

    @property
    def may_have_plateau(self) -> bool:
        """Whether a parameter with a vague prior is spread so widely that it may reach the prior's tail."""
        return bool((self.warp.vague & (self.variances > WIDE_PEAK**2)).any())

    def proposal(
        self, entries: Int[np.ndarray, " entry"], step: float, independent: float, least_wide: float = 0.0
    ) -> Proposal:
        return Proposal(
            self.means[:, entries],
            self.covariances[:, entries[:, None], entries],
            step * WALK_SCALE / np.sqrt(max(len(entries), 1)),
            independent,
            self.warp.part(entries),
            (1 - EVEN_SHARE) * self.shares + EVEN_SHARE / len(self.shares),
            self._pulls(entries),
            max(WIDE_SHARE * self.tails, least_wide),
        )

    def learn(
        self,
        positions: Float[np.ndarray, "chain draw size"],
        entries: Int[np.ndarray, " entry"],
        walks: Float[np.ndarray, " walk"],
        jumps: Float[np.ndarray, " jump"],
    ) -> None:
        """From draws, and the chances of accepting each kind of proposal that moved `entries`."""
        if not positions.shape[-1]:
            return
        before = self.variances[entries]
        self._learn_tails(warped := self.warp(positions), entries)
        self._learn_modes(warped)
        if len(entries):
            growth = np.exp(np.mean(np.log(self.variances[entries] / before)) / 2)
            self._learn_step(walks, growth, np.sqrt(len(entries)) / WALK_SCALE * self._pulls(entries))
            self._learn_mixture(jumps, len(entries))

    def _pulls(self, entries: np.ndarray) -> bool:
        return self.trusted and len(entries) >= PULLED_SIZE and not self.warp.vague[entries].any()

    def _learn_tails(self, warped: Float[np.ndarray, "chain draw size"], entries: np.ndarray) -> None:
        """From 0 to 1. Warm-up sees little of a tail, so what it once saw stays."""
        if self.trusted and len(entries):
            fits = self.means[:, entries], self.covariances[:, entries[:, None], entries]
            beyond = _distances(warped[..., entries], *fits).min(axis=-1) > chdtri(
                len(entries), TAIL_SHARES[0]
            )
            self.tails = max(self.tails, float(np.interp(beyond.mean(), TAIL_SHARES, (0, 1))))

    def _learn_modes(self, warped: Float[np.ndarray, "chain draw size"]) -> None:
        nearest = nearest_modes(warped, self.means, self.covariances)
        ess = max(least_ess(warped - self.means[nearest] if len(self.means) > 1 else warped), 3.0)
        shares = np.bincount(nearest.ravel(), minlength=len(self.means)) / nearest.size
        for mode in np.flatnonzero(shares * nearest.size > 2):
            refit = _nudged if self.trusted else _replaced
            old = self.means[mode], self.covariances[mode]
            self.means[mode], self.covariances[mode] = refit(
                warped[nearest == mode], max(ess * shares[mode], 3), *old
            )
        crossings = np.count_nonzero(np.diff(nearest, axis=1))
        self.shares = (GUIDE_DRAWS * self.shares + crossings * shares) / (GUIDE_DRAWS + crossings)

    def _learn_step(self, chances: np.ndarray, growth: float, longest: float) -> None:
        """Scale the steps last taken by how they fared, and express that in sds that grew by `growth`."""
        # Two imagined steps on target steady a short round, and the 0.02 keeps a bad one from ending at zero.
        rate = round((chances.sum() + 2 * WALK_ACCEPTANCE) / (len(chances) + 2), 4)
        step = self.step * ((rate + 0.02) / WALK_ACCEPTANCE) ** STEP_GAIN / growth
        self.step = float(np.clip(step, STEP_RANGE[0], max(STEP_RANGE[1], longest)))

    def _learn_mixture(self, chances: np.ndarray, size: int) -> None:
        """Favour the kind of proposal that yields more, but keep some of each, so that both are measured."""
        # Effective draws a sweep, times the size. A well-scaled walk yields about 0.3, and so is presumed.
        self.jump_rate, jumps = 0.0, 0.3
        if len(chances) > FEWEST_JUMPS:
            self.jump_rate = round(chances.mean(), 4)
            jumps = self.jump_rate * min(size, PULLED_SIZE if self.trusted else size)
        self.independent = 0.93 if jumps > 0.5 else 0.5 if jumps > 0.2 or len(self.means) > 1 else 0.2
        self.independent = min(self.independent, 1 - TAIL_STEPS * self.tails)


def nearest_modes(
    positions: Float[np.ndarray, "... size"], means: np.ndarray, covariances: np.ndarray
) -> Int[np.ndarray, "..."]:
    if len(means) == 1:
        return np.zeros(positions.shape[:-1], int)
    return _distances(positions, means, covariances).argmin(axis=-1)


def _distances(
    positions: Float[np.ndarray, "... size"], means: np.ndarray, covariances: np.ndarray
) -> Float[np.ndarray, "... mode"]:
    offsets = positions[..., None, :] - means
    return np.einsum("...mi,mij,...mj->...m", offsets, np.linalg.inv(covariances), offsets)


def _replaced(draws: np.ndarray, ess: float, _: np.ndarray, old: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A short walk understates spreads and invents correlations, so it is trusted as far as its ESS goes."""
    size, sample = draws.shape[-1], np.atleast_2d(np.cov(draws, rowvar=False))
    old_sds, sds = np.sqrt(np.diag(old)), np.sqrt(np.diag(sample))
    trust = ess**2 / (ess**2 + min(size, 12) ** 2)
    correlation = sample / np.maximum(np.outer(sds, sds), 1e-300)
    np.fill_diagonal(correlation, 1.0)
    correlation = trust * correlation + (1 - trust) * old / np.outer(old_sds, old_sds)
    # Too wide a proposal wastes a few draws, where too narrow a one traps the chain in a tail.
    # So add a standard error, which is 0.7 / √ESS of an sd, and shrink slowly on little evidence.
    sds = np.maximum(sds * (1 + 0.7 / np.sqrt(max(ess, 20))), old_sds * (0.6 if ess < 20 else 0.1))
    return draws.mean(axis=0), (correlation + 1e-9 * np.eye(size)) * np.outer(sds, sds)


def _nudged(
    draws: np.ndarray, ess: float, mean: np.ndarray, old: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """James and Stein's shrinkage toward the old fit, on the scale where that is a standard normal."""
    size, root = len(mean), np.linalg.cholesky(old)
    white = np.linalg.solve(root, (draws - mean).T).T
    shift, excess = white.mean(axis=0), np.atleast_2d(np.cov(white, rowvar=False)) - np.eye(size)
    shift *= np.clip(1 - size / ess / max(shift @ shift, 1e-12), 0, 1)
    excess *= np.clip(1 - size * (size + 1) / ess / max((excess**2).sum(), 1e-12), 0, 0.9)
    return mean + root @ shift, root @ (np.eye(size) + excess) @ root.T
