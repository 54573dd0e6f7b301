"""Scheduled moves for the guide: the count as a Gaussian, given a state that need not be whole."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..model.network import Model
from ..paths.moves import Transfer
from .axes import Axes
from .stand_ins import finite


class Count(NamedTuple):
    mean: Float[Array, ""]
    variance: Float[Array, ""]
    slope: Float[Array, " axis"]  # of the mean
    most: Float[Array, ""]


def count_of(model: Model, axes: Axes, transfer: Transfer, state: Float[Array, " axis"]) -> Count:
    """Where the supply is about the number, the corner is rounded off, lest passes go to and fro over it."""
    share, reach = finite(transfer.share), jnp.sqrt(finite(transfer.number))

    def mean(state: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        supply = jnp.maximum(transfer.supply(model, axes.as_tracked(state)), 0)
        near = jnp.maximum(reach - jnp.abs(supply - transfer.number), 0)
        most = jnp.minimum(supply, transfer.number)
        value = share * (most - near**2 / (4 * jnp.maximum(reach, 1)))
        return value, (value, value * (1 - share) + near**2 / 16, most)

    slope, (value, variance, most) = jax.jacfwd(mean, has_aux=True)(state)
    return Count(value, variance, slope, most)
