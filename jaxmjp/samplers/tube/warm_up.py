"""Warm-up: rounds of sweeps, after each of which the tubes and proposals are fitted again."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ...buffers import bucket, take
from ...paths.path import Path
from ...target import Target
from ..base import Advance, Routine, State, Tuned, replicated
from ..mixing import least_ess, series_of
from .kernel import TubeKernel
from .move import TubeMove
from .tuner import Tuner

# Sweeps of all chains together in each round, and the sweeps between two attempts to leave the tube.
ROUNDS = (32, 48, 80, 160, 320, 576, 576, 768, 768, 1024, 1024, 2048, 2048, 4096)
EARLY_ROUNDS = 3
BUSY_PERIOD, PERIOD = 8, 24
# The ESS that the last round must reach: more where sweeps are cheap, up to these nanoseconds.
ENOUGH_ESS = {2e6: 150, 5e7: 80, np.inf: 45}
MOST_OUTSIDE = 0.02
PATHS_PER_ROUND = 128
# Tighter padding is worth a compilation once it saves about this long in a few thousand sweeps.
COMPILE_NANOSECONDS_PER_SWEEP = 1.5e6


def tune(
    target: Target,
    tuners: Sequence[Tuner],
    joint: TubeMove | None,
    start: State,
    key: PRNGKeyArray,
    chains: int,
    affordable: Callable[[float], bool],
) -> Routine[Tuned | None]:
    """None as soon as the cost of a sweep, in nanoseconds, is not `affordable`."""
    states = replicated(start, chains)
    series = None
    for number, sweeps in enumerate(ROUNDS):
        if not affordable(cost := sum(tuner.nanoseconds for tuner in tuners)):
            return None
        early = number < EARLY_ROUNDS
        kernel, states = _assemble(target, tuners, joint, states, early, final=False)
        stride = -(-sweeps // PATHS_PER_ROUND)
        draws = stride * max(-(-sweeps // (chains * stride)), 8)
        trace = yield Advance(kernel, states, key, draws, keep_every=stride)
        states, series = trace.states, series_of(trace)
        ess = least_ess(series)
        # Until the chains have settled, the first part of a round says little about the posterior.
        enough = next(size for most_cost, size in ENOUGH_ESS.items() if cost <= most_cost)
        settled = not early and ess >= enough and trace.outside.mean() <= MOST_OUTSIDE
        skip = 0 if settled else draws // 3
        paths = _flat(take(trace.paths, np.s_[:, skip // stride :]))
        for tuner, tuning in zip(tuners, trace.tuning, strict=True):
            tuner.learn(paths, trace.positions[:, skip:], tuning, margin=2 if early else 1)
        if settled:
            break
    kernel, states = _assemble(target, tuners, joint, states, early=False, final=True)
    return Tuned(kernel, states, "", series if target.space.size else None)


def _assemble(
    target: Target, tuners: Sequence[Tuner], joint: TubeMove | None, states: State, early: bool, final: bool
) -> tuple[TubeKernel, State]:
    def wasteful(tuner: Tuner) -> bool:
        waste = tuner.nanoseconds * (tuner.cells / tuner.cells_needed - 1)
        return (
            waste > COMPILE_NANOSECONDS_PER_SWEEP * (1 if final else 40)
            and tuner.cells > 1.25 * tuner.cells_needed
        )

    moves = tuple(tuner.move(tight=wasteful(tuner)) for tuner in tuners)
    room = max(tuner.epoch_room for tuner in tuners)
    path = states.path
    if path.capacity < room or not states.sweep.any():
        least = 1024 if target.groups == 1 else 64
        path = path.resized(bucket(max(room, 2 * path.count.max()), least))
    scales = np.sqrt(np.diag(tuners[0].covariance))
    period = BUSY_PERIOD if early or joint is not None else PERIOD
    # Where independent draws of all parameters are accepted, the update given the path adds nothing.
    needless = len(tuners) == 1 and tuners[0].jump_rate > 0.45 and not target.space.pooled_names and not early
    kernel = TubeKernel(
        target, moves, joint, scales, *np.array([period, period if needless else 1], np.int32)
    )
    return kernel, State(states.position, path, states.sweep)


def _flat(paths: Path) -> Path:
    return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:]), paths)
