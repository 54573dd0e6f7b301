"""One calling convention for whatever a user may write as text or as a JAX function."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.errors import InputError, suggestion
from .._core.jax_internals import Program
from .expression import Expression

Values = Mapping[str, Any]


class Usage(NamedTuple):
    """What a formula reads."""

    state: frozenset[str]
    parameters: frozenset[str]
    time: bool


class Formula(eqx.Module):
    """Text, or a function of `(t, state, parameters)`. The arrays of an Equinox module stay leaves."""

    static: Expression | Callable[..., Any] | None = eqx.field(static=True)
    module: Any

    def __init__(self, source: str | float | Expression | Callable[..., Any]):
        if isinstance(source, str | int | float):
            source = Expression(str(source))
        if not callable(source):
            raise InputError(f"Expected text or a function of (t, state, parameters), not {source!r}.")
        has_leaves = isinstance(source, eqx.Module | jax.tree_util.Partial)
        self.static, self.module = (None, source) if has_leaves else (source, None)

    @property
    def text(self) -> str | None:
        return self.static.text if isinstance(self.static, Expression) else None

    @property
    def is_distribution(self) -> bool:
        """Whether it is text that names one. What a function returns is not known until it is called."""
        return isinstance(self.static, Expression) and self.static.is_distribution

    def __call__(self, t: ArrayLike, state: Values, parameters: Values) -> Any:
        """The value, or distribution, at one time and one state."""
        if isinstance(self.static, Expression):
            return self.static({**parameters, **state, "t": t})
        return (self.static or self.module)(t, state, parameters)

    def over(
        self, t: ArrayLike, state: Values, parameters: Values, then: Callable[[Any], Any] = lambda x: x
    ) -> Float[Array, "*cells"]:
        """`then(value)` over states that broadcast together. A function sees one state at a time."""
        shape = jnp.broadcast_shapes(*{np.shape(count) for count in state.values()})

        def at(state: Values) -> Array:
            return jnp.asarray(then(self(t, state, parameters)), float)

        if self.text is not None:
            return jnp.broadcast_to(at(state), shape)
        if not shape:
            return at(state).reshape(())
        flat = {name: jnp.broadcast_to(count, shape).ravel() for name, count in state.items()}
        return jax.vmap(at)(flat).reshape(shape)

    def usage(self, state_names: tuple[str, ...]) -> Usage:
        if isinstance(self.static, Expression):
            names = self.static.names
            return Usage(names & set(state_names), names - {"t", *state_names}, "t" in names)
        state, parameters = _Reads(state_names), _Reads(None)

        def call(t: Array, one: Array) -> list[Any]:
            state.value = parameters.value = one
            return jax.tree.leaves(self(t, state, parameters))

        try:
            program = Program(call, 1.0, 1.0)
        except TypeError as error:
            raise InputError(
                f"JAX cannot trace a function ({str(error).splitlines()[0]}). A rate or a column takes "
                "(t, state, parameters), and uses jax.numpy, with jnp.where in place of `if`."
            ) from error
        uses_time = any(0 in sources for sources in map(program.sources(), program.outputs))
        return Usage(frozenset(state.names), frozenset(parameters.names), uses_time)


def as_floats(count: Any) -> Float[Array, "..."]:
    """`jnp.asarray` is slow enough to matter, where every rate converts every species."""
    return count if isinstance(count, Array) and count.dtype == np.float64 else jnp.asarray(count, float)


class _Reads(Mapping[str, Any]):
    """Notes which names a function looks up."""

    def __init__(self, known: tuple[str, ...] | None):
        self.known, self.names = known, set[str]()
        self.value: Any = None

    def __getitem__(self, name: str) -> Any:
        if self.known is not None and name not in self.known:
            raise InputError(f"A function reads the unknown species {name!r}. {suggestion(name, self.known)}")
        self.names.add(name)
        return self.value

    def __iter__(self):
        return iter(self.known or ())

    def __len__(self) -> int:
        return len(self.known or ())
