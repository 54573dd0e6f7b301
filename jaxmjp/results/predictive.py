"""Simulating from a posterior: replicates of the data, and forecasts."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from .._core.buffers import take
from .._core.clock import to_dates
from .._core.errors import InputError, suggestion
from ..model.arrays import Span, spread
from ..model.formula import Values
from ..model.inputs import read_finite
from ..model.move import Move
from ..model.network import Model
from ..paths import counting
from ..paths.path import Path
from ..paths.simulation import MAX_EVENTS, as_key, simulate
from ..problem.definition import Problem
from ..problem.groups import group_indices
from ..problem.observations.blocks import AbstractTableObservations, EventObservations
from ..problem.target import Target
from ..synthetic import subjects
from ..synthetic.fresh_paths import fresh_paths
from ..synthetic.sighting import Sighting, final_columns, measure, observe, require_valid, table_columns
from .quantities import all_parameters
from .scenarios import onward_model

if TYPE_CHECKING:
    from .posterior import Posterior

# Simulated at once. Every path in a chunk is padded to the longest, so these bound the memory.
CHUNK_DRAWS, CHUNK_PATHS = 256, 4096
ROOM = 4  # a chunk's paths may have so many times the events that are expected of them


class Series(NamedTuple):
    """A column of the data, or the running count of a reaction's seen events, in the user's order."""

    block: int
    column: str
    times: Float[np.ndarray, " row"]  # on the problem's clock
    group: Int[np.ndarray, " row"]
    values: Float[np.ndarray, " row"]

    def dates(self, problem: Problem) -> np.ndarray:
        """The times as the user gave them."""
        block = problem.observations[self.block]
        return to_dates(block.times) if block.dated else block.times


def observed(problem: Problem) -> dict[str, Series]:
    """The data by name. A name that an earlier block took gets the block's number after it."""
    found: dict[str, Series] = {}
    for number, block in enumerate(problem.observations):
        times, group = block.times - (problem.origin or 0.0), group_indices(problem.groups, block)
        columns = block.values if isinstance(block, AbstractTableObservations) else {}
        if isinstance(block, EventObservations):
            columns = {block.name: _seen_so_far(group, times, group, times)}
        for column, values in columns.items():
            name = column
            while name in found:
                name = f"{name}_{number}"
            found[name] = Series(number, column, times, group, values)
    return found


def final_counts(
    problem: Problem, values: np.ndarray | None = None
) -> dict[str, Float[np.ndarray, "*draw group"]]:
    """Those of the data, or among `values`, under names that no column has."""
    columns = final_columns(problem.target, problem.target.records.values if values is None else values)  # type: ignore
    taken, found = {column.name for column in problem.target.columns}, {}
    for species, counts in columns.items():
        name = f"final_{species}"
        while name in taken:
            name += "_"
        found[name] = counts
    return found


def replicate(posterior: "Posterior", key: PRNGKeyArray, given_path: bool) -> dict[str, np.ndarray]:
    problem, data = posterior.problem, observed(posterior.problem)

    def summarise(paths: Path, sighting: Sighting) -> dict[str, np.ndarray]:
        return replicas_of(problem, data, paths, sighting) | final_counts(problem, sighting.values)

    found = replicated(posterior, problem, posterior.paths if given_path else None, key, summarise)
    target = problem.target
    is_table = not target.reported and all(column.sets is None for column in target.columns)
    if target.weights is not None and is_table and not given_path:
        found.setdefault("weights", _replicated_weights(posterior, jax.random.fold_in(as_key(key), 2**31)))
    return found


def replicated(
    posterior: "Posterior",
    problem: Problem,
    paths: Path | None,
    key: PRNGKeyArray,
    summarise: Callable[[Path, Sighting], dict[str, np.ndarray]],
) -> dict[str, np.ndarray]:
    """Summaries of what is seen of `problem` at each kept draw: of new paths, unless they are given."""

    def chunk(key: PRNGKeyArray, parameters: Values, paths: Path | None) -> dict[str, np.ndarray]:
        path_key, sight_key = jax.random.split(key)
        paths = fresh_paths(problem, parameters, path_key) if paths is None else paths
        return summarise(paths, observe(problem, parameters, paths, sight_key))

    posterior.require_paths()
    kept = take(all_parameters(posterior), np.s_[:, posterior.path_draws])
    return _in_chunks(chunk, key, problem.target.groups, np.max(posterior.paths.count), kept, paths)


def replicas_of(
    problem: Problem, data: Mapping[str, Series], paths: Path, sighting: Sighting
) -> dict[str, np.ndarray]:
    found, names = {}, problem.model.reaction_names
    for name, series in data.items():
        block = problem.observations[series.block]
        if not isinstance(block, EventObservations):
            cells = table_columns(problem, series.block, sighting.values)[series.column]
            found[name] = np.where(np.isnan(series.values), np.nan, cells)  # where the data hold a set, too
            continue
        own = sighting.seen & np.isin(
            paths.reactions, [names.index(reaction) for reaction in block.reactions]
        )
        found[name] = np.array(
            [
                _seen_so_far(np.nonzero(seen)[0], times[seen], series.group, series.times)
                for seen, times in zip(own, np.asarray(paths.times), strict=True)
            ]
        )
    return found


def _seen_so_far(
    groups: np.ndarray, times: np.ndarray, in_group: np.ndarray, until: np.ndarray
) -> np.ndarray:
    """How many of the events are of each group asked about, and no later than its time."""
    events = np.sort(groups + 1j * times)  # complex numbers sort by their real parts first
    ends = np.searchsorted(events, in_group + 1j * until, "right")
    return (ends - np.searchsorted(events.real, in_group)).astype(float)


def _replicated_weights(posterior: "Posterior", key: PRNGKeyArray) -> Float[np.ndarray, "chain kept group"]:
    problem, weights = posterior.problem, np.asarray(posterior.problem.target.weights)
    (everyone, sources), designs = subjects.one_by_one(problem), subjects.designs(problem)
    kinds, kind = np.unique(subjects.row_keys(designs, problem.target.records.values), return_inverse=True)
    totals = np.bincount(kind, weights)[kind]
    shares = np.divide(weights, totals, out=1 / np.bincount(kind)[kind], where=totals > 0)  # of equal rows

    def count(values: np.ndarray) -> np.ndarray:
        keys = subjects.row_keys(designs[sources], values)
        places = np.searchsorted(kinds, keys).clip(max=len(kinds) - 1)
        return np.bincount(places[kinds[places] == keys], minlength=len(kinds))[kind] * shares

    def summarise(_: Path, sighting: Sighting) -> dict[str, np.ndarray]:
        return {"weights": np.array([count(values) for values in sighting.values])}

    return replicated(posterior, everyone, None, key, summarise)["weights"]


def forecast(
    posterior: "Posterior",
    times: Any,
    key: PRNGKeyArray,
    group: Any,
    replaced: Mapping[str, Any],
    moves: Mapping[str, Move | None],
    start: Any,
) -> dict[str, np.ndarray]:
    problem, labels, past = posterior.problem, posterior.labels, posterior.paths_of(group)
    place, times = labels.group_index(group), labels.to_times(times)
    target, begin = problem.target.for_group(place), _branching(posterior, past, start)
    if not len(times) or times[0] < begin or (np.diff(times) <= 0).any():
        raise InputError(
            f"A forecast needs increasing times from {'the end' if start is None else '`start`'}, "
            f"{labels.describe_time(begin)}, on; for earlier times use `states`."
        )
    model = onward_model(target.model, moves, labels, begin, redo=start is not None)
    own = {
        name: np.full(posterior.positions.shape[:2], column[place])
        for name, column in labels.constants.items()
    }
    parameters = _replacing(all_parameters(posterior) | own, _by_entry(posterior, replaced))
    parameters = {name: value[..., place] if value.ndim == 3 else value for name, value in parameters.items()}
    for name in sorted({*model.parameter_names} - {*parameters}):
        raise InputError(
            f"A share reads {name!r}, which is no parameter of the fit. {suggestion(name, parameters)}"
        )
    counted = [target.model.reaction_names[counter.reaction] for counter in target.counters]
    index = {(column.block, column.name): i for i, column in enumerate(problem.target.columns)}
    columns = {f"observed_{name}": index[s[:2]] for name, s in observed(problem).items() if s[:2] in index}

    def chunk(key: PRNGKeyArray, parameters: Values, latest: np.ndarray) -> dict[str, np.ndarray]:
        path_key, sight_key = jax.random.split(key)
        initial = dict(zip(model.species, latest.T, strict=True))
        rates = {name: parameters[name] for name in model.parameter_names}
        paths = simulate(model, rates, initial, key=path_key, start=begin, end=times[-1])
        fired = counting.firings(paths, len(model.reactions), times)
        states, fresh = latest[:, None] + fired @ model.changes, np.diff(fired, axis=1, prepend=0)
        hidden = np.moveaxis(np.concatenate([states, fresh], axis=-1), -1, 0)
        named = model.structure.with_totals(
            dict(zip((*model.species, *model.reaction_names), hidden, strict=True))
        )
        counters = [named.get(name, 0 * hidden[0])[..., None] for name in counted]
        tracked = np.concatenate([states, *counters], axis=-1, dtype=float)
        rows = np.asarray(_measure(target, times, tracked, parameters, sight_key))
        require_valid(target, np.isfinite(rows))
        return {name: rows[..., i] for name, i in columns.items()} | named

    # Moves at `start` are made anew, so the state is the one just before them.
    is_redone = start is not None and target.model.schedule and begin in target.model.schedule.columns[0]
    until = np.nextafter(begin, -np.inf) if is_redone else begin
    latest = counting.states_at(past, target.model.changes, np.array([until]))[:, :, 0]
    events = np.max(past.count) + _most_moved(model, latest.sum(axis=-1).max(), times[-1])
    return _in_chunks(chunk, key, 1, events, take(parameters, np.s_[:, posterior.path_draws]), latest)


def _branching(posterior: "Posterior", past: Path, start: Any) -> float:
    if start is None:
        return future_begins(past)
    times, describe = posterior.labels.to_times(start, "start"), posterior.labels.describe_time
    first, last = float(np.max(past.start)), float(np.max(past.end))
    if times.shape != (1,) or not first <= times[0] <= last:
        until = f"to their end, {describe(last)}" if np.isfinite(last) else "on"
        raise InputError(f"`start` must be one time within the fitted paths: from {describe(first)} {until}.")
    return float(times[0])


def _most_moved(model: Model, population: float, end: float) -> float:
    if model.schedule is None:
        return 0.0
    times, _, numbers, shares = model.schedule.columns
    return float(np.where(np.isinf(numbers), shares * population, numbers)[times <= end].sum())


def future_begins(past: Path) -> float:
    if np.isinf(end := float(np.max(past.end))):
        raise InputError(
            "These paths run until nothing can fire, so there is no future; for any time, use `states`."
        )
    return end


def _by_entry(posterior: "Posterior", replaced: Mapping[str, Any]) -> dict[str, Any]:
    """An array's new value is like the array, or like its draws."""
    structure, draws = posterior.labels.structure, posterior.positions.shape[:2]

    def read(span: Span, value: Any) -> dict[str, Any]:
        if (shape := getattr(value, "shape", ()))[:2] == draws and len(shape) >= 2 + len(span.variables) > 2:
            value = np.moveaxis(value, range(2, 2 + len(span.variables)), range(len(span.variables)))
        return span.values(value, "after")

    entries = spread(structure, replaced, "parameter", read)
    return {name: entry.value for name, entry in entries.items() if name not in structure.remainders}


def _replacing(parameters: dict[str, np.ndarray], replaced: Mapping[str, Any]) -> dict[str, np.ndarray]:
    for name, value in replaced.items():
        if name not in parameters:
            raise InputError(f"Unknown parameter {name!r}. {suggestion(name, parameters)}")
        shape = parameters[name].shape
        if read_finite(name, value).shape not in ((), shape):
            raise InputError(f"Replace {name} by one number, or by an array of shape {shape} like its draws.")
    return parameters | {n: np.full(parameters[n].shape, value, float) for n, value in replaced.items()}


@eqx.filter_jit
def _measure(
    target: Target,
    times: np.ndarray,
    tracked: Float[np.ndarray, "draw time tracked"],
    parameters: Values,
    key: PRNGKeyArray,
) -> Float[Array, "draw time column"]:
    def one(t: Any, state: Any, values: Values, key: PRNGKeyArray) -> Array:
        return measure(target, t, state, values, key)

    keys = jax.random.split(key, tracked.shape[:2])
    return jax.vmap(jax.vmap(one, (0, 0, None, 0)), (None, 0, 0, 0))(times, tracked, parameters, keys)


def _in_chunks(
    function: Callable[..., dict[str, np.ndarray]], key: Any, groups: int, events: float, *batches: Any
) -> dict[str, np.ndarray]:
    """`function` on equal slices of the axes (chain, kept), to bound the memory that simulated paths take.

    Each is expected to have about so many `events`.
    """
    shape = jax.tree.leaves(batches)[0].shape[:2]
    total = shape[0] * shape[1]
    size = min(total, CHUNK_DRAWS, max(int(min(CHUNK_PATHS, MAX_EVENTS / (ROOM * events + 1))) // groups, 1))
    parts = [
        function(
            jax.random.fold_in(as_key(key), first),
            *take(batches, np.unravel_index(np.arange(first, first + size) % total, shape)),
        )
        for first in range(0, total, size)
    ]
    joined = {name: np.concatenate([part[name] for part in parts])[:total] for name in parts[0]}
    return {name: values.reshape(*shape, values.shape[-1]) for name, values in joined.items()}
