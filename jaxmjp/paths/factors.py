"""A rate as a product of factors, read off its jaxpr and sorted by what each depends on.

This is what proves a rate linear in a parameter, and what lets one integral over time serve every state.
"""

from collections.abc import Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import Var
from jaxtyping import Array, Bool, Float

from ..model.formula import Formula, Values
from ..model.network import Counts, Model

Kind = Literal["constant", "time", "state", "mixed"]

_PRODUCTS = ("mul", "div", "broadcast_in_dim", "convert_element_type", "copy", "reshape", "squeeze")


class _Factor(NamedTuple):
    variable: Any
    divides: bool
    reads: frozenset[str]


class Factors:
    """`formula` is the product of its constant, time, state and mixed parts. Covariates count as time."""

    def __init__(self, model: Model, formula: Formula):
        self.species, self.clocks = model.species, {"t", *model.covariates}
        self.parameters = sorted(formula.usage(model.species).parameters)
        names = ["t", *self.species, *self.parameters]

        def call(t: Array, *values: Array) -> Array:
            state = dict(zip(self.species, values, strict=False))
            return formula.over(t, state, dict(zip(self.parameters, values[len(state) :], strict=True)))

        self.closed = jax.make_jaxpr(call)(*[jax.ShapeDtypeStruct((), float)] * len(names))
        jaxpr = self.closed.jaxpr
        self.inputs = dict(zip(names, jaxpr.invars, strict=True))
        reads = {variable: frozenset([name]) for name, variable in self.inputs.items()}
        for equation in jaxpr.eqns:
            union = frozenset().union(*(reads.get(v, ()) for v in equation.invars if isinstance(v, Var)))
            reads.update(dict.fromkeys(equation.outvars, union))
        makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}
        self.factors = [
            _Factor(
                variable,
                divides,
                reads.get(variable, frozenset()) if isinstance(variable, Var) else frozenset(),
            )
            for variable, divides in _multiplied(jaxpr.outvars[0], False, makers)
        ]

    def has(self, *kinds: Kind) -> bool:
        return any(self._kind(factor) in kinds for factor in self.factors)

    def reads(self, *kinds: Kind) -> frozenset[str]:
        """The parameters in these parts."""
        names = frozenset().union(*(f.reads for f in self.factors if self._kind(f) in kinds))
        return names - self.clocks - set(self.species)

    def is_linear_in(self, name: str) -> bool:
        """True if the formula is that parameter times something that is free of it."""
        holders = [factor for factor in self.factors if name in factor.reads]
        return len(holders) == 1 and holders[0].variable is self.inputs[name] and not holders[0].divides

    def product(self, kinds: tuple[Kind, ...], t: Any, state: Counts | None, parameters: Values) -> Array:
        """The product of some parts, on states that broadcast together. Unread inputs may be absent."""
        chosen = [factor for factor in self.factors if self._kind(factor) in kinds]
        jaxpr = _pruned(self.closed.jaxpr, [factor.variable for factor in chosen])
        values = [jnp.asarray(parameters.get(name, 1.0), float) for name in self.parameters]

        def at(*counts: Array) -> Array:
            parts = jax.core.eval_jaxpr(jaxpr, self.closed.consts, jnp.asarray(t, float), *counts, *values)
            total = jnp.ones(())
            for factor, part in zip(chosen, parts, strict=True):
                total = total / jnp.reshape(part, ()) if factor.divides else total * jnp.reshape(part, ())
            return total

        counts = [jnp.asarray(1.0 if state is None else state[i], float) for i in range(len(self.species))]
        return jnp.vectorize(at)(*counts)

    def _kind(self, factor: _Factor) -> Kind:
        timed, placed = bool(factor.reads & self.clocks), bool(factor.reads & set(self.species))
        return ("mixed" if placed else "time") if timed else ("state" if placed else "constant")


def _multiplied(variable: Any, divides: bool, makers: dict[Any, Any]) -> Iterator[tuple[Any, bool]]:
    equation = makers.get(variable) if isinstance(variable, Var) else None
    name = equation and equation.primitive.name
    shapes: list[Any] = [v.aval for v in (*equation.invars, variable)] if equation else []
    plain = all(shape.dtype == float and shape.size == 1 for shape in shapes) if name in _PRODUCTS else False
    if equation and plain:
        for place, operand in enumerate(equation.invars):
            yield from _multiplied(operand, divides != (name == "div" and place == 1), makers)
    else:
        yield variable, divides


def _pruned(jaxpr: Any, outputs: list[Any]) -> Any:
    needed, kept = {v for v in outputs if isinstance(v, Var)}, []
    for equation in reversed(jaxpr.eqns):
        if needed.intersection(equation.outvars):
            kept.append(equation)
            needed.update(v for v in equation.invars if isinstance(v, Var))
    return jaxpr.replace(outvars=outputs, eqns=kept[::-1], debug_info=jaxpr.debug_info.with_unknown_names())


def can_fire(model: Model, reaction: int, state: Counts) -> Bool[Array, "*cells"]:
    """Whether a reaction has its reactants, and room for its products."""
    allowed = jnp.array(True)
    for i, (least, most) in enumerate(model.firing_range(reaction)):
        allowed = allowed & (state[i] >= least) if least else allowed
        allowed = allowed if most is None else allowed & (state[i] <= most)
    return allowed


def constant_parts(factors: list[Factors], parameters: Values) -> Float[Array, " reaction"]:
    return jnp.stack([f.product(("constant",), 0.0, None, parameters) for f in factors])
