"""Rows of tables whose last axis is of lanes, in the forms that XLA compiles well for a CPU."""

import collections
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, Shaped

from .loops import pick

Carry = TypeVar("Carry")

UNROLLED = 16  # rows; a loop over them is slower, but its time to compile does not grow
STRIDE = 8  # rows in a turn of such a loop
MOST_RUNS = 4  # of rows that are copied, not gathered


def blocks(*labels: Sequence[Hashable]) -> list[Int[np.ndarray, " row"]]:
    """The places that agree in all their labels."""
    found = collections.defaultdict(list)
    for place, label in enumerate(zip(*labels, strict=True)):
        found[label].append(place)
    return [np.array(places) for places in found.values()]


def rows(table: Shaped[Any, "row ..."], index: Int[np.ndarray, " wanted"]) -> Shaped[Array, "wanted ..."]:
    """`table[index]`, as slices and copies where the index is regular."""
    steps, rest = np.diff(index), table.shape[1:]
    if len(index) == 1 or (steps[0] > 0 and (steps == steps[0]).all()):
        return jax.lax.slice_in_dim(table, index[0], index[-1] + 1, steps[0] if len(steps) else 1)
    for count in (n for n in range(len(index), 1, -1) if len(index) % n == 0):
        for axis, grid in enumerate((index.reshape(count, -1), index.reshape(-1, count))):
            if (grid == grid.take([0], axis)).all():
                once = jnp.expand_dims(rows(table, grid.take(0, axis)), axis)
                return jnp.broadcast_to(once, grid.shape + rest).reshape(len(index), *rest)
    if len(runs := np.split(index, np.flatnonzero(steps != 1) + 1)) <= MOST_RUNS:
        return jnp.concatenate([rows(table, run) for run in runs])
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def fold(step: Callable[..., Carry], carry: Carry, *tables: Any) -> Carry:
    """`step(carry, row of each table)` for each row. XLA would reduce lane by lane, or call a library."""
    if (count := len(tables[0])) <= UNROLLED:
        return functools.reduce(lambda carry, row: step(carry, *row), zip(*tables, strict=True), carry)
    tables = tuple(map(jnp.asarray, tables))
    return jax.lax.fori_loop(0, count, lambda k, carry: step(carry, *pick(tables, k)), carry, unroll=STRIDE)


def total(terms: Array, axis: int = 0) -> Array:
    if terms.shape[axis] <= UNROLLED:
        return functools.reduce(jnp.add, jnp.unstack(terms, axis=axis) or [terms.sum(axis)])
    return terms.sum(axis) if axis else fold(jnp.add, jnp.zeros(terms.shape[1:]), terms)
