"""Signs that hidden paths have not mixed. Parameters can mix while a part of the path does not."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import fdtri

from .._core.buffers import take
from ..paths.counting import last_time
from ..paths.path import Path
from .diagnostics import MIN_DRAWS, halves, listed, plain_r_hat
from .labels import Labels

STRETCHES = 8  # of each group's span, with about as many events in each
MOST_GROUPS = 1000  # that are watched, evenly spread
MIN_SPAN = 40  # draws; a sound chain may keep a stretch of its path for fewer
MAX_R_HAT = 1.1  # looser than the parameters' limit, since few draws keep their path
# The limit also rises until sound chains would pass it this rarely, over all the counts that are watched.
FALSE_ALARMS = 1e-3
# Sound chains have an autocorrelation time of up to twice what thinning aims for, or of two kept paths.
SOUND_DRAWS, SOUND_PATHS = 10, 2
LEAST_VARIANCE = 1 / 12  # that of rounding, since a count can keep one value for a while by chance
# A chain may be outside its tube this much. One stay can last until the next roaming move, in some 80 sweeps.
MOST_OUTSIDE, LONG_STAY = 0.1, 100


class _Tally(NamedTuple):
    """Of one group's paths."""

    ends: Float[np.ndarray, " stretch"]
    counts: Int[np.ndarray, "chain kept stretch+1 species+reaction"]  # at the start, and at each end
    frozen: Bool[np.ndarray, "chain stretch reaction"]


def path_problems(paths: Path, path_draws: Int[np.ndarray, " kept"], labels: Labels) -> list[str]:
    """Watches every species and reaction along each group's span, and their sums over all groups."""
    if len(path_draws) < 2 or np.ptp(path_draws) < MIN_SPAN:
        return []
    names, groups = (*labels.species, *labels.reactions), labels.groups or (None,)
    stuck, apart, watched, totals = {}, [], 0, np.zeros((), int)

    def compare(counts: np.ndarray, times: list[float], place: str) -> int:
        r_hats = _r_hats(np.moveaxis(counts, (0, 1), (-2, -1)))
        for i in np.flatnonzero(r_hats.max(axis=0) > MAX_R_HAT):
            when = labels.describe_time(times[r_hats[:, i].argmax()])
            apart.append((r_hats[:, i].max(), names[i] + place, when))
        return int(np.count_nonzero(r_hats))

    for index, group in list(enumerate(groups))[:: -(-len(groups) // MOST_GROUPS)]:
        own, place = take(paths, np.s_[:, :, index]), "" if group is None else f"[{group}]"
        ends, counts, frozen = _tally(own, labels)
        for chain, stretch, reaction in np.argwhere(frozen)[::-1]:
            stuck[labels.reactions[reaction] + place] = (
                f"chain {chain}, before {labels.describe_time(float(ends[stretch]))}"
            )
        watched += compare(counts, [float(np.median(own.start)), *ends], place)
        totals = totals + counts[:, :, [0, -1]]
    if len(groups) > 1:
        watched += compare(totals, [float(np.median(paths.start)), last_time(paths)], " over all groups")
    limit = _chance_r_hat(len(paths.count), path_draws, watched) if apart else np.inf
    worst = {name: f"R-hat {r:.2f} at {when}" for r, name, when in sorted(apart, reverse=True) if r > limit}
    sentences = (
        (stuck, "A part of the hidden path never moved: the events of {}; try another sampler."),
        (worst, "The chains disagree on the hidden path, in {}; take more draws, or try another sampler."),
    )
    return [sentence.format(listed(found)) for found, sentence in sentences if found]


def tube_problems(outside: Float[np.ndarray, "chain draw"], thin: int) -> list[str]:
    long = {
        f"chain {chain}": f"{shares.mean():.0%} of its sweeps"
        for chain, shares in enumerate(outside)
        if shares.sum() * thin >= LONG_STAY and shares.mean() > MOST_OUTSIDE
    }
    sentence = (
        "The path spent long outside the tube, where it hardly moves, in {}. Warm-up may have missed a part "
        "of the posterior; compare with a run from another key, or try another sampler."
    )
    return [sentence.format(listed(long))] if long else []


def hidden_events(paths: Path, labels: Labels) -> Bool[np.ndarray, "*batch capacity"]:
    """Those whose times are unknown: not the seen ones, nor those of scheduled moves."""
    free = np.asarray(paths.reactions) < len(labels.reactions) - labels.moves
    return np.isfinite(np.asarray(paths.times)) & (np.asarray(paths.seen) < 0) & free


def _tally(paths: Path, labels: Labels) -> _Tally:
    used, changes = max(int(np.max(paths.count)), 1), labels.changes
    times, fired, hidden = (
        np.asarray(x)[..., :used] for x in (paths.times, paths.reactions, hidden_events(paths, labels))
    )
    latest = times[:, -1][hidden[:, -1]]
    stretches = int(np.clip(len(latest) // len(times), 2, STRETCHES))
    inner = np.quantile(latest, np.arange(1, stretches) / stretches) if len(latest) else []
    ends = np.append(inner, last_time(paths))
    # Stretch 0 stays empty, for the initial state. Padding falls into a last one, which is dropped.
    shape = (*times.shape[:2], len(ends) + 2, len(changes))
    cells = np.ravel_multi_index(
        (*np.indices(times.shape, sparse=True)[:2], 1 + np.searchsorted(ends, times), fired), shape
    )

    def summed(weights: np.ndarray | None) -> np.ndarray:
        return np.bincount(cells.ravel(), weights, int(np.prod(shape))).reshape(shape)[:, :, :-1]

    firings = np.cumsum(summed(None), axis=2)
    states = np.asarray(paths.initial, int)[:, :, None] + firings @ changes
    # Hidden times are continuous, so their sum repeats only if they have not moved.
    sums = summed(np.where(hidden, times, 0.0).ravel())[:, :, 1:]
    frozen = (np.ptp(sums, axis=1) == 0) & (sums[:, 0] != 0)
    return _Tally(ends, np.concatenate([states, firings], axis=-1), frozen)


def _r_hats(counts: Int[np.ndarray, "*batch chain kept"]) -> Float[np.ndarray, "*batch"]:
    """Split and folded, but not ranked, which is slow for many groups. Zero where there is nothing to see."""
    r_hats, varies = np.zeros(counts.shape[:-2]), np.ptp(counts, axis=(-2, -1)) > 0
    if counts.shape[-1] >= MIN_DRAWS:
        split = halves(counts[varies])
        folded = np.abs(split - np.round(split.mean(axis=(1, 2), keepdims=True)))
        r_hats[varies] = np.maximum(*(plain_r_hat(x, LEAST_VARIANCE) for x in (split, folded)))
    return r_hats


def _chance_r_hat(chains: int, path_draws: Int[np.ndarray, " kept"], watched: int) -> float:
    """The variance between sound half chains, over that within them, is about an F variable."""
    length, slowness = len(path_draws) // 2, max(SOUND_DRAWS / np.diff(path_draws).mean(), SOUND_PATHS)
    ratio = fdtri(2 * chains - 1, 2 * chains * (length - 1), 1 - FALSE_ALARMS / (2 * watched))
    return float(np.sqrt(1 + slowness * ratio / length))
