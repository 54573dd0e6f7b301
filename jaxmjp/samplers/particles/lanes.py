"""Tilted Gillespie simulation of many particles side by side, through one cell, with exact weights.

A particle whose reactions have rates a fires them at rates q that stay constant between its steps. Its weight
is the product of a / q over its events, times exp ∫ Σ (q − a) dt. That is exact for any q that is positive
wherever the data allow an event.

Where rates vary in time, a stands for a bound, and a firing is only a candidate, kept with the chance of the
true rate over the bound. The rates of what must not happen then have no integral in closed form, so probes at
random times estimate its exponential without bias.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt64

from ..._core import streams
from ..._core.loops import computed_once, when
from ..._core.rolling import Rolled
from ..._core.tables import blocks, rows
from ...paths.integrals import next_row
from .parts import chosen_at, none_negative, of_chosen, summed
from .rates import Rates, Split, inside
from .steering import Pace, Steering

EXPLODED = 1e200  # a total rate past which a particle is given up, before it overflows
STEPS_PER_LOG = 32  # the product of so many tilts stays within range
# The hazard of a pinned reaction rises toward the stretch's end, so no step takes more than this share of the
# time left; unless hardly any event is expected even so, or the end is as near as the clock can tell.
LONGEST_STEP, FAINT_HAZARD, AT_THE_END = 0.125, 0.02, 1e-12
PROBES = 10.0  # their rate over the width of the bounds
ROUNDING = 1 + 1e-9

Note = Callable[[Any, Float[Array, " lane"], Float[Array, " lane"]], Any]


class Crossing(NamedTuple):
    """One cell, as the particles that enter it see it."""

    begin: Float[Array, ""]
    end: Float[Array, ""]
    steering: Steering
    states: Float[Array, "axis lane"]
    seeds: UInt64[Array, " lane"]
    budget: Float[Array, ""]  # of steps; a lane that has not arrived by then is dropped
    pinned: Bool[Array, " reaction"]
    due: Float[Array, "reaction lane"]  # firings of the pinned reactions in the rest of the stretch
    horizon: Float[Array, ""]  # the time from the cell's end to the stretch's


class Lanes(NamedTuple):
    """A weight of NaN marks a fault: a negative or NaN rate, or a broken bound."""

    fired: Float[Array, "reaction lane"]
    log_weight: Float[Array, " lane"]
    steps: Float[Array, " lane"]
    notes: Any


class _Walk(NamedTuple):
    """Random numbers are made a step ahead, which lets the processor overlap them with the step."""

    lanes: Lanes
    left: Float[Array, " lane"]  # of the window
    tilted: Float[Array, " lane"]  # the product of q / a that is not yet in the weight
    turn: Int[Array, ""]
    wait: Float[Array, " lane"]
    bits: UInt64[Array, " lane"]
    next_bits: UInt64[Array, " lane"]


class _Window(NamedTuple):
    begin: Float[Array, ""]
    end: Float[Array, ""]
    seeds: UInt64[Array, " lane"]
    rates: Rolled  # of states and firings: the rates, or their bounds if they are thinned
    tightness: Any = None  # of each bound, as the rate in the middle of the cell over it


class Mover:
    """`note(notes, times, reactions)` sees every step; a reaction of −1 is none."""

    def __init__(self, rates: Rates, pinnable: tuple[int, ...], crossing: Crossing, note: Note | None = None):
        self.rates, self.pinnable, self.crossing, self.note = rates, pinnable, crossing, note
        self.blocks = blocks(*rates.kinds.unseen, [r in pinnable for r in range(len(crossing.pinned))])
        self.seen_blocks = blocks(*rates.kinds.seen)
        self.tilts = jnp.where(crossing.pinned[:, None], 1.0, crossing.steering.tilts_for(crossing.states))

    def cross(self, log_weight: Float[Array, " lane"], notes: Any = None) -> Lanes:
        crossing, rates, covariates = self.crossing, self.rates, self.rates.target.model.covariates
        lanes = Lanes(jnp.zeros_like(self.tilts), log_weight, jnp.zeros_like(log_weight), notes)
        if not rates.thinned and not covariates:
            window = _Window(crossing.begin, crossing.end, crossing.seeds, rates.after.given(crossing.begin))
            return self._through(window, lanes)

        def next_window(carry: tuple[Array, Array, Array, Lanes]) -> tuple[Array, Array, Array, Lanes]:
            number, begin, width, lanes = carry
            seeds = streams.branch(crossing.seeds, ~number)
            if rates.thinned:
                window = self._bounded(begin, width, seeds)
            else:
                end = jnp.minimum(next_row(covariates, begin), crossing.end)
                window = _Window(begin, end, seeds, rates.after.given(begin))
            return number + 1, window.end, 2 * (window.end - begin), self._through(window, lanes)

        return jax.lax.while_loop(
            lambda carry: (carry[1] < crossing.end) & jnp.any(carry[3].log_weight > -jnp.inf),
            next_window,
            (jnp.int64(0), crossing.begin, crossing.end - crossing.begin, lanes),
        )[3]

    def states(self, fired: Float[Array, "reaction lane"]) -> Float[Array, "axis lane"]:
        return self.rates.moved(self.crossing.states, fired)

    def parts(self, rates: Split) -> Split:
        """Block by block."""
        return Split(
            [rates.unseen[block] for block in self.blocks], [rates.seen[block] for block in self.seen_blocks]
        )

    def _bounded(self, begin: Array, width: Array, seeds: Array) -> _Window:
        crossing, rates, steering = self.crossing, self.rates, self.crossing.steering
        length, tightness = crossing.end - crossing.begin, None
        state = jnp.minimum(jnp.maximum(steering.middles, self._needs()), rates.axes.capacities - 1).clip(0)
        wanted = jnp.where(begin + width < crossing.end - width / 4, begin + width, crossing.end)
        end = rates.window_end(begin, wanted, length, state, steering.tilts)
        if self.pinnable:
            usual = rates.at(crossing.begin + length / 2, state).unseen
            ratio = usual / rates.bounds_at(begin, inside(begin, end), state).high.unseen
            tightness = jnp.where((ratio > 0) & (ratio < jnp.inf), ratio, 1.0)
        return _Window(begin, end, seeds, rates.bounds.given(begin, inside(begin, end)), tightness)

    def _needs(self) -> float:
        return float(max(self.rates.target.model.needs.max(), 1))

    def _through(self, window: _Window, lanes: Lanes) -> Lanes:
        def going(walk: _Walk) -> Bool[Array, ""]:
            return jnp.any(walk.left > 0)

        def some_steps(walk: _Walk) -> _Walk:
            last = walk.turn + STEPS_PER_LOG
            walk = jax.lax.while_loop(
                lambda walk: going(walk) & (walk.turn < last), lambda walk: self._step(window, walk), walk
            )
            spent = walk.lanes.steps > self.crossing.budget
            log_weight = jnp.where(spent, -jnp.inf, walk.lanes.log_weight - _log(walk.tilted))
            return walk._replace(
                lanes=walk.lanes._replace(log_weight=log_weight),
                left=jnp.where(log_weight > -jnp.inf, walk.left, 0.0),
                tilted=jnp.ones_like(walk.tilted),
            )

        left = jnp.where(lanes.log_weight > -jnp.inf, window.end - window.begin, 0.0)
        bits, next_bits = streams.branch(window.seeds, 0), streams.branch(window.seeds, 1)
        walk = _Walk(lanes, left, jnp.ones_like(left), jnp.int32(2), _wait(bits), bits, next_bits)
        return jax.lax.while_loop(going, some_steps, walk).lanes

    def _step(self, window: _Window, walk: _Walk) -> _Walk:
        lanes, moving, crossing = walk.lanes, walk.left > 0, self.crossing
        due = [
            rows(crossing.due - lanes.fired, block) if block[0] in self.pinnable else None
            for block in self.blocks
        ]
        if self.rates.thinned:
            thinning = _Thinning(self, window, lanes.fired, due)
            rates, leaving, valid = thinning.rates, thinning.leaving, thinning.valid
        else:
            unseen, seen = self.parts(window.rates.entries(crossing.states, lanes.fired))
            thinning, rates, leaving, valid = (
                None,
                unseen,
                summed(unseen + seen),
                none_negative(unseen + seen),
            )
        to_cell_end, reactions = crossing.end - window.end + walk.left, list(self.blocks)
        tilts = [self._tilts(*own, window, to_cell_end) for own in zip(reactions, due, rates, strict=False)]
        if thinning is None and crossing.steering.halts is not None:
            tilts = _hastened(crossing.steering.halts, rates, tilts)
        if thinning is not None and thinning.probing:
            reactions, tilts = [*reactions, np.array([len(self.tilts)])], [*tilts, jnp.ones_like(rates[-1])]
        proposed = [rate * tilt for rate, tilt in zip(rates, tilts, strict=True)]
        whole = summed(proposed)
        wait, limit = walk.wait / whole, self._longest_step(walk.left, to_cell_end, proposed)
        fires = (wait < limit) & moving
        chosen = chosen_at(streams.low_uniform(walk.bits) * whole, reactions, proposed)
        chosen, elapsed = computed_once(jnp.where(fires, chosen, -1.0)), jnp.where(fires, wait, limit)
        tilt = of_chosen(chosen, reactions, tilts, 1.0)
        gain = jnp.where(leaving < EXPLODED, (whole - leaving) * elapsed, -jnp.inf)
        gain = jnp.where(moving, jnp.where(valid & (leaving < jnp.inf), gain, jnp.nan), 0.0)
        left = jnp.where(moving & (lanes.log_weight > -jnp.inf), walk.left - elapsed, 0.0)
        # An event keeps clear of the window's start, where the row before it would see it.
        t = jnp.maximum(window.end - left, jnp.nextafter(window.begin, window.end))
        if thinning is not None:
            chosen, factor = thinning.settled(chosen, t, streams.branch(walk.bits, 0))
            tilt = tilt / factor
        fired = lanes.fired + jnp.where(chosen == np.arange(len(self.tilts), dtype=float)[:, None], 1.0, 0.0)
        notes = self.note(lanes.notes, t, chosen) if self.note else None
        lanes = Lanes(fired, lanes.log_weight + gain, lanes.steps + jnp.where(moving, 1.0, 0.0), notes)
        noise = _wait(walk.next_bits), walk.next_bits, streams.branch(window.seeds, walk.turn)
        return _Walk(lanes, left, walk.tilted * tilt, walk.turn + 1, *noise)

    def _tilts(
        self, block: np.ndarray, due: Array | None, rates: Array, window: _Window, to_cell_end: Array
    ) -> Float[Array, "block lane"]:
        crossing, length = self.crossing, self.crossing.end - self.crossing.begin
        if due is None or crossing.steering.pace is None:
            return rows(self.tilts, block)
        pace = Pace(*(rows(table, block)[:, None] for table in crossing.steering.pace))
        rates = rates if window.tightness is None else rates * rows(window.tightness, block)[:, None]
        tilts = pace.tilt(due, rates, to_cell_end * (1 / length), length)
        # A hazard is held through a step while the true one rises, so it is taken at the step's middle.
        steps_ahead = due * (crossing.steering.pace.firings.sum() / pace.firings) + 2 / LONGEST_STEP
        return jnp.where(
            self.is_pinned(block), tilts * ((steps_ahead + 1) / steps_ahead), rows(self.tilts, block)
        )

    def is_pinned(self, block: np.ndarray) -> Bool[Array, "block 1"]:
        return rows(self.crossing.pinned, block)[:, None]

    def _longest_step(self, left: Array, to_cell_end: Array, proposed: list[Array]) -> Array:
        if not self.pinnable:
            return left
        crossing, pairs = self.crossing, zip(self.blocks, proposed, strict=False)
        hazard = summed([jnp.where(self.is_pinned(b), own, 0.0) for b, own in pairs if b[0] in self.pinnable])
        ahead = to_cell_end + crossing.horizon
        rising = (hazard * ahead > FAINT_HAZARD) & (ahead > AT_THE_END * (crossing.end - crossing.begin))
        return jnp.where(rising & (LONGEST_STEP * ahead < left), LONGEST_STEP * ahead, left)


class _Thinning:
    """One step's candidates. If anything is barred from firing unseen, the probes' rate comes last."""

    def __init__(self, mover: Mover, window: _Window, fired: Array, due: list[Array | None]):
        self.mover, self.window, self.since = mover, window, (mover.crossing.states, fired)
        low, high, usual = self.bounds = [mover.parts(split) for split in window.rates.entries(*self.since)]
        self.spent = {
            i: mover.is_pinned(mover.blocks[i]) & (own <= 0) for i, own in enumerate(due) if own is not None
        }
        self.rates = [
            jnp.where(self.spent[i], 0.0, a) if i in self.spent else a for i, a in enumerate(high.unseen)
        ]
        self.leaving, self.valid = summed(self.rates), none_negative(usual.unseen + usual.seen)
        self.probing = bool(self.spent or high.seen)
        if self.probing:
            top = self._barred(high)
            width = top - self._barred(low)
            self.probes = jnp.minimum(PROBES * width, jnp.maximum(top, width))
            self.rates.append(self.probes[None])
            self.leaving += self.probes + self._barred(usual)

    def settled(self, chosen: Array, t: Array, bits: Array) -> tuple[Array, Array]:
        """The reaction that really fires, or −1; and a factor for the weight, NaN after a fault."""
        (low, high, usual), mover = self.bounds, self.mover
        ceiling, floor = (of_chosen(chosen, mover.blocks, bound.unseen, 0.0) for bound in (high, low))
        mark, is_probe = streams.low_uniform(bits) * ceiling, chosen == len(mover.tilts)
        # Most candidates lie under the lower bound, and then no rate need be worked out.
        doubtful = (chosen >= 0) & (is_probe | (mark >= floor))

        def look(_: Any) -> tuple[Array, Array]:
            times = jnp.minimum(t, inside(self.window.begin, self.window.end))
            actual = mover.parts(mover.rates.after.entries(times, *self.since))
            rate, factor = of_chosen(chosen, mover.blocks, actual.unseen, 0.0), jnp.ones_like(t)
            if self.probing:
                excess = (self._barred(actual) - self._barred(usual)) / self.probes
                factor = jnp.where(
                    is_probe, jnp.where(excess < ROUNDING, jnp.maximum(1 - excess, 0), jnp.nan), 1.0
                )
            valid = none_negative(actual.unseen + actual.seen) & (rate <= ROUNDING * ceiling)
            return jnp.where(doubtful & ~(mark < rate), -1.0, chosen), jnp.where(
                doubtful & ~valid, jnp.nan, factor
            )

        return when(jnp.any(doubtful), look, (chosen, jnp.ones_like(t)))

    def _barred(self, rates: Split) -> Array:
        return summed(
            [*(jnp.where(spent, rates.unseen[i], 0.0) for i, spent in self.spent.items()), *rates.seen]
        )


def _hastened(halts: Bool[Array, ""], rates: list[Array], tilts: list[Array]) -> list[Array]:
    """A path that must come to a halt loses nothing by getting there early, so it never slows down in all.

    Spread over the whole stretch, its events would seldom end early, and such a path would get a huge weight.
    """
    tilted = summed([rate * tilt for rate, tilt in zip(rates, tilts, strict=True)])
    haste = jnp.where(halts & (tilted > 0), jnp.maximum(summed(rates) / tilted, 1), 1.0)
    return [haste * tilt for tilt in tilts]


def _wait(bits: Array) -> Array:
    return -streams.vector_log(streams.high_uniform(bits))


def _log(tilted: Array) -> Array:
    """NaN stays NaN. A product out of range means a weight that is nothing beside any other."""
    return jnp.where((tilted > 1e-300) & (tilted < 1e300), streams.vector_log(tilted), tilted + jnp.inf)
