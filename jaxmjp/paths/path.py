"""A path in a buffer of fixed capacity."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

UNSEEN = -1


class Path(eqx.Module):
    """An initial state and `count` events in order of time.

    Slots from `count` on are padding: time `inf`, reaction 0, unseen. `seen` is an event's index among the
    observed events, or -1. Counts are float64, which holds whole numbers exactly.
    """

    start: Float[Array, "*batch"]
    end: Float[Array, "*batch"]
    initial: Float[Array, "*batch species"]
    times: Float[Array, "*batch capacity"]
    reactions: Int[Array, "*batch capacity"]
    seen: Int[Array, "*batch capacity"]
    count: Int[Array, "*batch"]

    @property
    def capacity(self) -> int:
        return self.times.shape[-1]

    def visited(self, changes: Int[np.ndarray, "reaction species"]) -> Float[Array, "capacity+1 species"]:
        """The initial state and the state after each slot, for an unbatched path and `model.changes`."""
        real = jnp.arange(self.capacity) < self.count
        steps = jnp.asarray(changes, float)[self.reactions] * real[:, None]
        return jnp.cumsum(jnp.concatenate([self.initial[None], steps]), axis=0)

    def states(
        self, changes: Int[np.ndarray, "reaction species"], times: ArrayLike
    ) -> Float[Array, "... species"]:
        """The state after any events at each of `times`, behind any batch axes. Pass `model.changes`."""
        if self.times.ndim > 1:
            return jax.vmap(lambda path: path.states(changes, times))(self)
        return self.visited(changes)[jnp.searchsorted(self.times, jnp.asarray(times), side="right")]

    def resized(self, capacity: int) -> "Path":
        """The same paths, on the host, in a buffer of another size."""
        if capacity < np.max(np.asarray(self.count), initial=0):
            raise ValueError("the events do not fit in the new capacity")

        def fit(buffer: Array, padding: float) -> Any:
            room = np.full((*buffer.shape[:-1], capacity), padding, buffer.dtype)
            room[..., : self.capacity] = np.asarray(buffer)[..., :capacity]
            return room

        buffers = fit(self.times, np.inf), fit(self.reactions, 0), fit(self.seen, UNSEEN)
        return Path(self.start, self.end, self.initial, *buffers, self.count)
