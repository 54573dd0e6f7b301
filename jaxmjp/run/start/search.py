"""Fit a real-valued guide, turn it into a path, and try again on a finer grid if that fails."""

import numpy as np

from ...buffers import bucket
from ...errors import InputError, SamplingError
from ...paths.path import UNSEEN, Path
from ...problem import Problem
from ...samplers.base import State
from . import misfit
from .conditions import necessary
from .diagnosis import place, refute
from .grid import Grid
from .guide import fit_guide, prior_mode
from .ordering import Events, states_before
from .probe import Probe
from .repair import realise
from .rounding import UndecidedError
from .siphons import Siphon, find_guards, find_siphons

INTERVALS = (40, 64, 100, 160)  # of the grid, in each attempt
MAX_EVENTS = 20_000_000


def check_feasible(problem: Problem) -> None:
    """Raise `ImpossibleDataError`, naming the observation at fault, if no path can fit the data.

    The proof uses what is linear in the data. Passing it does not promise that a path exists.
    """
    with np.errstate(all="ignore"):
        probe, siphons, mode, _ = _survey(problem)
        refute(problem, probe, siphons, mode, range(problem.target.groups))


def find_start(problem: Problem, seed: int = 0) -> State:
    """A state of positive posterior density near the data, in NumPy arrays. The seed decides it."""
    with np.errstate(all="ignore"):
        return _search(problem, np.random.default_rng(seed))


def _survey(problem: Problem) -> tuple[Probe, list[Siphon], np.ndarray, np.ndarray]:
    probe = Probe(problem.target)
    mode, scale = prior_mode(probe)
    probe.guards = find_guards(probe, mode)
    probe.catalysts = np.array(
        [[frozenset([s]) in own for s in range(probe.species)] for own in probe.guards]
    )
    return probe, find_siphons(probe, probe.guards), mode, scale


def _search(problem: Problem, rng: np.random.Generator) -> State:
    probe, siphons, mode, scale = _survey(problem)
    groups, failure = problem.target.groups, None
    for attempt, intervals in enumerate(INTERVALS):
        grid = Grid(probe, intervals * min(groups, 8) // groups)
        guide, _ = fit_guide(grid, siphons, mode, scale, rng.normal(size=len(mode)) * attempt / 2)
        _check_size(grid, guide)
        try:
            found = realise(grid, siphons, necessary(grid, mode), guide, rng)
        except UndecidedError:
            found = len(grid.time) - 1
        if isinstance(found, int):
            group = int(grid.group[found])
            if not attempt:
                refute(problem, probe, siphons, mode, range(group, group + 1))
            time = grid.times(probe.start(guide[misfit.position_slots(grid)[0]]))[found]
            failure = _invalid_rate(problem, grid, guide, None) or _not_found(place(problem, time, group))
        elif (failure := _invalid_rate(problem, grid, *found)) is None:
            return _state(grid, *found)
    raise failure or AssertionError


def _check_size(grid: Grid, guide: np.ndarray) -> None:
    if not (events := grid.firings(guide)[grid.edges[1:] - 1].sum()) < MAX_EVENTS:
        raise SamplingError(
            f"A path that fits the data has about {events:.2g} events, too many to hold. Check the fixed rates "
            "and the priors against the time unit, or use a deterministic model for counts this large."
        )


def _not_found(where: str) -> SamplingError:
    return SamplingError(
        f"Found no path that fits the data; the search was stuck at {where}. There may be none: check the "
        "observations there, and whether the rates are zero. Noise in place of exact values makes it easier."
    )


def _invalid_rate(
    problem: Problem, grid: Grid, unknowns: np.ndarray, events: Events | None
) -> InputError | None:
    """The first rate or reporting probability that is not valid at a knot, or on either side of an event."""
    probe, model, positions = grid.probe, problem.model, unknowns[misfit.position_slots(grid)]
    states = np.clip(np.round(grid.states(unknowns)[:, : probe.species]), 0, probe.capacity)
    times, groups = grid.times(probe.start(positions[0])), grid.group
    if events is not None:
        before = states_before(grid, states, events)
        states = np.vstack([states, before, before + probe.changes[events.reaction, : probe.species]])
        times = np.concatenate([times, events.time, events.time])
        groups = np.concatenate([groups, *[grid.group[events.knot]] * 2])
    rates = probe.rates(times, states, positions[groups])
    bad_rate = ~(rates.rate >= 0) | np.isinf(rates.rate)
    points, reactions = np.nonzero(bad_rate | (np.isnan(rates.seen) & (rates.rate > 0)))
    if not len(points):
        return None
    point, reaction = min(zip(points, reactions, strict=True), key=lambda pair: times[pair[0]])
    counts = ", ".join(f"{name} = {n:.0f}" for name, n in zip(model.species, states[point], strict=True))
    name, where = (
        model.reaction_names[reaction],
        f"{place(problem, times[point], groups[point])}, with {counts}",
    )
    if not bad_rate[point, reaction]:
        return InputError(
            f"The probability of seeing {name!r} is outside [0, 1] at {where}. Check its formula and prior."
        )
    return InputError(
        f"The rate of {name!r} is {rates.rate[point, reaction]:g} at {where}; a rate must be finite and not "
        "negative. Check its formula and the priors of its parameters, or write it as max(..., 0)."
    )


def _state(grid: Grid, unknowns: np.ndarray, events: Events) -> State:
    probe, groups = grid.probe, grid.probe.target.groups
    owner = grid.group[events.knot]
    count = np.bincount(owner, minlength=groups)
    slot = np.arange(len(owner)) - (count.cumsum() - count)[owner]

    def padded(values: np.ndarray, padding: float, dtype: type) -> np.ndarray:
        buffer = np.full((groups, bucket(count.max() + 1)), padding, dtype)
        buffer[owner, slot] = values
        return buffer

    fields = (
        np.full(groups, probe.start(unknowns[misfit.position_slots(grid)[0]])),
        np.array(probe.records.end),
        grid.states(unknowns)[grid.edges[:-1], : probe.species],
        padded(events.time, np.inf, float),
        padded(events.reaction, 0, np.int32),
        padded(events.seen, UNSEEN, np.int32),
        count.astype(np.int32),
    )
    return State(unknowns[grid.size : -1], Path(*fields), np.zeros((), np.int32))  # type: ignore
