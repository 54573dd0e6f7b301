"""Loops that are fast on a CPU and vectorised elsewhere."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array, Shaped

from .reductions import with_native_reductions

try:
    from jax.experimental.scheduling_groups import xla_metadata_call
except ImportError:  # experimental, and only a matter of speed
    xla_metadata_call = None

Result = TypeVar("Result")

# XLA runs these through its runtime or a library, so they cannot stand inside one compiled function.
_NEEDS_RUNTIME = (
    *("scatter", "sort", "top_k", "dot", "conv_", "fft", "ffi", "custom_call", "rng_", "callback"),
    *("cholesky", "eig", "lu", "qr", "svd", "triangular", "tridiagonal", "schur", "debug"),
)


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def fused(function: Callable[[], Result]) -> Result:
    """`function()`, compiled for a CPU into one native function.

    XLA otherwise dispatches each operation of a loop body by itself, which costs more than a small
    stencil does. Under `vmap` the batch runs in turn, so each member pays for its own trip counts only.
    The result must be a pytree of arrays, and has no reverse-mode derivative.
    """
    if xla_metadata_call is None or not on_cpu():
        return function()
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    def plain(constants: list[Array]) -> list[Array]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants)

    if _needs_runtime(closed.jaxpr):
        return jax.tree.unflatten(jax.tree.structure(shapes), plain(closed.consts))

    def reading_all(constants: list[Array]) -> tuple[list[Array], Array]:
        # XLA aborts on an operand that optimisation has left unread, so a spare result reads each one.
        arrays = (jax.random.key_data(c) if _is_key(c) else c for c in constants)
        witness = sum((jnp.ravel(a)[0].astype(float) for a in arrays if jnp.size(a)), jnp.zeros(()))
        return jax.core.eval_jaxpr(with_native_reductions(closed.jaxpr), constants), witness

    call: Any = xla_metadata_call(reading_all, xla_cpu_small_call="true", inlineable="false")
    # Without the barrier XLA folds a closed-over array into the call, which leaves its operand unread too.
    native: Any = jax.custom_batching.custom_vmap(
        lambda arrays: call(jax.lax.optimization_barrier(arrays))[0]
    )

    @native.def_vmap
    def in_turn(
        size: int, batched: list[list[bool]], constants: list[Array]
    ) -> tuple[list[Array], list[bool]]:
        def member(index: Array) -> list[Array]:
            return native(
                [c[index] if mapped else c for c, mapped in zip(constants, batched[0], strict=True)]
            )

        results = jax.lax.map(member, jnp.arange(size))
        return results, [True] * len(results)

    return jax.tree.unflatten(jax.tree.structure(shapes), native(list(closed.consts)))


def _is_key(value: Any) -> bool:
    return jnp.issubdtype(jax.typeof(value).dtype, jax.dtypes.prng_key)


def _needs_runtime(jaxpr: Jaxpr) -> bool:
    return any(
        equation.primitive.name.startswith(_NEEDS_RUNTIME)
        or "callback" in equation.primitive.name
        or any(map(_needs_runtime, jaxprs_in_params(equation.params)))
        for equation in jaxpr.eqns
    )


def over(function: Callable[..., Result], *batches: Any) -> Result:
    """`function` over the leading axis of its arguments: in turn on a CPU, side by side elsewhere."""
    if len(jax.tree.leaves(batches)[0]) == 1:
        result = function(*jax.tree.map(lambda leaf: leaf[0], batches))
        return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], result)
    return jax.lax.map(lambda batch: function(*batch), batches) if on_cpu() else jax.vmap(function)(*batches)


def at(array: Shaped[Array, "slot ..."], index: Any) -> Shaped[Array, "..."]:
    """`array[index]`, clamped to the ends, without the wrap-around of negative indices."""
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def put(array: Shaped[Array, "slot ..."], index: Any, value: Any) -> Shaped[Array, "slot ..."]:
    """`array.at[index].set(value)` as a slice update, which `fused` accepts. The index is clamped."""
    value = jnp.asarray(value, array.dtype)
    return jax.lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)


def select(condition: Any, chosen: Result, otherwise: Result) -> Result:
    """`jnp.where` over two pytrees. The condition matches the leading axes."""

    def where(a: Any, b: Any) -> Any:
        if not eqx.is_array(a):
            return a
        return jnp.where(jnp.expand_dims(condition, range(jnp.ndim(condition), a.ndim)), a, b)

    return jax.tree.map(where, chosen, otherwise)
