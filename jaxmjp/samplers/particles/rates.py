"""The rates of many particles at once; and, where they vary in time, their bounds over a window."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.rolling import Rolled
from ...approximation.guide import Subject
from ...model.formula import Formula, Usage
from ...model.steps import varies_smoothly
from ...problem.target import Target

# A window is halved while its bounds would waste more candidates than this, in number and as a share.
WASTED_CANDIDATES, WASTED_SHARE = 0.1, 0.03
LEAST_WINDOW = 2.0**-44  # of a cell


class Split(NamedTuple):
    unseen: Any  # of each reaction
    seen: Any  # of each that is reported


class Bounds(NamedTuple):
    low: Split
    high: Split
    usual: Split  # in the middle of the window


def needs_thinning(target: Target) -> bool:
    return varies_smoothly(target.model, _uses(target))


class Rates:
    """Each of the rolled functions ends with two arguments: states, and the unseen firings since."""

    def __init__(self, subject: Subject):
        self.target, self.axes, self.parameters = subject.target, subject.axes, subject.parameters
        self.thinned = needs_thinning(self.target)
        sizes = len(self.axes), len(self.axes.changes)
        self.moved = Rolled(self._moved, *sizes)
        self.after = Rolled(lambda t, *since: self._at(t, self._moved(*since)), None, *sizes)
        kinds = self.after.kinds()
        if self.thinned:
            self.bounds = Rolled(
                lambda t0, t1, *since: self._bounds(t0, t1, self._moved(*since)), None, None, *sizes
            )
            kinds += self.bounds.kinds()
        self.kinds = Split(kinds[::2], kinds[1::2])  # the results' lists alternate

    def at(self, t: Any, states: Float[Array, "axis ..."]) -> Split:
        return self.after(t, states, jnp.zeros(len(self.axes.changes)))

    def bounds_at(self, begin: Array, end: Array, state: Float[Array, " axis"]) -> Bounds:
        return self.bounds(begin, end, state, jnp.zeros(len(self.axes.changes)))

    def window_end(self, begin: Array, wanted: Array, length: Array, state: Array, tilts: Array) -> Array:
        """As near `wanted` as bounds stay tight in a typical `state`. It must not depend on any particle."""

        def ceilings(begin: Array, end: Array) -> Float[Array, " rate"]:
            high = self.bounds_at(begin, end, state).high
            return jnp.concatenate([tilts * high.unseen, high.seen])

        def loose(end: Array) -> Bool[Array, ""]:
            middle, last = (begin + end) / 2, inside(begin, end)
            found = jax.vmap(ceilings)(
                jnp.array([begin, begin, middle, last]), jnp.array([last, begin, middle, last])
            )
            candidates, least = found[0].sum() * (end - begin), found[1:].min(axis=0).sum() * (end - begin)
            tight = candidates - least <= WASTED_CANDIDATES + WASTED_SHARE * least
            return (
                ~tight
                & (least < jnp.inf)
                & (end - begin > LEAST_WINDOW * length)
                & (begin < middle)
                & (middle < end)
            )

        return jax.lax.while_loop(loose, lambda end: (begin + end) / 2, wanted)

    def _at(self, t: Array, state: list[Array]) -> Split:
        tracked = self.axes.as_tracked(state)
        rates = self.target.model.rates(t, tracked, self.parameters)
        chances = [self.target.seen_probability(r, t, tracked, self.parameters) for r in range(len(rates))]
        return self._split(rates, chances, chances)

    def _moved(self, state: list[Array], fired: list[Array]) -> list[Array]:
        """By unseen firings."""
        changes, hidden = self.axes.changes, self.target.hidden

        def flow(sizes: np.ndarray) -> Any:
            terms = [fired[r] if sizes[r] == 1 else sizes[r] * fired[r] for r in hidden if sizes[r] > 0]
            return sum(terms[1:], terms[0]) if terms else None

        found = []
        for count, gain, loss in zip(state, map(flow, changes.T), map(flow, -changes.T), strict=True):
            count = count if gain is None else count + gain
            found.append(count if loss is None else count - loss)
        return found

    def _bounds(self, begin: Array, end: Array, state: list[Array]) -> Bounds:
        model, tracked, window = self.target.model, self.axes.as_tracked(state), (begin, end)
        middle, lows, highs, least, most = (begin + end) / 2, [], [], [], []
        for reaction, use in enumerate(model.usage):
            if use.time or use.parameters & model.covariates.keys():
                low, high = model.rate_range(reaction, *window, tracked, tracked, self.parameters)
            else:
                low = high = model.rate(reaction, 0.0, tracked, self.parameters)
            seen = self.target.reporting[reaction]
            if seen is not None and not seen.certain and _is_timed(self.target, seen.probability):
                chances = 0.0, 1.0
            else:
                chances = (self.target.seen_probability(reaction, 0.0, tracked, self.parameters),) * 2
            for found, value in zip((lows, highs, least, most), (low, high, *chances), strict=True):
                found.append(value)
        return Bounds(
            self._split(lows, most, least), self._split(highs, least, most), self._at(middle, state)
        )

    def _split(self, rates: list[Any], lost: list[Any], kept: list[Any]) -> Split:
        """`lost` and `kept` are both the chance of being seen, or bounds on it."""

        def part(rate: Any, share: Any) -> Any:
            if isinstance(share, float):
                return rate if share == 1 else rate * share if share else 0.0
            return jnp.where(rate == 0, 0.0, rate * share)

        unseen = [part(rate, 1 - chance) for rate, chance in zip(rates, lost, strict=True)]
        return Split(unseen, [part(rates[r], kept[r]) for r in self.target.reported])


def inside(begin: Array, end: Array) -> Array:
    """Just before the end of a window, where a rate may jump."""
    return jnp.maximum(jnp.nextafter(end, begin), begin)


def _uses(target: Target) -> list[Usage]:
    return [*target.model.usage, *(chance.usage(target.model.species) for chance in target.chance_formulas)]


def _is_timed(target: Target, chance: Any) -> bool:
    if not isinstance(chance, Formula):
        return False
    use = chance.usage(target.model.species)
    return use.time or bool(use.parameters & target.model.covariates.keys())
