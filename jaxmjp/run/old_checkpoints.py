"""The draws of a checkpoint of version 1, which holds only their unconstrained positions.

The JAX of its day took exponentials by a Padé approximant. From 0.12.2 it rounds the last digit otherwise.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.jax_internals import Program
from ..problem.parameters import ParameterSpace
from ..problem.priors import LOG_RANGE

# Moshier's constants: log 2 in two parts, and the approximant's odd and even terms, highest first.
LOG_TWO = 0.693145751953125, 1.4286068203094173e-06
ODD = 1.2617719307481058e-04, 3.0299440770744195e-02, 1.0
EVEN = 3.0019850513866446e-06, 2.524483403496841e-03, 2.2726554820815503e-01, 2.0


@eqx.filter_jit
def constrain_as_then(space: ParameterSpace, positions: Float[Array, "draw size"]) -> dict[str, Array]:
    def substitute(name: str, *_: Any) -> Callable[..., Array] | None:
        return {"exp": _exp, "logistic": lambda x: 1 / (1 + _exp(-x))}.get(name)

    program = Program(lambda: jax.vmap(space.constrain)(positions))
    values = program.run(program.constants, program.outputs, program.rewritten(substitute))
    return jax.tree.unflatten(program.structure, values)


def _exp(x: Float[Array, "..."]) -> Float[Array, "..."]:
    doublings = jnp.floor(x * np.log2(np.e) + 0.5)
    rest = x - doublings * LOG_TWO[0] - doublings * LOG_TWO[1]
    square = rest * rest
    odd = ((ODD[0] * square + ODD[1]) * square + ODD[2]) * rest
    even = ((EVEN[0] * square + EVEN[1]) * square + EVEN[2]) * square + EVEN[3]
    power = jnp.ldexp(1 + 2 * (odd / (even - odd)), doublings.astype(jnp.int32))
    return jnp.where(jnp.abs(x) <= LOG_RANGE, power, jnp.exp(x))
