"""The times at which rates switch on or off or peak. A grid of times needs a knot at each, to see them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.loops import put
from ..model.steps import varies_smoothly
from ..paths.features import TOLERANCES, Features
from ..paths.integrals import at_time
from ..problem import group_tables
from ..problem.features import groups_differ
from ..problem.target import Target

MOST_STEPS = 2**15
FEW_ROWS = 200  # of covariates in steps, of which each then gets a knot
STEPS_IF_PLAIN = 40  # as many as the coarsest grid has intervals
NOTABLE_RATIO = 2.0
FAINT = 1e-4  # of a rate's greatest value; changes below it do not count


def turning_times(target: Target, position: Float[np.ndarray, " size"]) -> list[Float[np.ndarray, " turn"]]:
    """For each group. Groups that differ in their data and pooled values alone get those of the first."""
    if not target.model.time_varying:
        return [np.zeros(0)] * target.groups
    starts, times = group_tables.starts(target), np.asarray(target.records.times)
    if not groups_differ(target):
        return [_turns(target, position, 0, starts[0], np.unique(times))] * target.groups
    return [_turns(target, position, g, start, np.unique(times[g])) for g, start in enumerate(starts)]


def _turns(target: Target, position: np.ndarray, group: int, start: float, rows: np.ndarray) -> np.ndarray:
    model, span = target.for_group(group).model, rows[-1] - start
    steps = np.unique(np.concatenate([[], *(covariate.times for covariate in model.covariates.values())]))
    if len(steps := steps[(steps > start) & (steps < rows[-1])]) <= FEW_ROWS and not varies_smoothly(
        model, model.usage
    ):
        return steps
    found = _steps(target, position, *map(np.asarray, (group, start, span)))
    count, ends, cut, sizes = jax.device_get(found)
    levels = np.log(np.abs(sizes[:count]) + FAINT * np.nanmax(np.abs(sizes[:count]), axis=0, initial=1e-290))
    turns, level = [], levels[0]
    for end, was_cut, following in zip(ends, cut, levels[1:], strict=False):
        if was_cut and (np.abs(following - level) > np.log(NOTABLE_RATIO)).any():
            turns.append(end)
            level = following
        level = level if was_cut else following
    # Times are rounded so that a jump and a row at the same time share a knot.
    turns = np.array(turns)
    nearest = rows[np.abs(rows - turns[:, None]).argmin(axis=1)] if len(turns) else turns
    turns = np.unique(np.where(np.abs(nearest - turns) < 1e-10 * span, nearest, turns))
    return turns[np.diff(turns, prepend=start) > 1e-10 * span]


@eqx.filter_jit
def _steps(target: Target, position: Any, group: Any, start: Any, length: Any) -> tuple[Array, ...]:
    """How many steps cross the span; where each ends, whether it was cut short, and the rates within it."""
    space, target = target.space, target.for_group(group)
    model, parameters = target.model, space.of_group(space.constrain(position), group)
    features = Features(model, [r.rate for r in model.reactions], parameters, start, length, TOLERANCES[1])
    state = [1.0 if i in target.random_species else jnp.maximum(n, 1) for i, n in enumerate(target.initial)]  # type: ignore
    parts = features.parts(state, parameters)

    def step(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        begin, count, ends, cut, sizes = carry
        wanted = begin + 1 / STEPS_IF_PLAIN
        reach = features.reach(state, begin, wanted)
        size = at_time(parts, model.covariates, features.time((begin + reach.end) / 2))
        ends, cut = put(ends, count, features.time(reach.end)), put(cut, count, reach.end < wanted)
        return reach.resume, count + 1, ends, cut, put(sizes, count, size)

    size = jax.eval_shape(lambda: at_time(parts, model.covariates, start)).size
    empty = jnp.zeros(MOST_STEPS), jnp.zeros(MOST_STEPS, bool), jnp.zeros((MOST_STEPS, size))
    first = (jnp.zeros(()), jnp.int32(0), *empty)
    return jax.lax.while_loop(lambda carry: (carry[0] < 1) & (carry[1] < MOST_STEPS), step, first)[1:]
