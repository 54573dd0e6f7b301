"""The static sizes of a kernel. They never change the draws, so compiled ones are reused."""

import functools
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from ..._core.buffers import bucket
from .tuner import Tuner

# Room beyond the need: for a tube that has nearly settled, and for one that warm-up is likely to double.
SPARE, AMPLE_SPARE = 1.3, 2.5
# Where the guide has sized the first tube: for the boxes of the second kind, and for the slabs of either.
GUIDED_AMPLE_SPARE, GUIDED_SLAB_SPARE = 1.8, 1.15
# A small outbreak has a wide posterior, so its epochs multiply in warm-up: by this factor, or up to so many.
EPOCH_GROWTH, MOST_EPOCH_GROWTH = 5, 5000
# The least sizes, so that small problems share one compilation. With many groups the waste would multiply.
LEAST_ALONE, LEAST_IN_GROUPS = (32, 64, 2048), (8, 16, 64)  # cells, slabs, epochs
FEW_EPOCHS = 4096  # a buffer no longer than this costs nothing worth saving
MOST_IDLE_EPOCHS = 8  # times the need, in a buffer that is reused
# Idle cells are worth a compilation once they cost this many nanoseconds a sweep, and a quarter of it.
WORTH_COMPILING = 2.5e6
WARM_UP_PATIENCE = 10  # warm-up is short, so it puts up with this many times the waste
WIDE = 1000  # cells; past this, idle ones take too much time for a coarse size
LARGE = 5e7  # cells times epochs; past this, memory matters more than sharing a compilation


class Padding(NamedTuple):
    cells: tuple[int, ...]  # for each move
    slabs: tuple[int, ...]
    capacity: int

    def holds(self, needed: "Padding") -> bool:
        return bool((np.hstack(self) >= np.hstack(needed)).all())


def choose_padding(
    tuners: Sequence[Tuner], current: Padding | None, longest_path: int, final: bool
) -> Padding:
    """The current sizes if they suit, else the least suitable ones that were used before, else new ones."""
    needed = Padding(
        tuple(tuner.cells_needed for tuner in tuners),
        tuple(tuner.slabs_needed for tuner in tuners),
        int(max(*(tuner.epoch_room for tuner in tuners), 1.5 * longest_path)),
    )
    tolerance = max(WORTH_COMPILING * len(tuners) ** 2, sum(tuner.nanoseconds for tuner in tuners) / 4)
    tolerance *= 1 if final else WARM_UP_PATIENCE

    def suits(padding: Padding) -> bool:
        waste = sum(
            tuner.padding_nanoseconds(cells) for tuner, cells in zip(tuners, padding.cells, strict=True)
        )
        return padding.holds(needed) and waste <= tolerance

    if current is not None and suits(current):
        return current
    leaves, structure = jax.tree.flatten((tuners[0].target, [tuner.lattice for tuner in tuners]))
    used = _used((structure, tuple(map(np.shape, leaves))))
    longest = max(MOST_IDLE_EPOCHS * needed.capacity, FEW_EPOCHS)
    if reusable := [p for p in used if suits(p) and p.capacity <= longest]:
        return min(reusable)
    padding = _with_room(needed, tuners, guessed=current is None)
    if final and not suits(padding):
        padding = padding._replace(
            cells=tuple(bucket(cells, 8, steps_per_doubling=8) for cells in needed.cells)
        )
    used.add(padding)
    return padding


def _with_room(needed: Padding, tuners: Sequence[Tuner], guessed: bool) -> Padding:
    target = tuners[0].target
    alone, large = target.groups == 1, max(needed.cells) * needed.capacity > LARGE
    # With no table of data to hold the path, warm-up about doubles its first guess at the tube.
    will_grow = guessed and alone and not large and all(column.block is None for column in target.columns)
    if guessed and alone and not large and tuners[0].guided:
        return _with_room_for_guided(needed, tuners[0], will_grow)
    steps = 4 if large else 1
    # Several moves take that much longer to compile again.
    ample = will_grow or len(tuners) > 1
    cell_spare = AMPLE_SPARE if ample else SPARE ** min(tuners[0].lattice.rank, 2 if guessed else 1)
    epochs = max(AMPLE_SPARE * needed.capacity, FEW_EPOCHS) if will_grow else SPARE * needed.capacity
    least_cells, least_slabs, least_epochs = LEAST_ALONE if alone else LEAST_IN_GROUPS
    return Padding(
        tuple(
            bucket(cell_spare * cells, least_cells, 4 if cells > WIDE and not ample else steps)
            for cells in needed.cells
        ),
        tuple(bucket(SPARE * slabs, least_slabs) for slabs in needed.slabs),
        bucket(epochs, least_epochs, steps),
    )


def _with_room_for_guided(needed: Padding, tuner: Tuner, will_grow: bool) -> Padding:
    """The guide's tube is near its final size, so finer rungs seldom cost a second compilation."""
    (cells,), (slabs,), epochs = needed.cells, needed.slabs, SPARE * needed.capacity
    if will_grow:
        epochs = min(EPOCH_GROWTH * needed.capacity, epochs + MOST_EPOCH_GROWTH)
    all_states = float(np.prod(tuner.capacities + 1.0))
    cells = np.clip(all_states, cells, (GUIDED_AMPLE_SPARE if will_grow else SPARE) * cells)
    rung = functools.partial(bucket, steps_per_doubling=2)
    least_cells, least_slabs, _ = LEAST_ALONE
    return Padding(
        (rung(cells, least_cells),), (rung(GUIDED_SLAB_SPARE * slabs, least_slabs),), rung(epochs, FEW_EPOCHS)
    )


@functools.lru_cache(maxsize=64)
def _used(structure: Hashable) -> set[Padding]:
    """The sizes that problems of this structure have compiled. The caller adds to the set."""
    return set()
