"""The cells into which the guide cuts each group's time, and the reference path on them. Made on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.buffers import stack, take
from ..problem import group_tables
from ..problem.observations.record import Record
from ..problem.target import Target

FIRST_CELLS = 100  # of a lone group, before anything is known of its path
FIRST_CELLS_OF_MANY = 16
GRADING = 1.3  # cells shrink toward an observation, where the guide changes fastest
MOST_EXTRA_CELLS = 4000  # beyond two for each stop
# Room grows in long strides, since each size is compiled anew.
FIRST_ROOM, ROOM_STRIDE = 512, 8


class Cells(eqx.Module):
    """Each cell ends with a row, with a seen event or with neither: -1. Ties make cells of no length.

    The knots before the first observation move with the start. Padding cells have no length. Nor has the
    cell of a scheduled move, whose entry is in `move`.
    """

    fixed: Float[Any, "*group knot"]
    lag: Float[Any, "*group knot"]
    row: Int[Any, "*group cell"]
    event: Int[Any, "*group cell"]
    move: Int[Any, "*group cell"]
    stops: Bool[Any, "*group cell"]  # the cell's end stays when cells are cut anew
    count: Int[Any, "*group"]  # None runs through the padding too

    @property
    def labels(self) -> tuple[Any, Any, Any]:
        return self.row, self.event, self.move

    def times(self, start: Any) -> Any:
        return self.fixed + self.lag * start


class Reference(NamedTuple):
    """A real-valued path. `ends` come before the event or the resets that end a cell."""

    begins: Float[Any, "*group cell axis"]
    ends: Float[Any, "*group cell axis"]
    firings: Float[Any, "*group cell reaction"]  # unseen ones


def first_cells(target: Target, turns: Sequence[Float[np.ndarray, " turn"]]) -> Cells:
    """A few cells between any two observations, with a knot at each of the group's `turns`."""
    records = jax.tree.map(np.asarray, target.records)
    wanted = max(FIRST_CELLS / target.groups, FIRST_CELLS_OF_MANY)
    groups, moves = [], np.zeros(0) if target.model.schedule is None else target.model.schedule.columns[0]
    for group, (start, own) in enumerate(zip(group_tables.starts(target), turns, strict=True)):
        coarse = _stops(take(records, group), own[own > start], moves, start, target.unknown_start)
        span = np.ptp(coarse.times(start)) or 1.0
        lengths = np.diff(coarse.times(start - target.unknown_start * span / 4))
        share = np.maximum(lengths / lengths.sum(), 1 / np.count_nonzero(lengths)) if lengths.any() else 0
        parts = np.where(lengths > 0, np.ceil(wanted * share), 1).astype(int)
        cell = np.repeat(np.arange(len(parts)), parts)
        to_come = (parts.cumsum()[cell] - 1 - np.arange(len(cell))) / parts[cell]
        groups.append(_cut(coarse, np.append(0.0, cell + 1 - to_come**GRADING)))
    return _stacked(groups, _room(groups))


def recut(
    cells: Cells, needs: Float[np.ndarray, "group cell"], paths: list[Reference]
) -> tuple[Cells, list[Reference]]:
    """New cells, about `needs` of them in place of each old one, and the same paths on these."""
    groups, places = [], []
    for group, need in enumerate(needs):
        own = trimmed(take(cells, group))
        places.append(_even_places(own, need[: len(own.row)]))
        groups.append(_cut(own, places[-1]))
    room = max(_room(groups), cells.row.shape[1])
    moved = [
        stack([_padded(_on_places(take(path, group), own), room) for group, own in enumerate(places)])
        for path in paths
    ]
    return _stacked(groups, room), moved


def trimmed(cells: Cells, room: int | None = None) -> Cells:
    """With less padding; by default one group's, with none."""
    room = int(cells.count) if room is None else room
    fixed, lag = (table[..., : room + 1] for table in (cells.fixed, cells.lag))
    row, event, move, stops = (table[..., :room] for table in (*cells.labels, cells.stops))
    return Cells(fixed, lag, row, event, move, stops, cells.count)


def standing_still(cells: Cells, state: Float[np.ndarray, "*group axis"], reactions: int) -> Reference:
    """A path from which the passes can begin when nothing better is known."""
    states = np.broadcast_to(state[..., None, :], (*cells.row.shape, state.shape[-1])).copy()
    return Reference(states, states, np.repeat(0.1 * states.min(axis=-1, keepdims=True), reactions, axis=-1))


def _stops(record: Record, turns: np.ndarray, moves: np.ndarray, start: float, moving: bool) -> Cells:
    """One cell up to each turn, move, event and row. At one time they come in that order."""
    events, rows = np.arange(int(record.events)), np.arange(int(record.rows))
    entries = np.flatnonzero((moves >= start) & (moves <= record.end))
    observed = np.concatenate([record.event_times[events], record.times[rows]])
    earliest = min([observed.min(), *moves[entries[:1]]]) if moving else start
    turns = np.setdiff1d(turns[(turns < record.end) & (turns > earliest)], observed)
    turns = np.union1d(turns, moves[entries])  # so that a move's own cell has no length
    times = np.concatenate([turns, moves[entries], observed])
    labels, order = np.full((3, len(times)), -1, np.int32), np.argsort(times, kind="stable")
    firsts = np.cumsum([len(turns), len(entries), len(events)])
    for table, first, own in zip(labels[::-1], firsts, (entries, events, rows), strict=True):
        table[first : first + len(own)] = own
    (row, event, move), lag = labels[:, order], np.append(1.0, np.zeros(len(times)))
    stops = np.ones(len(times), bool)
    return Cells(np.append(0.0, times[order]), lag, row, event, move, stops, np.int32(len(times)))


def _cut(cells: Cells, places: Float[np.ndarray, " knot"]) -> Cells:
    """With knots at `places`, which count old cells. Every stop is among them."""
    fixed, lag = (np.interp(places, np.arange(len(table)), table) for table in (cells.fixed, cells.lag))
    old = np.ceil(places[1:]).astype(int) - 1
    stops = (places[1:] % 1 == 0) & cells.stops[old]
    row, event, move = (np.where(stops, table[old], -1).astype(np.int32) for table in cells.labels)
    return Cells(fixed, lag, row, event, move, stops, np.int32(len(old)))


def _even_places(cells: Cells, needs: Float[np.ndarray, " cell"]) -> Float[np.ndarray, " knot"]:
    """Between two stops, knots that share the need evenly."""
    needs = np.nan_to_num(needs, nan=1.0, posinf=1.0) + 1e-6
    stops = np.append(0, np.flatnonzero(cells.stops) + 1)
    running = np.append(0, np.cumsum(needs * min((2 * len(stops) + MOST_EXTRA_CELLS) / needs.sum(), 1)))
    moving = (np.diff(cells.fixed[stops]) != 0) | (np.diff(cells.lag[stops]) != 0)
    parts = np.where(moving, np.ceil(np.diff(running[stops]) - 0.25), 1).clip(min=1).astype(int)
    among_stops = np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), running[stops])
    places = np.interp(among_stops, running, np.arange(len(running)))
    places[np.append(0, parts.cumsum())] = stops
    return places


def _on_places(path: Reference, places: Float[np.ndarray, " knot"]) -> Reference:
    def state(places: np.ndarray, cell: np.ndarray) -> np.ndarray:
        return path.begins[cell] + (places - cell)[:, None] * (path.ends - path.begins)[cell]

    first, last = places[:-1].astype(int), np.ceil(places[1:]).astype(int) - 1
    running = np.vstack([0 * path.firings[:1], np.cumsum(path.firings, axis=0)])
    totals = np.stack([np.interp(places, np.arange(len(running)), column) for column in running.T], axis=1)
    # Rounding in the running sums would lose the smallest firings.
    firings = np.maximum(np.diff(totals, axis=0), 1e-3 * np.minimum(path.firings[first], 1e-6))
    return Reference(state(places[:-1], first), state(places[1:], last), firings)


def _room(groups: list[Cells]) -> int:
    room = max(FIRST_ROOM // ROOM_STRIDE ** (len(groups) > 1), 1)
    while room <= max(len(cells.row) for cells in groups):
        room *= ROOM_STRIDE if room * len(groups) < FIRST_ROOM * ROOM_STRIDE else 2
    return room


def _padded(path: Reference, room: int) -> Reference:
    return Reference(*(np.pad(table, ((0, room - len(table)), (0, 0)), "edge") for table in path))


def _stacked(groups: list[Cells], room: int) -> Cells:
    def padded(cells: Cells) -> Cells:
        more = (0, room - len(cells.row))
        fixed, lag = (np.pad(table, more, "edge") for table in (cells.fixed, cells.lag))
        row, event, move = (np.pad(table, more, constant_values=-1) for table in cells.labels)
        return Cells(fixed, lag, row, event, move, np.pad(cells.stops, more), cells.count)

    return stack(list(map(padded, groups)))
