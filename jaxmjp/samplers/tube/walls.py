"""The walls of a tube's boxes, from a sample of paths. It works on NumPy's arrays and within a trace."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...filtering.lattice import Lattice
from .cap import LEAST_HEADROOM

# In standard deviations. A stay outside the tube is long, so it had better be rare; but with more than two
# axes, distant walls multiply the cells.
LEAST_DISTANCE, MOST_DISTANCE, DISTANCE_WITH_MANY_AXES = 5.0, 8.0, 3.7
COUNTER_REACH = 3  # a counter starts afresh at each row, so it has no time to stray far


class Extremes(NamedTuple):
    """The least and greatest value of some quantities, for each path in each slab."""

    least: Float[Any, "path slab quantity"]
    most: Float[Any, "path slab quantity"]

    def walls(self, distance: Any) -> tuple[Any, Any]:
        """`distance` standard deviations beyond the mean extreme, and beyond every one that was seen."""
        return -_wall(-self.least, distance), _wall(self.most, distance)


def wall_distance(rank: int, headroom: Float[Any, ""]) -> Any:
    """Further where the rates are uncertain: the fastest paths stray most, and warm-up sees few."""
    if rank > 2:
        return DISTANCE_WITH_MANY_AXES
    return headroom.__array_namespace__().minimum(LEAST_DISTANCE * headroom / LEAST_HEADROOM, MOST_DISTANCE)


def walls_around(
    lattice: Lattice, coordinates: Extremes, bases: Extremes, capacity: Any, margin: Any, distance: Any
) -> tuple[Float[Any, "slab axis"], Float[Any, "slab axis"]]:
    """The lower and upper corners. `bases` are of the species; `margin` is in units of a largest jump."""
    xp = coordinates.least.__array_namespace__()
    lower, upper = coordinates.walls(distance)
    reach = xp.ceil(margin * largest_jumps(lattice))
    counters = lattice.resets(np.ones(lattice.basis.shape[1], bool))
    reach = xp.where(counters, xp.minimum(reach, COUNTER_REACH), reach)
    # An axis along which every jump rises never falls below its origin.
    rising = (lattice.shifts >= 0).all(axis=0) & (lattice.species_shifts >= 0).all(axis=0)
    lower = xp.where(rising, xp.maximum(lower - reach, 0), lower - reach)
    least_base, most_base = bases.walls(2 * distance)
    basis = xp.asarray(lattice.basis)[:, : most_base.shape[1]]
    return _feasible(lower, upper + reach, basis, -most_base, capacity - least_base)


def largest_jumps(lattice: Lattice) -> Int[Any, " axis"]:
    xp: Any = lattice.shifts.__array_namespace__()
    return xp.abs(xp.concatenate([lattice.shifts, lattice.species_shifts])).max(axis=0)


def _wall(values: Any, distance: Any) -> Any:
    xp, mean = values.__array_namespace__(), values.mean(axis=0)
    # The spread on the wall's side, if that is the long tail.
    variance = xp.maximum(values.var(axis=0), 2 * xp.mean(xp.maximum(values - mean, 0) ** 2, axis=0))
    return xp.maximum(values.max(axis=0), xp.rint(mean + distance * xp.sqrt(variance)))


def _feasible(lower: Any, upper: Any, basis: Any, least: Any, most: Any) -> tuple[Any, Any]:
    """Boxes cut down to where `least <= coordinates @ basis <= most` can hold, by interval propagation."""
    xp, rises, falls = lower.__array_namespace__(), basis > 0, basis < 0
    divisor = xp.where(basis == 0, 1.0, basis)
    for _ in range(len(basis)):
        ends = lower[:, :, None] * basis, upper[:, :, None] * basis
        low, high = xp.minimum(*ends), xp.maximum(*ends)
        floor = (least[:, None] - high.sum(axis=1, keepdims=True) + high) / divisor
        ceiling = (most[:, None] - low.sum(axis=1, keepdims=True) + low) / divisor
        lower = xp.maximum(
            lower, xp.ceil(xp.where(rises, floor, xp.where(falls, ceiling, -np.inf)).max(axis=2))
        )
        upper = xp.minimum(
            upper, xp.floor(xp.where(rises, ceiling, xp.where(falls, floor, np.inf)).min(axis=2))
        )
    return lower, upper
