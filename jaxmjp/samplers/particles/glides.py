"""Proposals for many parameters: Hamiltonian steps under the true priors and a parabola for the likelihood.

They cost no pass of the guide, and follow the funnel of a hierarchy, which no normal law fits.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import streams
from ..._core.loops import select
from ...approximation.hierarchy import Parabola
from ...approximation.modes import Landscape, Mode
from ...problem.parameters import ParameterSpace
from ..summed.leaps import Leaps

GLIDING_SIZE = 10  # from so many parameters glides are tried, as they are in any hierarchy
TURNS = 8  # of a proposal; the spread of a walk needs several to forget where it was
# Long and short steps, in posterior sds times the fourth root of the size. The short ones enter a funnel.
STEPS, PATH_LENGTH = np.array([1.0, 0.4]), 2.5
GRADIENT_NANOSECONDS = 500  # for each parameter


def can_glide(landscape: Landscape) -> bool:
    surface, space = landscape.surface, landscape.surface.target.space
    wanted = space.size >= GLIDING_SIZE or bool(surface.held.any())
    return wanted and len(landscape.modes) == 1 and not space.pooled_names


class Glides(eqx.Module):
    """`share` is that of the proposals."""

    likelihood: Parabola
    leaps: Leaps
    share: Float[Array | np.ndarray, ""]

    def __init__(self, mode: Mode, share: float):
        root, steps = np.linalg.cholesky(mode.covariance), STEPS / len(mode.covariance) ** 0.25
        self.likelihood, self.share = mode.likelihood, np.asarray(share, float)
        self.leaps = Leaps(np.stack([root, root]), steps, np.ceil(PATH_LENGTH / steps))

    @property
    def nanoseconds(self) -> float:
        """For each proposal, of whatever kind."""
        gradients = self.share * TURNS * self.leaps.longest.mean() / 2
        return float(gradients * GRADIENT_NANOSECONDS * len(self.likelihood.centre))

    def draw(
        self, seed: streams.Seed, space: ParameterSpace, position: Float[Array, " size"]
    ) -> tuple[Float[Array, " size"], Float[Array, ""]]:
        """A new position, and the log ratio of the backward to the forward density."""

        def log_density(position: Array) -> Array:
            return space.log_prior(position) + self.likelihood(position)

        def turn(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            (here, height, first), own = carry, streams.branch(seed, number)
            kind = (streams.uniform(own, 0) < 0.5).astype(int)
            trial, correction = self.leaps.draw(streams.branch(own, 1), space, here, kind, log_density)
            trial = jnp.where(
                number > 0, trial, here
            )  # the first turn only measures, so the prior compiles once
            found = log_density(trial)
            taken = (number == 0) | (-streams.exponential(own, 2) < found - height + correction)
            return *select(taken, (trial, found), (here, height)), jnp.where(number == 0, found, first)

        moved, last, first = jax.lax.fori_loop(0, TURNS + 1, turn, (position, jnp.zeros(()), jnp.zeros(())))
        # Standing still counts as a rejection, so that warm-up does not take it for a success.
        return moved, jnp.where(jnp.any(moved != position), first - last, -jnp.inf)
