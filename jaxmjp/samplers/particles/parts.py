"""Sums and choices over all reactions, whose rates come in parts: a block of alike reactions each."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._core.tables import fold, total


def summed(parts: list[Float[Array, "block lane"]]) -> Float[Array, " lane"]:
    return functools.reduce(jnp.add, map(total, parts))


def chosen_at(mark: Array, reactions: list[np.ndarray], parts: list[Array]) -> Float[Array, " lane"]:
    """The last reaction before which the running sum has not passed the mark."""

    def step(carry: tuple[Array, Array], reaction: Any, rate: Array) -> tuple[Array, Array]:
        return carry[0] + rate, jnp.where(carry[0] <= mark, reaction, carry[1])

    carry = jnp.zeros_like(mark), jnp.zeros_like(mark)
    for block, part in zip(reactions, parts, strict=True):
        carry = fold(step, carry, block.astype(float), part)
    return carry[1]


def of_chosen(chosen: Array, reactions: list[np.ndarray], parts: list[Array], otherwise: float) -> Array:
    found = jnp.full_like(chosen, otherwise)
    for block, part in zip(reactions, parts, strict=True):
        found = fold(
            lambda found, r, value: jnp.where(chosen == r, value, found), found, block.astype(float), part
        )
    return found


def none_negative(parts: list[Array]) -> Bool[Array, " lane"]:
    return summed([jnp.where(part >= 0, 0.0, 1.0) for part in parts]) == 0
