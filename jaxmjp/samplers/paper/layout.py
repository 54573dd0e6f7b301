"""From a path to epochs, auxiliary variables, and boxes that hold every path that agrees with them."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ...auxiliary.base import AbstractScheme
from ...filtering.lattice import Lattice, free_lattice
from ...loops import at, put
from ...observations.record import Record
from ...paths.candidates import Candidates, add_candidates
from ...paths.epochs import Epochs
from ...paths.intensities import Intensities
from ...paths.path import Path
from ...paths.streams import Seed, branch
from ...target import Target
from .knots import NO_ROW, Knots, Windows, draw_windows, place_knots
from .space import Extent, extent_of


class Geometry(eqx.Module):
    lattice: Lattice
    inverse_basis: Float[Array | np.ndarray, "tracked axis"]
    extent: Extent

    def __init__(self, target: Target):
        self.lattice = free_lattice(target)
        self.inverse_basis = np.linalg.pinv(self.lattice.basis)
        self.extent = extent_of(target, self.lattice)


class Slabs(NamedTuple):
    knots: Knots
    windows: Windows
    lower: Float[Array, "*knot axis"]  # the coordinates of the box's corners
    upper: Float[Array, "*knot axis"]
    resets: Bool[Array, "*knot axis"]


class Layout(NamedTuple):
    candidates: Candidates
    slabs: Slabs
    count: Int[Array, ""]
    cells: Float[Array, ""]  # in the largest box
    squares: Float[Array, " axis"]  # the path's mean square distance from the scheme's centre
    valid: Bool[Array, ""]


def lay_out(
    seed: Seed,
    target: Target,
    geometry: Geometry,
    scheme: AbstractScheme | None,
    intensities: Intensities,
    record: Record,
    group: Array,
    path: Path,
) -> Layout:
    lattice = geometry.lattice
    candidates = add_candidates(branch(seed, 0), intensities, path)
    found = candidates.epochs
    epochs = Epochs(found.times, found.reactions, found.seen, jnp.minimum(found.count, path.capacity))
    knots, count = place_knots(branch(seed, 1), target, lattice, scheme, record, epochs, path.initial)
    if scheme is None:
        zeros = jnp.zeros_like(knots.position)
        windows, squares = Windows(zeros - jnp.inf, zeros + jnp.inf, zeros, None), zeros[0]
    else:
        windows, squares = draw_windows(
            branch(seed, 2), scheme, geometry.inverse_basis, record, group, knots, count
        )
    resets = lattice.resets(record.resets)[knots.row] & (knots.row != NO_ROW)[:, None]
    lower, upper = _reach(geometry, knots, windows, resets, count)
    real = jnp.arange(len(lower)) < count
    inside = ((knots.position >= windows.lower) & (knots.position <= windows.upper)).all(axis=1)
    cells = jnp.where(real, (upper - lower + 1).prod(axis=1), 1.0).max()
    valid = candidates.valid & (inside | ~real).all()
    return Layout(candidates, Slabs(knots, windows, lower, upper, resets), count, cells, squares, valid)


def _reach(
    geometry: Geometry, knots: Knots, windows: Windows, resets: Array, count: Array
) -> tuple[Array, Array]:
    """For each slab, the hull of the coordinates that its free epochs can join to the windows on both sides.

    A range is held as (-lower, upper), so that both ends are treated alike.
    """
    shifts, signs = jnp.asarray(geometry.lattice.shifts, float), np.array([[-1.0], [1.0]])
    outward = jnp.maximum(jnp.stack([-shifts.min(axis=0), shifts.max(axis=0)]), 0)
    inward, ever = outward[::-1], signs * geometry.extent.ever

    def window(k: Array) -> Array:
        return jnp.minimum(jnp.stack([-at(windows.lower, k), at(windows.upper, k)]), ever)

    def ahead(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        entry, entries = carry
        leaving = jnp.minimum(entry + at(knots.free, k) * outward, window(k))
        return jnp.where(at(resets, k), 0.0, leaving), put(entries, k, entry)

    def back(done: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        following, hulls = carry
        k = count - 1 - done
        free, entry = at(knots.free, k), at(entries, k)
        leaving = jnp.minimum(entry + free * outward, window(k))
        leaving = jnp.where(at(resets, k), leaving, jnp.minimum(leaving, following))
        entry = jnp.minimum(entry, leaving + free * inward)
        # The furthest that a path can go and still come back in time.
        apex = (inward * entry + outward * leaving + free * outward * inward) / (outward + inward)
        hull = jnp.where(outward + inward > 0, jnp.floor(apex + 1e-6), entry)
        return entry, put(hulls, k, jnp.minimum(hull, ever))

    empty: Any = jnp.zeros((len(knots.free), *ever.shape))
    entries = jax.lax.fori_loop(jnp.int32(0), count, ahead, (signs * geometry.extent.initial, empty))[1]
    hulls = jax.lax.fori_loop(jnp.int32(0), count, back, (jnp.full(ever.shape, jnp.inf), empty))[1]
    return -hulls[:, 0], hulls[:, 1]
