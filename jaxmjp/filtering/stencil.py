"""Runs of epochs within one slab: one shifted multiply-add for each reaction, never a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..loops import at
from .boxes import Boxes, Cells, grid
from .chain import AbstractChain
from .staging import Staged

# Epochs between two normalisations. The forward pass keeps one row a segment and the backward pass
# recomputes the rest, which then stay in cache.
SEGMENT = 32
LONG_BLOCK = 128  # a multiple of every stencil's block

Rows = Float[Array, " (SEGMENT+2)*cell"]


def empty_rows(boxes: Boxes) -> Rows:
    """Rows lie end to end, between two spare ones, so that a shifted read is a plain slice."""
    return jnp.zeros((SEGMENT + 2) * boxes.cells)


def forced_change(chain: AbstractChain, boxes: Boxes, epoch: Any) -> Float[Array, " tracked"]:
    changes = np.array(boxes.lattice.changes, float)
    table = jnp.asarray(np.vstack([0 * changes[:1], changes]))
    return at(table, at(chain.forced, epoch) + 1) if chain.drifts else table[0]


def read(rows: Array, start: Any, size: int) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, start, size, allow_negative_indices=False)


def write(rows: Array, start: Any, part: Array) -> Array:
    return jax.lax.dynamic_update_slice(rows, part, (start,), allow_negative_indices=False)


def write_blockwise(
    rows: Array, place: Any, function: Callable[..., Array], inputs: Cells, used: Int[Array, ""]
) -> Array:
    """`write(rows, place, function(*inputs))`, but a long row only about as far as its `used` cells."""
    cells = len(inputs[0])
    if cells <= 2 * LONG_BLOCK:
        return write(rows, place, function(*inputs))

    def fill(number: Array, rows: Array) -> Array:
        start = jnp.minimum(number * LONG_BLOCK, cells - LONG_BLOCK)
        return write(rows, place + start, function(*(read(values, start, LONG_BLOCK) for values in inputs)))

    return jax.lax.fori_loop(jnp.int32(0), (used + LONG_BLOCK - 1) // LONG_BLOCK, fill, rows)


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
        # A row is updated block by block, as far as this slab's box reaches: padding costs nothing.
        self.block = min(boxes.cells, 16 if boxes.cells < 128 else 32 if boxes.cells < 1024 else 64)
        self.blocks = (self.grid.strides[0] * self.grid.widths[0] + self.block - 1) // self.block
        self.origin = at(boxes.origins, slab)
        cells = (self.offsets, self.has_source)
        self.weights = Staged(
            self._weights, jax.tree.map(lambda row: row[0], cells), (self.first, self.origin)
        )
        self.of_cells = jax.vmap(self.weights.of_cell)(cells)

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
        cells, block = self.boxes.cells, self.block
        begin, length = self.span(segment)

        def advance(step: Array, carry: tuple[Rows, Array, Array]) -> tuple[Rows, Array, Array]:
            rows, row, origin = carry
            place = (step + 1) * cells if keep else cells
            rows = write_blockwise(rows, place, lambda part: part, [row], self.blocks * block)
            of_epoch = self.weights.of_epoch((begin + step, origin))

            def update(number: Array, row: Array) -> Array:
                start = jnp.minimum(number * block, cells - block)
                of_cells = [read(values, start, block) for values in self.of_cells]
                weights = jax.vmap(self.weights.mixed, (0, None), axis_size=block)(of_cells, of_epoch)
                stay, jumps, held = weights
                here = read(rows, place + start, block)
                part = jnp.where(here > 0, here * stay, here)
                for weight, jump in zip(jumps, self.jumps, strict=True):
                    part += weight * read(rows, place + start - jump, block)
                return write(row, start, part if held is None else jnp.where(part > 0, part * held, part))

            row = jax.lax.fori_loop(jnp.int32(0), self.blocks, update, row)
            return rows, row, origin + forced_change(self.chain, self.boxes, begin + step)

        return jax.lax.fori_loop(jnp.int32(0), length, advance, (rows, row, origin))

    def _weights(
        self, cell: tuple[Cells, list[Array]], moment: tuple[Array, Array]
    ) -> tuple[Array, list[Array], Array | None]:
        """The weight of staying in a cell, of arriving there by each reaction, and of holding it."""
        (offsets, has_sources), (epoch, origin), lattice = cell, moment, self.boxes.lattice
        origin = origin if self.chain.drifts else self.origin
        states = [origin[i] + offset for i, offset in enumerate(offsets)]
        jumps = [
            jnp.where(
                has_source, self.chain.jump(self.slab, epoch, r, before(states, lattice.changes[r])), 0.0
            )
            for r, has_source in zip(lattice.reactions, has_sources, strict=True)
        ]
        return self.chain.stay(self.slab, epoch, states), jumps, self.chain.hold(self.slab, epoch, states)


def before(states: Any, change: tuple[int, ...]) -> list[Array]:
    return [state - step if step else state for state, step in zip(states, change, strict=True)]
