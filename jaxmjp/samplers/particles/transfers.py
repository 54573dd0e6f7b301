"""How many individuals each particle sends in a scheduled move, and the weight of that."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, UInt64

from ..._core import streams
from ..._core.loops import at
from ...approximation.guide import Subject
from ...approximation.stand_ins import finite
from ...paths.moves import Transfer, draw_binomial, log_binomial
from .counts import Guess, draw_counts
from .steering import Steering

MOST_ODDS = 20.0  # of a tilted share, over the true one
NARROW = 0.5  # if the data leave less than this share of a count's variance, no binomial law is near enough


def proposed(
    subject: Subject,
    transfer: Transfer,
    steering: Steering,
    states: Float[Array, "axis lane"],
    size: Float[Array, " lane"],
    seeds: UInt64[Array, " lane"],
) -> tuple[Float[Array, " lane"], Float[Array, " lane"]]:
    """Counts near the guide's, and the log of their chance. `size` is that of their true binomial law."""
    model, axes, share = subject.target.model, subject.axes, finite(transfer.share)
    if model.schedule is None or not model.schedule.random:
        return size, jnp.zeros_like(size)
    tilt, gain = at(steering.tilts, transfer.reaction), at(steering.gains, transfer.reaction)
    usual = share * transfer.size(model, axes.as_tracked(steering.begins))
    push = sum(slope * (x - begin) for slope, x, begin in zip(gain, states, steering.begins, strict=True))
    mean = jnp.clip(share * size + finite((tilt - 1) * usual + push), 0, size)
    # The more of one further individual the guide would take back, the more the data know of the count.
    left = finite(1 + (gain * at(axes.changes, transfer.reaction)).sum() / (1 - share), 1.0)

    def tilted() -> tuple[Array, Array]:
        odds = jnp.clip(finite(mean * (1 - share) / ((size - mean) * share), 1.0), 1 / MOST_ODDS, MOST_ODDS)
        chance = jnp.where(share == 1, 1.0, share * odds / (1 - share + share * odds))
        count = draw_binomial(streams.uniform(seeds, 0), size, chance)
        return count, log_binomial(count, size, chance)

    def narrowed() -> tuple[Array, Array]:
        variance = usual * (1 - share)
        guess = Guess(mean[None], jnp.reshape(variance * jnp.maximum(left, 0), (1, 1)))
        wide: Any = share * size, size * share * (1 - share) + 1
        counts, log_chance = draw_counts(
            seeds, guess, jnp.ones(1, bool), lambda *_: (0.0, size), lambda *_: wide
        )
        return counts[0], log_chance

    return jax.lax.cond((left < NARROW) & (share > 0) & (share < 1), narrowed, tilted)


def guessed(
    subject: Subject,
    cell: Array,
    begins: Float[Array, "cell axis"],
    offsets: Float[Array, "axis lane"],
    firings: Float[Array, " reaction"],
) -> tuple[Float[Array, " lane"], Float[Array, ""], Float[Array, ""]]:
    """The means, the variance and the greatest value of the count in a later `cell`.

    Particles are now `offsets` away from the guide's path, which has these `firings` until then.
    """
    model, axes = subject.target.model, subject.axes
    transfer, state = subject.transfer(cell), at(begins, cell)
    share, touches = finite(transfer.share), (axes.changes @ axes.changes.T != 0).astype(float)
    spread = (firings * at(touches, transfer.reaction)).sum() - at(
        firings, transfer.reaction
    )  # of the supply
    supply, spread = transfer.supply(model, axes.as_tracked(state)), jnp.maximum(spread, 0)
    falls_short = jax.nn.sigmoid(2 * (transfer.number - supply) / jnp.sqrt(spread + 1))
    variance = share * (1 - share) * jnp.minimum(supply, transfer.number) + share**2 * spread * falls_short
    return share * transfer.size(model, axes.as_tracked(state[:, None] + offsets)), variance, transfer.number
