"""What a sampler hands to the engine: the weights of a discrete-time chain on its epochs."""

from abc import abstractmethod
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

NO_EVENT = -1

States = list[Float[Array, "*cells"]]


class AbstractChain(eqx.Module):
    """Methods get one array for each tracked quantity: a row of cells, or scalars on the way back.

    At an epoch whose `forced` entry is a reaction, that reaction fires with weight `stay`, and `jump` must
    be zero. Weights need not add up to one. A NaN from `stay` on a cell with mass makes the total NaN,
    which is how a chain reports a negative rate or a broken bound.
    """

    forced: eqx.AbstractVar[Int[Array, " epoch"]]

    @property
    def drifts(self) -> bool:
        """False if no epoch of any slab is forced, so that a box stays where it is."""
        return True

    @abstractmethod
    def initial(self, states: States) -> Float[Array, "*cells"]:
        """Log weight of the state at the start."""

    @abstractmethod
    def stay(self, slab: Any, epoch: Any, states: States) -> Float[Array, "*cells"]:
        """Weight of no free reaction firing, given the state before the epoch."""

    @abstractmethod
    def jump(self, slab: Any, epoch: Any, reaction: int, states: States) -> Float[Array, "*cells"]:
        """Weight of a free reaction firing, given the state before the epoch.

        It must be finite and not negative wherever `stay` is not NaN.
        """

    @abstractmethod
    def leave(self, slab: Any, states: States) -> Float[Array, "*cells"]:
        """Log weight of the state at the end of a slab, before any counter resets."""

    def hold(self, slab: Any, epoch: Any, states: States) -> Float[Array, "*cells"] | None:
        """Weight of the state held until the next epoch, on the cells before a forced event moves them."""
        return None

    def weighs(self, slab: Any) -> Bool[Array, ""]:
        """False where `leave` may be skipped."""
        return jnp.array(True)

    def admits(self, slab: Any, coordinates: States) -> Bool[Array, "*cells"]:
        """The cells, by their coordinates in the box, in which a slab may begin."""
        return jnp.array(True)
