"""Proposals for parameters: a heavy-tailed independent draw about any mode, mixed with a step within one."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy.special import gammaln

from ..._core import streams
from ..._core.loops import at
from .warp import Warp

LEAST_FREEDOM = 6  # degrees of it. With more entries there are more, or few draws would have a likely radius
WALK_SCALE = 2.38  # over the root of the size: the usual step for a normal target, in standard deviations
# A fit to a peak knows nothing of the plateau beside it. So this share of proposals widens one vague entry,
# by an sd on the warped scale that reaches from either to the other.
LEAP_SHARE, LEAP = 0.15, 5.0
WIDENING = 1.7  # over the root of the size: how much wider than the rest a wide draw is
# A pulled step keeps a Student's t with so many degrees of freedom. Under a normal it could not leave a tail.
PULLED_FREEDOM = 4


class Proposal(eqx.Module):
    """A mixture of Student t's, with probability `independent`; otherwise a normal step of size `step`.

    The share `wide` of the independent draws is wider. The steps are there so that a poor fit cannot trap the
    chain. If `pulled`, each also shrinks toward its mode by as much as keeps a t about it, which allows long
    steps in many dimensions. With a `warp`, all acts on its scale. A lone mode needs no leading axis.
    """

    means: Float[Array | np.ndarray, "mode size"]
    roots: Float[Array | np.ndarray, "mode size size"]  # of the covariances
    inverse_roots: Float[Array | np.ndarray, "mode size size"]
    shares: Float[Array | np.ndarray, " mode"]
    log_heights: Float[Array | np.ndarray, " mode"]  # of each t's density at its centre, times its share
    step: Float[Array | np.ndarray, ""]
    independent: Float[Array | np.ndarray, ""]
    wide: Float[Array | np.ndarray, ""]
    warp: Warp | None
    pulled: bool = eqx.field(static=True)

    def __init__(
        self,
        means: np.ndarray,
        covariances: np.ndarray,
        step: float | None = None,
        independent: float = 0.0,
        warp: Warp | None = None,
        shares: np.ndarray | None = None,
        pulled: bool = False,
        wide: float = 0.0,
    ):
        self.warp, self.pulled = warp, pulled and warp is None
        self.means = np.atleast_2d(np.asarray(means, float))
        modes, size = self.means.shape
        self.roots = np.linalg.cholesky(np.reshape(covariances, (modes, size, size)))
        self.inverse_roots = np.linalg.inv(self.roots)
        self.shares = np.ones(modes) / modes if shares is None else shares / np.sum(shares)
        freedom = self._freedom
        height = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * np.log(np.pi * freedom)
        self.log_heights = height + np.log(self.shares) - np.linalg.slogdet(self.roots)[1]
        self.step = np.asarray(WALK_SCALE / np.sqrt(max(size, 1)) if step is None else step, float)
        self.independent, self.wide = np.asarray(independent, float), np.asarray(wide, float)

    def draw(
        self, seed: streams.Seed, position: Float[Array, " size"], chance: ArrayLike | None = None
    ) -> tuple[Float[Array, " size"], Float[Array, ""], Bool[Array, ""]]:
        """A new position, the log ratio of the backward to the forward density, and if it was independent.

        `chance` overrides `independent`.
        """
        if not (size := len(position)):
            return position, jnp.zeros(()), jnp.array(False)
        old = position if self.warp is None else self.warp(position)
        independent = streams.uniform(seed, 1) < (self.independent if chance is None else chance)
        any_mode = jnp.sum(jnp.cumsum(self.shares)[:-1] < streams.uniform(seed, 3))
        mode = jnp.where(independent, any_mode, self._nearest(old))
        mean, root = at(jnp.asarray(self.means), mode), at(jnp.asarray(self.roots), mode)
        normals = streams.normal(streams.branch(seed, 0), jnp.arange(size + self._freedom))
        direction = (root * normals[:size]).sum(axis=1) + self._leap(streams.branch(seed, 2))
        width = jnp.where(streams.uniform(seed, 4) < self.wide, self._widening, 1.0)
        fresh = mean + width * direction / jnp.sqrt(jnp.mean(normals[size:] ** 2))
        stepped, step_ratio = self._stepped(streams.branch(seed, 5), old, mode, direction)
        new = jnp.where(independent, fresh, stepped)
        log_ratio = jnp.where(independent, self._log_density(old) - self._log_density(fresh), step_ratio)
        if self.warp is None:
            return new, log_ratio, independent
        log_ratio += self.warp.log_stretch(new) - self.warp.log_stretch(old)
        return self.warp.inverse(new), log_ratio, independent

    def log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        """Of the independent draws."""
        if self.warp is None:
            return self._log_density(position)
        warped = self.warp(position)
        return self._log_density(warped) - self.warp.log_stretch(warped)

    @property
    def _freedom(self) -> int:
        return max(LEAST_FREEDOM, 2 * self.means.shape[-1] - 2)

    @property
    def _widening(self) -> float:
        return 1 + WIDENING / np.sqrt(max(self.means.shape[-1], 1))

    def _stepped(self, seed: streams.Seed, old: Array, mode: Array, direction: Array) -> tuple[Array, Array]:
        """A step that ends nearer another mode could not be taken back, so it gets a ratio of zero."""
        new, log_ratio = old + self.step * direction, jnp.zeros(())
        if self.pulled:
            # Of several lengths, since only a short one finds the way back along a narrow tail.
            step = jnp.minimum(self.step * 2 * streams.uniform(seed, 0), 1)
            mean, freedom = at(jnp.asarray(self.means), mode), PULLED_FREEDOM + len(old)

            def spread(point: Array) -> Array:
                return PULLED_FREEDOM + at((self._white(point) ** 2).sum(axis=1), mode)

            # The t is a normal with a random variance, which is drawn given the point.
            variance = spread(old) / (streams.normal(streams.branch(seed, 1), jnp.arange(freedom)) ** 2).sum()
            new = mean + jnp.sqrt(1 - step**2) * (old - mean) + step * jnp.sqrt(variance) * direction
            log_ratio = freedom / 2 * jnp.log(spread(new) / spread(old))
        return new, jnp.where(self._nearest(new) == mode, log_ratio, -jnp.inf)

    def _white(self, point: Array) -> Float[Array, "mode size"]:
        return jnp.sum(self.inverse_roots * (point - self.means)[:, None], axis=2)

    def _nearest(self, point: Array) -> Int[Array, ""]:
        return (
            jnp.argmin((self._white(point) ** 2).sum(axis=1)) if len(self.means) > 1 else jnp.zeros((), int)
        )

    def _leap(self, seed: streams.Seed) -> ArrayLike:
        if self.warp is None:
            return 0.0
        choice = jnp.floor(streams.uniform(seed, 0) / LEAP_SHARE * self.warp.vague.sum())
        chosen = self.warp.vague & (jnp.cumsum(self.warp.vague) - 1 == choice)
        return jnp.where(chosen, LEAP * streams.normal(streams.branch(seed, 1), 0), 0.0)

    def _log_density(self, point: Float[Array, " size"]) -> Float[Array, ""]:
        def student(distance: Array) -> Array:
            usual, wide = (
                -(self._freedom + len(point)) / 2 * jnp.log1p(distance / (self._freedom * width**2))
                - len(point) * np.log(width)
                for width in (1.0, self._widening)
            )
            return jnp.logaddexp(jnp.log1p(-self.wide) + usual, jnp.log(self.wide) + wide)

        white = self._white(point)
        distances = (white**2).sum(axis=1)
        densities = student(distances)
        if self.warp is not None:
            # A leap adds a matrix of rank one to the covariance: Sherman and Morrison give its inverse.
            leaps, vague = LEAP * self.inverse_roots, self.warp.vague
            growth, along = 1 + (leaps**2).sum(axis=1), (white[..., None] * leaps).sum(axis=1)
            widened = student(distances[:, None] - along**2 / growth) - jnp.log(growth) / 2
            leaping = logsumexp(widened, axis=1, where=vague) + jnp.log(LEAP_SHARE / vague.sum())
            densities = jnp.logaddexp(np.log1p(-LEAP_SHARE) + densities, leaping)
        return (
            logsumexp(densities + self.log_heights)
            if len(densities) > 1
            else densities[0] + self.log_heights[0]
        )
