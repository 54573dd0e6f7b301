"""A path that the data allow, found by the filter, for problems that the search on a grid cannot take."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._core import streams
from ..._core.buffers import bucket
from ..._core.loops import over
from ...approximation.modes import Landscape
from ...paths.path import Path
from ...paths.state import State
from .filter import Filter
from .plan import Plan

PARTICLES = (64, 1024, 16384)
MOST_NANOSECONDS = 3e10  # of one run


def path_by_particles(landscape: Landscape, position: Float[np.ndarray, " size"], seed: int) -> State | None:
    """None if no particle meets the data."""
    plan = Plan(landscape)
    capacity = bucket(np.max(1.5 * plan.events + np.asarray(plan.target.records.events)) + 40)
    for count in (
        n for n in PARTICLES if n == PARTICLES[0] or n * plan.particle_nanoseconds < MOST_NANOSECONDS
    ):
        arguments = plan.filter(count, least_room=PARTICLES[-1]), position, np.asarray(seed, np.uint64)
        path, found = jax.device_get(_drawn(*arguments, capacity))
        if found.all() and path.count.max() > capacity:
            path, found = jax.device_get(_drawn(*arguments, bucket(path.count.max())))
        if found.all():
            return State(position, path, np.zeros((), np.int32))  # type: ignore
    return None


@eqx.filter_jit
def _drawn(particles: Filter, position: Any, seed: Any, capacity: int) -> tuple[Path, Array]:
    values = particles.target.space.constrain(position)

    def of_group(group: Array) -> tuple[Path, Array]:
        guide = particles.guide(group, position)
        estimate = particles.estimate(group, values, guide, streams.branch(seed, group), True)
        alive = estimate.log_likelihood > -jnp.inf
        path, faithful = particles.replay(group, values, estimate.recipe, capacity, alive)
        return path, alive & faithful

    return over(of_group, jnp.arange(particles.target.groups))
