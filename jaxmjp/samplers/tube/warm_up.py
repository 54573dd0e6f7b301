"""Warm-up: rounds of sweeps, after each of which the tubes and proposals are fitted again."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..._core.buffers import take
from ...paths.state import State
from ..adaptation.mixing import least_ess, series_of
from ..base import LONGEST_BURST, Advance, Routine, Trace, Tuned
from .kernel import TubeKernel
from .move import TubeMove
from .padding import Padding, choose_padding
from .tuner import Tuner

# Sweeps of all chains together in each round. The first tubes are poor, so they are soon replaced.
ROUNDS = (32, 48, 80, 160, 320, 576, 576, 768, 768, 1024, 1024, 2048, 2048, 4096)
EARLY_ROUNDS = 3  # in which the chains are still leaving the start: they roam often, and cannot settle
SPARED_ROUNDS = (0, 1, 3)  # by a tube and a proposal that come from the guide
FEWEST_KEPT = 8  # paths of each chain in a round, however many chains share it
PATHS_PER_ROUND = 128  # enough to place the walls, and few enough to fit on the host

# The sweeps between two attempts to leave the tube: while it is poor or blocks need them, and otherwise.
BUSY_PERIOD, PERIOD = 4, 20
BURST_PERIODS = {1: 80, 2: 32}  # by the number of axes: with more walls, paths are outside more often
# Independent proposals that are accepted this often come in bursts, and need no update given the path.
GOOD_JUMP_RATE = 0.4

# The ESS that the last round must reach: more where sweeps are cheap, up to these nanoseconds.
ENOUGH_ESS = {3e5: 170, 1e7: 100, 1e8: 80, np.inf: 45}
LONG_ROUND = 768  # sweeps; chains that need this many settle for half
MOST_OUTSIDE = 0.02  # of sweeps; a stretch outside the tube is held, and so pins the parameters
MOST_WIDENING = 1.25  # in one round; more than the noise of the fit means that the walls were in the way


def tune(
    tuners: Sequence[Tuner],
    joint: TubeMove | None,
    key: PRNGKeyArray,
    affordable: Callable[[float], bool],
) -> Routine[Tuned | None]:
    """None as soon as the cost of a sweep, in nanoseconds, is not `affordable`."""
    target, states = tuners[0].target, tuners[0].starts
    chains = len(states.sweep)
    series, kernel, caveats = None, None, ()
    for number, sweeps in enumerate(ROUNDS):
        if tuners[0].guided and number in SPARED_ROUNDS:
            continue
        if not affordable(cost := sum(tuner.nanoseconds for tuner in tuners)):
            return None
        early = number < EARLY_ROUNDS
        kernel, states = _assemble(tuners, joint, kernel, states, early, final=False)
        stride = math.ceil(sweeps / PATHS_PER_ROUND)
        draws = stride * max(math.ceil(sweeps / (chains * stride)), FEWEST_KEPT)
        trace = yield Advance(kernel, states, key, draws, keep_every=stride)
        states, series, enough = trace.states, series_of(trace), _enough_ess(cost, sweeps)
        mixed = not early and least_ess(series) >= enough and trace.outside.mean() <= MOST_OUTSIDE
        # Short rounds can mix well in a peak, and miss the plateau of a vague prior beside it.
        mixed &= sweeps >= LONG_ROUND or not tuners[0].learner.may_have_plateau
        # Until the chains have mixed, the first part of a round says little about the posterior.
        widened = _refit(tuners, trace, stride, skip=0 if mixed else draws // 3, early=early)
        # Chains also mix well in a tube that is too narrow, but then they press it outwards.
        if mixed and not widened:
            break
        if number == len(ROUNDS) - 1:
            caveats = _unsettled(series, enough, trace.outside.mean())
    kernel, states = _assemble(tuners, joint, kernel, states, early=False, final=True)
    return Tuned(kernel, states, "", series if target.space.size else None, caveats)


def _enough_ess(nanoseconds: float, sweeps: int) -> float:
    enough = next(size for most_cost, size in ENOUGH_ESS.items() if nanoseconds <= most_cost)
    return enough / 2 if sweeps >= LONG_ROUND else enough


def _refit(tuners: Sequence[Tuner], trace: Trace, stride: int, skip: int, early: bool) -> bool:
    """Teach each tuner the draws from `skip` on, and say whether any tube widened."""
    kept = take(trace.paths, np.s_[:, skip // stride :])
    paths, widened = jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), kept), False
    for tuner, tuning in zip(tuners, trace.tuning, strict=True):
        width, margin = tuner.width, 2 if early or tuner.lattice.rank == 1 else 1
        tuner.learn(paths, trace.positions[:, skip:], tuning, margin)
        widened |= tuner.width > MOST_WIDENING * width + 1
    return widened


def _unsettled(series: np.ndarray, enough: float, outside: float) -> tuple[str, ...]:
    """Why the last round fell short. With nothing hidden and nothing to estimate, nothing can settle."""
    if not np.ptp(series, axis=(0, 1)).any():
        return ()
    if outside > MOST_OUTSIDE:
        reason = f"the path was outside the tube in {outside:.0%} of its sweeps"
    elif (ess := least_ess(series)) < enough:
        reason = f"it gave {ess:.0f} effective draws, of the {enough:.0f} wanted"
    else:
        reason = "the tube was still widening"
    return (
        f"Warm-up never settled: in its last round {reason}. The chains may not have reached the posterior; "
        "compare with a run from another key, or try another sampler.",
    )


def _assemble(
    tuners: Sequence[Tuner],
    joint: TubeMove | None,
    last: TubeKernel | None,
    states: State,
    early: bool,
    final: bool,
) -> tuple[TubeKernel, State]:
    """The kernel that the tuners now call for, in the buffers of the `last` if they still suit."""
    target, path = tuners[0].target, states.path
    current = last and Padding(
        tuple(move.cells for move in last.moves),
        tuple(move.tube.lower.shape[1] for move in last.moves),
        path.capacity,
    )
    padding = choose_padding(tuners, current, int(path.count.max()), final)
    alone = len(tuners) == 1 and joint is None and bool(tuners[0].moved) and not target.space.pooled_names
    moves = tuple(
        tuner.move(cells, slabs, LONGEST_BURST if alone else 1)
        for tuner, cells, slabs in zip(tuners, padding.cells, padding.slabs, strict=True)
    )
    path = path.resized(padding.capacity)
    scales = np.sqrt(tuners[0].learner.variances)
    if alone and not early and tuners[0].learner.jump_rate > GOOD_JUMP_RATE:
        period = BURST_PERIODS[min(tuners[0].lattice.rank, 2)]
        rates_period, burst = period, LONGEST_BURST
    else:
        period, rates_period, burst = BUSY_PERIOD if early or joint is not None else PERIOD, 1, 1
    schedule: Any = np.array([period, rates_period, burst], np.int32)
    kernel = TubeKernel(target, moves, joint, scales, *schedule)
    # Bursts then end with the chunks of draws, and with most of the draws whose paths are kept.
    return kernel, State(states.position, path, states.sweep + -states.sweep % LONGEST_BURST)
