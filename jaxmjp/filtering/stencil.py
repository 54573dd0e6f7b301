"""Runs of epochs within one slab: one shifted multiply-add for each reaction, never a matrix."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..loops import at
from .boxes import Boxes, Cells, grid
from .chain import AbstractChain

# Epochs between two normalisations. The forward pass keeps one row a segment and the backward pass
# recomputes the rest, which then stay in cache.
SEGMENT = 32

Rows = Float[Array, " (SEGMENT+3)*cell"]


def empty_rows(boxes: Boxes) -> Rows:
    """Rows lie end to end, between two spare ones, so that a shifted read is a plain slice."""
    return jnp.zeros((SEGMENT + 3) * boxes.cells)


def forced_change(chain: AbstractChain, boxes: Boxes, epoch: Any) -> Float[Array, " tracked"]:
    changes = np.array(boxes.lattice.changes, float)
    table = jnp.asarray(np.vstack([0 * changes[:1], changes]))
    return table[0] if chain.steady else at(table, at(chain.forced, epoch) + 1)


class Stencil:
    """The transition of one slab."""

    def __init__(self, chain: AbstractChain, boxes: Boxes, slab: Any):
        self.chain, self.boxes, self.slab = chain, boxes, slab
        self.first, self.last = at(boxes.first, slab), at(boxes.last, slab)
        self.segments = (jnp.maximum(self.last - self.first, 0) + SEGMENT - 1) // SEGMENT
        self.grid = grid(boxes, slab)
        self.offsets = self.grid.offsets(boxes.lattice)
        shifts = [list(boxes.lattice.shifts[reaction]) for reaction in boxes.lattice.reactions]
        self.jumps = [self.grid.index(shift) for shift in shifts]
        self.has_source = [
            self.grid.real
            & self.grid.holds([c - s for c, s in zip(self.grid.coordinates, shift, strict=True)])
            for shift in shifts
        ]
        self.steady = self._weights(self.first, at(boxes.origins, slab)) if chain.steady else None

    def states(self, origin: Float[Array, " tracked"]) -> Cells:
        return [origin[i] + offset for i, offset in enumerate(self.offsets)]

    def span(self, segment: Any) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """A segment's first epoch and its number of epochs."""
        begin = self.first + segment * SEGMENT
        return begin, jnp.minimum(self.last - begin, SEGMENT)

    def run(
        self, segment: Any, rows: Rows, row: Array, origin: Array, keep: bool
    ) -> tuple[Rows, Array, Array]:
        """The row and origin after a segment. With `keep`, slot j of `rows` holds the row before epoch j."""
        cells = self.boxes.cells
        begin, length = self.span(segment)

        def place(step: Any) -> Any:
            return ((step if keep else step & 1) + 1) * cells

        def read(rows: Rows, start: Any) -> Array:
            return jax.lax.dynamic_slice(rows, (start,), (cells,), allow_negative_indices=False)

        def write(rows: Rows, start: Any, row: Array) -> Rows:
            return jax.lax.dynamic_update_slice(rows, row, (start,), allow_negative_indices=False)

        def advance(step: Array, carry: tuple[Rows, Array]) -> tuple[Rows, Array]:
            rows, origin = carry
            stay, jumps = self.steady or self._weights(begin + step, origin)
            here = read(rows, place(step))
            row = jnp.where(here > 0, here * stay, here)
            for weight, jump in zip(jumps, self.jumps, strict=True):
                row += weight * read(rows, place(step) - jump)
            return write(rows, place(step + 1), row), origin + forced_change(
                self.chain, self.boxes, begin + step
            )

        rows, origin = jax.lax.fori_loop(jnp.int32(0), length, advance, (write(rows, cells, row), origin))
        return rows, read(rows, place(length)), origin

    def _weights(self, epoch: Any, origin: Array) -> tuple[Array, list[Array]]:
        """The weight of staying in each cell, and of arriving there by each reaction."""
        states, lattice = self.states(origin), self.boxes.lattice
        jumps = [
            jnp.where(
                has_source, self.chain.jump(self.slab, epoch, r, before(states, lattice.changes[r])), 0.0
            )
            for r, has_source in zip(lattice.reactions, self.has_source, strict=True)
        ]
        return self.chain.stay(self.slab, epoch, states), jumps


def before(states: Any, change: tuple[int, ...]) -> list[Array]:
    return [state - step if step else state for state, step in zip(states, change, strict=True)]
