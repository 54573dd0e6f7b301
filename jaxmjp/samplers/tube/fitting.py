"""Placing a tube around a sample of paths, on the host."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._core.buffers import stack, take
from ...filtering.lattice import Lattice
from ...paths.path import Path
from ...problem.observations.record import Record
from .spread import Spread
from .tube import LEAST_ROAMING_KNOTS, NO_ROW, Tube, TubeKnots
from .walls import Extremes, largest_jumps, walls_around

# Knots are close enough that a box need not be much wider than the paths' spread.
LEAST_EVENTS_PER_SLAB = 14
EVENTS_PER_SLAB_AND_WIDTH = 0.35
TIME_SHARE = 0.3  # the weight of time beside events in spacing knots, so that a quiet stretch gets some
GUIDED_REACH = 4.5  # in the guide's sds, on each side of one path
USEFUL_SHEAR = 0.8  # of a box's width; a lesser gain may be noise


class GroupTube(NamedTuple):
    """One group's tube before padding. `spread` is the covariance of the coordinates, averaged over knots."""

    times: Float[np.ndarray, " slab"]
    rows: Int[np.ndarray, " slab"]
    lower: Int[np.ndarray, "slab axis"]
    widths: Int[np.ndarray, "slab axis"]
    spread: Float[np.ndarray, "axis axis"]


def fit_tubes(
    lattice: Lattice,
    records: Record,
    capacities: Float[np.ndarray, "group species"],
    paths: Path,
    typical_width: float,
    margin: float,
    distance: float,
    spread: Spread | None = None,
) -> list[GroupTube]:
    """`paths` has axes for samples and groups. `margin` is added to each wall, in units of a largest jump.

    With a `spread`, the paths are taken for the middle of the tube.
    """
    return [
        _fit_group(
            lattice,
            take(records, group),
            capacities[group],
            take(paths, np.s_[:, group]),
            typical_width,
            margin,
            distance,
            spread and functools.partial(spread.sds, group),
        )
        for group in range(len(records.times))
    ]


def padded(tubes: list[GroupTube], lattice: Lattice, slabs: int) -> Tube:
    def pad(array: np.ndarray) -> np.ndarray:
        return array[np.minimum(np.arange(slabs), len(array) - 1)]

    parts = [
        (pad(t.times), pad(t.rows), np.int32(len(t.times)), pad(t.lower), pad(t.widths), window(t, lattice))
        for t in tubes
    ]
    times, rows, count, lower, widths, windows = stack(parts)
    return Tube(TubeKnots(times, rows, count), lower, widths, windows)


def slabs_needed(tube: GroupTube) -> int:
    return max(len(tube.times), int((tube.rows != NO_ROW).sum()) + LEAST_ROAMING_KNOTS)


def window(tube: GroupTube, lattice: Lattice) -> Int[np.ndarray, " axis"]:
    """As wide as a typical box, and wide enough for any one jump."""
    typical = tube.widths[
        np.argsort(tube.widths.prod(axis=1, dtype=float), kind="stable")[len(tube.widths) // 2]
    ]
    return np.maximum(typical, largest_jumps(lattice) + 1).astype(np.int32)


def straightened(lattice: Lattice, covariance: Float[np.ndarray, "axis axis"]) -> Lattice:
    """The lattice after the shear that shrinks the boxes most; itself if none shrinks them by a fifth."""
    spread = covariance + 0.5 * np.eye(lattice.rank)
    axes = range(lattice.rank - len(lattice.counters))
    best, best_ratio = lattice, USEFUL_SHEAR**2
    for axis, other in ((a, b) for a in axes for b in axes if a != b):
        multiple = int(np.sign(spread[axis, other]))
        ratio = 1 + (spread[other, other] - 2 * abs(spread[axis, other])) / spread[axis, axis]
        if ratio < best_ratio:
            best, best_ratio = lattice.sheared(axis, other, multiple), ratio
    return best


def _fit_group(
    lattice: Lattice,
    record: Record,
    capacity: np.ndarray,
    paths: Path,
    typical_width: float,
    margin: float,
    distance: float,
    sds_at: Callable[[np.ndarray], np.ndarray] | None,
) -> GroupTube:
    length = int(paths.count.max())
    times, reactions = np.asarray(paths.times[:, :length]), np.asarray(paths.reactions[:, :length])
    per_slab = max(LEAST_EVENTS_PER_SLAB, EVENTS_PER_SLAB_AND_WIDTH * typical_width * lattice.rank)
    knots, rows = place_knots(record, times, float(np.mean(paths.start)), per_slab)
    real = np.isfinite(times)
    free = real & (paths.seen[:, :length] < 0) & np.isin(reactions, lattice.reactions)
    ends = np.stack([np.searchsorted(path_times, knots, side="right") for path_times in times])

    species = paths.initial.shape[1]
    basis, origin = np.asarray(lattice.basis)[:, :species], paths.initial @ lattice.species_shifts
    resets = lattice.resets(np.asarray(record.resets)[rows]) & (rows != NO_ROW)[:, None]
    coordinates, exits = _extremes(origin, lattice.shifts[reactions] * free[..., None], ends, resets)
    if sds_at:
        reach = np.rint(GUIDED_REACH * sds_at(knots))
        coordinates = Extremes(coordinates.least - reach, coordinates.most + reach)
    forced = np.array(lattice.changes, np.int32)[:, :species][reactions] * (real & ~free)[..., None]
    bases, _ = _extremes(paths.initial - origin @ basis, forced, ends, np.zeros((len(knots), species), bool))
    lower, upper = walls_around(lattice, coordinates, bases, capacity, margin, distance)
    centred = (exits - exits.mean(axis=0)).reshape(-1, lattice.rank)
    widths = (upper - lower + 1).astype(np.int32)
    return GroupTube(knots, rows, lower.astype(np.int32), widths, centred.T @ centred / len(centred))


def place_knots(
    record: Record, times: np.ndarray, start: float, per_slab: float
) -> tuple[np.ndarray, np.ndarray]:
    """The rows, and knots between them about `per_slab` events apart; and the row of each knot."""
    row_times = np.asarray(record.times)[: int(record.rows)]
    few = times[:: max(len(times) // 8, 1)]
    events = np.sort(few[np.isfinite(few)])
    marks = np.concatenate([[min(start, events.min(initial=start))], events, row_times[-1:]])
    span = max(marks[-1] - marks[0], 1e-300)
    by_time = TIME_SHARE * len(marks) * (marks - marks[0]) / span
    progress = (np.arange(len(marks)) + by_time) / len(few) / per_slab
    edges = np.concatenate([[0.0], np.interp(row_times, marks, progress)])
    pieces = np.maximum(np.rint(np.diff(edges)), 1).astype(int)
    row = np.repeat(np.arange(len(pieces)), pieces)
    left = np.cumsum(pieces)[row] - np.arange(len(row)) - 1
    free = np.interp(edges[row + 1] - left * np.diff(edges)[row] / pieces[row], progress, marks)
    knots = np.maximum.accumulate(np.where(left == 0, row_times[row], np.minimum(free, row_times[row])))
    return knots, np.where(left == 0, row, NO_ROW).astype(np.int32)


def _extremes(origin: Any, steps: Any, ends: np.ndarray, resets: np.ndarray) -> tuple[Extremes, np.ndarray]:
    """The extremes of `origin` plus the running sum of `steps`, and its values at the knots."""
    paths, length, size = steps.shape
    values = np.zeros((paths, length + 1, size), np.int32)
    np.cumsum(steps, axis=1, out=values[:, 1:])
    flat = values.reshape(-1, size)
    offsets = np.arange(paths)[:, None] * (length + 1)
    begins = (np.pad(ends[:, :-1], ((0, 0), (1, 0))) + offsets).ravel()
    exits = flat[(ends + offsets).ravel()].reshape(paths, -1, size)
    least, most = (
        op(op.reduceat(flat, begins).reshape(exits.shape), exits) for op in (np.minimum, np.maximum)
    )
    at_reset = np.maximum.accumulate(np.where(resets, exits, 0), axis=1)
    shift = origin[:, None] - np.pad(at_reset[:, :-1], ((0, 0), (1, 0), (0, 0)))
    return Extremes(least + shift, most + shift), exits + shift
