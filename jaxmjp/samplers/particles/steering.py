"""From a guide to the rates at which particles fire. Any positive rates are exact, so all is kept finite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.loops import at, put
from ..._core.tables import total
from ...approximation.guide import Guide, Subject, factor
from ...approximation.stand_ins import finite
from .pins import Pins

MOST_TILT = 50.0  # of the guide's own path
MOST_CORRECTION = 5.0  # of that tilt, for a particle that has strayed from the path
STRAY_FIRINGS = 0.02  # spread over a stretch, so that a pinned event may fall where the guide has none
RELAXATION = 0.5  # 1 / (1 + x / 2) is close to the mean of exp(−s) for s up to x
# The curvature of log h is believed up to this many nats more than the axes. Its tails are too light beyond.
TRUSTED_DROP = 3.0


class Pace(NamedTuple):
    """How the guide spreads a pinned reaction's firings over its stretch."""

    firings: Float[Array, "*cell reaction"]
    later: Float[Array, "*cell reaction"]  # in the rest of the stretch
    rate: Float[Array, "*cell reaction"]  # untilted, in the middle of the cell
    slope: Float[Array, "*cell reaction"]  # its relative change over the cell
    persistence: Float[Array, "*cell reaction"]  # the share of a particle's excess rate that will last

    def tilt(self, due: Array, rate: Array, left: Array, length: Array) -> Array:
        """For a particle with this untilted `rate`, that must fire `due` times more.

        Its hazard is `due` times the guide's, raised by as much of its excess rate as will pass. `left` is
        the share of the cell that is to come.
        """
        firings, later, usual, slope, persistence = self
        shape, remaining = 1 + slope * (0.5 - left), later + firings * left * (1 + slope * (1 - left) / 2)
        expected = (1 - persistence) * usual * shape + persistence * rate
        return due * (firings / length) * shape / (remaining * expected)


class Steering(NamedTuple):
    begins: Float[Array, "*cell axis"]
    middles: Float[Array, "*cell axis"]
    tilts: Float[Array, "*cell reaction"]
    gains: Float[Array, "*cell reaction axis"]
    pace: Pace | None
    halts: Bool[Array, "*cell"] | None  # exact data say that nothing can fire by the end of the stretch

    def tilts_for(self, states: Float[Array, "axis lane"]) -> Float[Array, "reaction lane"]:
        push = total(self.gains.T[:, :, None] * (states - self.begins[:, None])[:, None])
        return self.tilts[:, None] * factor(push, MOST_CORRECTION)


def steering_of(subject: Subject, pins: Pins, guide: Guide) -> Steering:
    begins, ends = finite(guide.path.begins, 1.0), finite(guide.path.ends, 1.0)
    tilts = jnp.clip(finite(guide.path.firings / guide.exposures, 1.0), 1 / MOST_TILT, MOST_TILT)
    pace = _pace(subject, pins, guide) if pins.reactions else None
    return Steering(
        begins, (begins + ends) / 2, tilts, finite(guide.gains), pace, _halts(subject, pins, ends)
    )


def twist(guide: Guide, cell: Array, states: Float[Array, "axis lane"]) -> Float[Array, " lane"]:
    """About the log chance of all later data, from where a cell begins."""
    offsets, curvature = states - at(guide.path.begins, cell)[:, None], at(guide.curvatures, cell)
    pulls, rise = (
        total(curvature[:, :, None] * offsets[:, None]),
        total(at(guide.slopes, cell)[:, None] * offsets),
    )
    drop, trusted = total(pulls * offsets) / 2, TRUSTED_DROP + len(offsets) / 2
    return finite(rise - jnp.where(drop < trusted, drop, 2 * jnp.sqrt(drop * trusted) - trusted))


def _halts(subject: Subject, pins: Pins, ends: Float[Array, "cell axis"]) -> Bool[Array, " cell"] | None:
    target, stretches = subject.target, pins.stretches
    reactions = np.array([r for r in target.hidden if r not in target.model.scheduled], int)
    needs = target.model.needs[reactions]
    if not (len(reactions) and set(reactions) <= set(pins.reactions) and needs.any(axis=1).all()):
        return None
    needs = np.pad(needs, ((0, 0), (0, subject.axes.tracked - needs.shape[1])))[:, subject.axes.indices]
    lacking = (ends[stretches.last][:, None] < needs - 0.5).any(axis=2)
    return (lacking & (stretches.solved | stretches.drawn)[:, reactions]).all(axis=1)[pins.of_cell]


def _pace(subject: Subject, pins: Pins, guide: Guide) -> Pace:
    path, times, stretch = guide.path, subject.times, pins.of_cell
    opening, closing = times[pins.stretches.first[stretch]], times[pins.stretches.last[stretch] + 1]
    lengths = jnp.diff(times)[:, None]
    firings = jnp.abs(finite(path.firings)) + finite(STRAY_FIRINGS * lengths / (closing - opening)[:, None])

    def add(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        cell = subject.count - 1 - done
        total = jnp.where(at(stretch, cell) == at(stretch, cell + 1), carry[0], 0.0)
        return total + at(firings, cell), put(carry[1], cell, total)

    later = jax.lax.fori_loop(0, subject.count, add, (jnp.zeros(firings.shape[1]), jnp.zeros_like(firings)))[
        1
    ]
    middles, losses = (path.begins + path.ends) / 2, np.maximum(-subject.axes.changes, 0)
    slope = total(guide.elasticities * (path.ends - path.begins)[:, None], 2)
    # An excess fades as the species behind it are replaced. The scarcest of them vary the most.
    decay = total(path.firings[:, :, None] * losses, 1) / (middles * lengths)
    sway = guide.elasticities**2 * middles[:, None]
    fading = finite(total(sway * decay[:, None], 2) / total(sway, 2))
    ahead = jnp.maximum(closing[:, None] - times[:-1, None] - lengths / 2, 0)
    persistence = jnp.clip(1 / (1 + RELAXATION * jnp.abs(fading) * ahead), 1e-3, 1 - 1e-3)
    rate = jnp.clip(finite(guide.exposures / lengths, 1.0), 1e-100, 1e100)
    return Pace(firings, later, rate, jnp.clip(finite(slope), -1, 1), persistence)
