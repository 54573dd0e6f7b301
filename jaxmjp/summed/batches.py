"""Subjects in batches of one shape. Within a batch, whatever is alike is worked out once."""

from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.buffers import bucket, take
from ..problem.group_tables import starts
from ..problem.target import Target
from .knots import NONE, Knots
from .likeness import firsts, kinds, read_by, usages
from .states import StateList

# Numbers in one batch's transition matrices, and in its other tables. Larger ones fall out of the cache.
MATRIX_ROOM, TABLE_ROOM = 2**17, 2**20
SMALL_TABLE = 2**12  # numbers. Up to this, padding costs nothing, and lets data sets share compiled code


class Sites(NamedTuple):
    """A subject and a time that stand for all those like them."""

    group: Int[np.ndarray, "*site"]
    time: Float[np.ndarray, "*site"]
    part: Int[np.ndarray, "*site"]


class Sights(NamedTuple):
    """What is seen at a knot."""

    sites: Sites
    values: Float[np.ndarray, "*sight column"]
    reset: Int[np.ndarray, "*sight"]
    reaction: Int[np.ndarray, "*sight"]  # of a seen event, or NONE
    mark: Float[np.ndarray, "*sight"]
    bounds: Float[np.ndarray, "*sight window 2"]


class Lanes(NamedTuple):
    """One for each subject, with indices into the batch's tables. A *step* leads up to each knot."""

    group: Int[np.ndarray, "*lane"]
    part: Int[np.ndarray, "*lane"]
    opening: Int[np.ndarray, "*lane"]
    first_generator: Int[np.ndarray, "*lane"]
    last_generator: Int[np.ndarray, "*lane"]
    steps: Int[np.ndarray, "*lane knot"]
    sights: Int[np.ndarray, "*lane knot"]
    start: Float[np.ndarray, "*lane"]
    times: Float[np.ndarray, "*lane knot"]
    events: Int[np.ndarray, "*lane knot"]


class Batch(NamedTuple):
    openings: Sites
    generators: Sites
    step_generators: Int[np.ndarray, "*step"]
    step_lengths: Float[np.ndarray, "*step"]
    step_moves: Int[
        np.ndarray, "*step"
    ]  # a step with no length may be an entry of the schedule, or else NONE
    sights: Sights
    lanes: Lanes


class Batches(NamedTuple):
    stacked: Batch
    place: Int[np.ndarray, " group"]  # among the lanes of all batches, end to end


def rate_usages(target: Target) -> list[Any]:
    return [*target.model.usage, *usages(target, target.chance_formulas)]


def whole_batch(
    target: Target,
    knots: Knots,
    opening: np.ndarray,
    part: np.ndarray,
    resets: Bool[np.ndarray, "reset count"],
) -> Batch:
    """Of every subject. `opening` and `part` are each group's."""
    begins, group = starts(target), np.arange(target.groups)
    # A generator holds from each knot on, and the last of them until absorption.
    froms = np.column_stack([begins, knots.times])
    generator = kinds([part[:, None], *read_by(target, rate_usages(target), froms)], froms.shape)
    lengths = np.diff(froms, axis=1)
    in_step = np.where((lengths > 0) | (knots.moves != NONE), generator[:, :-1], 0)
    step = kinds([in_step, lengths, knots.moves], lengths.shape)
    sights, sight = _sights(target, knots, part, resets)
    return Batch(
        take(Sites(group, begins, part), firsts(opening)),
        _sites(generator, froms, part),
        in_step.ravel()[firsts(step)],
        lengths.ravel()[firsts(step)],
        knots.moves.ravel()[firsts(step)],
        sights,
        Lanes(
            group,
            part,
            opening,
            generator[:, 0],
            generator[:, -1],
            step,
            sight,
            begins,
            knots.times,
            knots.events,
        ),
    )


def is_timed(batch: Batch) -> bool:
    """Whether any step needs a matrix."""
    return bool(batch.step_lengths.any() or (batch.step_moves != NONE).any())


def _sites(kind: np.ndarray, times: np.ndarray, part: np.ndarray) -> Sites:
    group, knot = np.unravel_index(firsts(kind), kind.shape)
    return Sites(group, times[group, knot], part[group])


def _sights(target: Target, knots: Knots, part: np.ndarray, resets: np.ndarray) -> tuple[Sights, np.ndarray]:
    records: Any = jax.device_get(target.records)
    group, is_row, is_event = np.arange(target.groups)[:, None], knots.rows != NONE, knots.events != NONE
    values = np.where(is_row[..., None], records.values[group, knots.rows], np.nan)
    zeroed = records.resets[group, knots.rows] & is_row[..., None]
    reset = (zeroed[:, :, None] == resets[:, : zeroed.shape[2]]).all(axis=3).argmax(axis=2)
    reaction = np.where(is_event, records.event_reactions[group, knots.events], NONE)
    mark = np.where(is_event, records.event_marks[group, knots.events], np.nan)
    marks = [seen.mark_distribution for seen in target.reporting if seen and seen.mark_distribution]
    of_rows = read_by(target, usages(target, [column.formula for column in target.columns]), knots.times)
    of_events = read_by(target, [*rate_usages(target), *usages(target, marks)], knots.times)
    bounds = np.moveaxis(knots.bounds.reshape(*reset.shape, -1), 2, 0)
    columns = [part[:, None], *np.moveaxis(values, 2, 0), reset, reaction, mark, *bounds]
    columns += [np.where(is_row, column, np.nan) for column in of_rows]
    sight = kinds(columns + [np.where(is_event, column, np.nan) for column in of_events], reset.shape)
    first = np.unravel_index(firsts(sight), sight.shape)
    tables = (table[first] for table in (values, reset, reaction, mark, knots.bounds))
    return Sights(_sites(sight, knots.times, part), *tables), sight


def distinct_subjects(whole: Batch) -> Int[np.ndarray, " group"]:
    """Equal numbers for those with the same likelihood."""
    lanes = whole.lanes
    columns = [lanes.opening, lanes.first_generator, lanes.last_generator, *lanes.steps.T, *lanes.sights.T]
    return kinds(columns, lanes.opening.shape)


def in_batches(whole: Batch, kind: Int[np.ndarray, " group"], states: StateList) -> Batches:
    """With a lane for one subject of each `kind`."""
    chosen = firsts(kind)
    order = np.argsort(whole.lanes.first_generator[chosen], kind="stable")
    matrix = states.size**2 * is_timed(whole)
    per_lane = max(matrix, states.size * max(whole.lanes.steps.shape[1], states.band))
    steps = len(whole.step_lengths)
    # Subjects that share their few steps are not parted for the sake of the cache.
    for_matrices = min(steps * matrix / MATRIX_ROOM, steps / whole.lanes.steps.shape[1] / 2)
    wanted = max(for_matrices, len(chosen) * per_lane / TABLE_ROOM, 1)
    width = _padded_length(len(chosen) / np.ceil(wanted), per_lane)
    members = np.pad(chosen[order], (0, -len(chosen) % width), "edge").reshape(-1, width)
    batches = [_part_of(whole, row) for row in members]
    # What a row of each table leads to, in numbers.
    vector, jumps = states.size, states.size * max(states.band, states.size * bool(matrix))
    costs = Batch(vector, jumps, jumps, jumps, jumps, vector, per_lane)  # type: ignore
    stacked = jax.tree.map(
        lambda cost, *parts: jax.tree.map(partial(_stacked, cost), *parts), costs, *batches
    )
    return Batches(stacked, np.argsort(order)[kind])


def _part_of(whole: Batch, groups: np.ndarray) -> Batch:
    def renumbered(*indices: np.ndarray) -> tuple[np.ndarray, ...]:
        used = np.unique(np.concatenate([index.ravel() for index in indices]))
        return used, *(np.searchsorted(used, index) for index in indices)

    lanes: Lanes = take(whole.lanes, groups)
    openings, opening = renumbered(lanes.opening)
    steps, step = renumbered(lanes.steps)
    sights, sight = renumbered(lanes.sights)
    generators, of_step, first, last = renumbered(
        whole.step_generators[steps], lanes.first_generator, lanes.last_generator
    )
    return Batch(
        take(whole.openings, openings),
        take(whole.generators, generators),
        of_step,
        whole.step_lengths[steps],
        whole.step_moves[steps],
        take(whole.sights, sights),
        lanes._replace(opening=opening, first_generator=first, last_generator=last, steps=step, sights=sight),
    )


def _padded_length(rows: float, row_cost: int) -> int:
    return bucket(rows, 1, steps_per_doubling=1 if rows * row_cost <= SMALL_TABLE else 8)


def _stacked(row_cost: int, *tables: np.ndarray) -> np.ndarray:
    """Each is padded by repeating its last row."""
    rows = np.arange(_padded_length(max(map(len, tables)), row_cost))
    whole = np.stack([table[np.minimum(rows, len(table) - 1)] for table in tables])
    return whole.astype(np.int32) if whole.dtype.kind == "i" else whole
