"""Parameters, and sets of them, along which the posterior only repeats the prior.

Along a direction in which the likelihood is constant, Stein's identity holds for the prior's own slope: its
posterior mean is zero, and its covariance with the position is minus one. For a normal prior that covariance
is the ratio of the posterior's variance to the prior's. The identity needs no draws from the prior.
"""

import dataclasses
import itertools
from collections.abc import Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.sparse.csgraph import connected_components

from .._core.errors import in_words
from ..problem.parameters import START, ParameterSpace
from ..problem.target import Target
from .diagnostics import MIN_ESS, mixing_of

LEAST_RATIO, MOST_RATIO = 0.8, 1.25  # of the variances; the first must be passed by a standard error
MOST_SHIFT = 0.25  # of the mean, in the prior's sds
MOST_DRAWS = 4096  # of each chain
BLOCK = 2048  # positions in one compiled call
STEP = 1e-4  # of central differences, in posterior sds
OWED = 0.5  # the share of its variance that a parameter must owe to unlearned directions
LINKED = 0.5  # a partial correlation
STRAIGHT = -0.8  # the correlation of two positive values whose sum may be all that is known

Series = Float[np.ndarray, "chain draw"]
Positions = Float[np.ndarray, "chain draw entry"]


def repeated_priors(target: Target, positions: Positions) -> list[str]:
    """A sentence for each finding. It judges shared, continuous parameters with priors of their own."""
    space = target.space
    has_data = target.reported or not np.isnan(np.asarray(target.records.values)).all()
    read = set().union(*(prior.usage(()).parameters for prior in space.dependent.values()))
    judged = [
        index
        for index, name in enumerate(space.names)
        if name not in (START, *read) and not getattr(space.priors.get(name), "is_discrete", True)
    ]
    shared = positions[:, :: 1 + positions.shape[1] // MOST_DRAWS, : len(space.names)]
    if not (has_data and judged and shared[..., 0].size > MIN_ESS + len(judged)):
        return []
    names, draws = np.array(space.names)[judged], shared[..., judged]
    with np.errstate(all="ignore"):
        slopes = _prior_slopes(space, shared)[..., judged]
        if not np.isfinite(slopes).all():
            return []
        positive = [_is_logged(space, name) for name in names]
        alone = np.array([_repeats(draws[..., i], slopes[..., i]) for i in range(len(names))])
        links = _straight_ridges(draws, slopes, alone)
        for i, j in _sums(draws, slopes, np.flatnonzero(positive)):
            links[i, j] = True
    count, labels = connected_components(links, directed=False)
    tied = np.bincount(labels)[labels] > 1
    found = [
        f"The data determine only a combination of {in_words(names[labels == label])}; the priors decide the "
        "rest. Fix one of them, or report that combination."
        for label in range(count)
        if tied[labels == label].any()
    ]
    if (alone := alone & ~tied).any():
        found.append(
            f"The posterior of {in_words(names[alone])} merely repeats the prior: the data add next to "
            "nothing to it. Do not report it as an estimate."
        )
    return found


def _repeats(place: Series, slope: Series) -> bool:
    """Along a flow that moves `place` at unit speed, and the log prior at the speed `slope`."""
    products = -(place - place.mean()) * slope
    if not (LEAST_RATIO < products.mean() < MOST_RATIO and abs(slope.mean()) < MOST_SHIFT * slope.std()):
        return False
    effective = mixing_of(place).ess
    return bool(effective >= MIN_ESS and products.mean() - products.std() / np.sqrt(effective) > LEAST_RATIO)


def _straight_ridges(
    draws: Positions, slopes: Positions, alone: Bool[np.ndarray, " entry"]
) -> Bool[np.ndarray, "entry entry"]:
    """Which pairs share one. The principal axes are taken in units of each prior's width."""
    centred = (draws - draws.mean(axis=(0, 1))).reshape(-1, len(alone))
    ratios = -(centred * slopes.reshape(centred.shape)).mean(axis=0)
    widths = centred.std(axis=0) / np.sqrt(np.maximum(ratios, 1e-12))
    scaled = centred / widths
    variances, axes = np.linalg.eigh(scaled.T @ scaled / len(scaled))
    free = np.array([_repeats(draws @ (axis / widths), slopes @ (axis * widths)) for axis in axes.T])
    involved = alone | (axes**2 @ (variances * free) > OWED * scaled.var(axis=0))
    precision = np.linalg.pinv(np.atleast_2d(np.corrcoef(scaled.T)), hermitian=True)
    partial = np.abs(precision) / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    return (partial > LINKED) & involved & involved[:, None]


def _sums(draws: Positions, slopes: Positions, positive: np.ndarray) -> Iterator[tuple[int, int]]:
    """Pairs of which only a weighted sum is known, as of two rates with one effect. On logs that bends."""
    values = np.exp(draws[..., positive] - draws[..., positive].max(axis=(0, 1)))
    values /= values.std(axis=(0, 1))
    correlations = np.atleast_2d(np.corrcoef(values.reshape(draws[..., 0].size, -1).T)) if values.size else []
    for (a, i), (b, j) in itertools.combinations(enumerate(positive), 2):
        if correlations[a][b] < STRAIGHT:
            share = values[..., a] / (values[..., a] + values[..., b])
            if _repeats(draws[..., i] - draws[..., j], (1 - share) * slopes[..., i] - share * slopes[..., j]):
                yield i, j


def _is_logged(space: ParameterSpace, name: str) -> bool:
    support = space.support(name, {})
    return hasattr(support, "lower_bound") and not hasattr(support, "upper_bound")


def _prior_slopes(space: ParameterSpace, shared: Positions) -> Positions:
    """All are nudged at once, which is right for those whose priors are independent."""
    alone = dataclasses.replace(space, pooled={}, pooled_names=(), groups=1, constants={})
    steps = STEP * shared.std(axis=(0, 1))
    nudged = np.stack([shared + steps, shared - steps]).reshape(-1, len(steps))
    padded = np.pad(nudged, ((0, BLOCK), (0, 0)))
    blocks = [_log_priors(alone, padded[i : i + BLOCK]) for i in range(0, len(nudged), BLOCK)]
    ahead, behind = np.concatenate(blocks)[: len(nudged)].reshape(2, *shared.shape)
    return (ahead - behind) / (2 * steps)


@eqx.filter_jit
def _log_priors(
    space: ParameterSpace, positions: Float[np.ndarray, "draw entry"]
) -> Float[Array, "draw entry"]:
    densities = jax.vmap(space.log_priors)(jnp.asarray(positions))
    return jnp.column_stack([densities[name] for name in space.names])
