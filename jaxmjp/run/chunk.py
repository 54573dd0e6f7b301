"""The one compiled function of a run: many sweeps of one chain."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..loops import put
from ..paths.path import Path
from ..samplers.base import AbstractKernel, Info, State, Status

MOST_DRAWS = 256
OVERFLOW = Status.EPOCH_OVERFLOW | Status.BOX_OVERFLOW


class Job(NamedTuple):
    """The numbers are arrays, so that one compilation serves warm-up and sampling alike."""

    kernel: AbstractKernel
    state: State
    key: Any
    chain: Any
    draws: Any
    thin: Any
    keep_every: Any


class Chunk(NamedTuple):
    """Padded to `MOST_DRAWS` draws and `path_room` paths. It stops early if a buffer overflows."""

    state: State
    positions: Float[Array, "draw size"]
    means: Any  # of (accepted, outside, tuning) over each draw's sweeps
    status: Int[Array, " draw"]
    paths: Path


def path_room(path: Path) -> int:
    """How many paths a chunk can return, in about 16 MB."""
    return min(max(2**20 // (path.times.shape[-2] * path.capacity), 2), 64)


def run_chunk(job: Job) -> Chunk:
    step = jax.jit(lambda key, state: job.kernel.step(key, state))  # traced once, for its shapes and its code
    key = jax.random.fold_in(job.key, job.chain)

    def figures(info: Info) -> Any:
        return jax.tree.map(lambda x: jnp.asarray(x, float), (info.accepted, info.outside, info.tuning))

    def zeros(tree: Any, *leading: int) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros((*leading, *leaf.shape), leaf.dtype), tree)

    shapes = jax.eval_shape(lambda: figures(step(key, job.state)[1]))

    def sweep(_: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        state, sums, counts, status = carry
        state, info = step(jax.random.fold_in(key, state.sweep), state)
        sums = jax.tree.map(lambda total, x: total + jnp.where(jnp.isnan(x), 0, x), sums, figures(info))
        counts = jax.tree.map(lambda count, x: count + ~jnp.isnan(x), counts, figures(info))
        return state, sums, counts, status | info.status

    def draw(carry: tuple[Array, Array, Chunk]) -> tuple[Array, Array, Chunk]:
        index, _, chunk = carry
        carry_in = (chunk.state, zeros(shapes), zeros(shapes), jnp.int32(0))
        state, sums, counts, status = jax.lax.fori_loop(0, job.thin, sweep, carry_in)
        means = jax.tree.map(
            lambda table, total, count: put(table, index, total / count), chunk.means, sums, counts
        )
        # Later draws overwrite a slot, so it ends up with the one to keep. The last slot is a spare.
        slot = jnp.where(job.keep_every > 0, index // jnp.maximum(job.keep_every, 1), 0)
        paths = jax.tree.map(lambda table, leaf: put(table, slot, leaf), chunk.paths, state.path)
        positions, statuses = put(chunk.positions, index, state.position), put(chunk.status, index, status)
        return index + 1, status, Chunk(state, positions, means, statuses, paths)

    empty = Chunk(
        job.state,
        zeros(job.state.position, MOST_DRAWS),
        zeros(shapes, MOST_DRAWS),
        jnp.zeros(MOST_DRAWS, jnp.int32),
        zeros(job.state.path, path_room(job.state.path) + 1),
    )
    stop = int(OVERFLOW | Status.INVALID)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < job.draws) & (carry[1] & stop == 0),
        draw,
        (jnp.int32(0), jnp.int32(0), empty),
    )[2]
