"""Hoisting work out of the loops over epochs and cells, which XLA does not do by itself."""

from collections.abc import Callable
from typing import Any

import jax
import jax.core
from jax.extend.core import Var

CONSTANT, CELL, EPOCH, BOTH = range(4)


class Staged:
    """`function(cell, epoch)` of scalars, cut into what depends on the cell, on the epoch, and on both.

    `mixed(of_cell(cell), of_epoch(epoch))` equals the function. So with constant rates the weights are
    computed once a slab, and a seasonal factor once an epoch.
    """

    def __init__(self, function: Callable[[Any, Any], Any], cell: Any, epoch: Any):
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(cell, epoch)
        self.jaxpr, self.shapes = closed.jaxpr, shapes
        count = len(jax.tree.leaves(cell))
        self.inputs = {CONSTANT: [], CELL: self.jaxpr.invars[:count], EPOCH: self.jaxpr.invars[count:]}
        stage_of = {v: stage for stage, inputs in self.inputs.items() for v in inputs}
        stage_of |= dict.fromkeys(self.jaxpr.constvars, CONSTANT)
        self.equations: dict[int, list[Any]] = {stage: [] for stage in range(4)}
        self.handed_on: dict[int, dict[Var, None]] = {stage: {} for stage in range(4)}

        def note_reads(variables: Any, reader: int) -> None:
            for variable in variables:
                if isinstance(variable, Var) and stage_of[variable] != reader:
                    self.handed_on[stage_of[variable]][variable] = None

        for equation in self.jaxpr.eqns:
            stage = CONSTANT
            for variable in equation.invars:
                stage |= stage_of[variable] if isinstance(variable, Var) else CONSTANT
            self.equations[stage].append(equation)
            stage_of |= dict.fromkeys(equation.outvars, stage)
            note_reads(equation.invars, stage)
        note_reads(self.jaxpr.outvars, BOTH)
        self.constants = self._evaluate(
            CONSTANT, self.jaxpr.constvars, closed.consts, self.handed_on[CONSTANT]
        )

    def of_cell(self, cell: Any) -> list[Any]:
        return self._with_constants(CELL, self.inputs[CELL], jax.tree.leaves(cell), self.handed_on[CELL])

    def of_epoch(self, epoch: Any) -> list[Any]:
        return self._with_constants(EPOCH, self.inputs[EPOCH], jax.tree.leaves(epoch), self.handed_on[EPOCH])

    def mixed(self, of_cell: list[Any], of_epoch: list[Any]) -> Any:
        inputs = [*self.handed_on[CELL], *self.handed_on[EPOCH]]
        return jax.tree.structure(self.shapes).unflatten(
            self._with_constants(BOTH, inputs, of_cell + of_epoch, self.jaxpr.outvars)
        )

    def _with_constants(self, stage: int, inputs: Any, values: list[Any], outputs: Any) -> list[Any]:
        return self._evaluate(stage, [*self.handed_on[CONSTANT], *inputs], self.constants + values, outputs)

    def _evaluate(self, stage: int, inputs: Any, values: Any, outputs: Any) -> list[Any]:
        part = self.jaxpr.replace(
            constvars=[],
            invars=list(inputs),
            outvars=list(outputs),
            eqns=self.equations[stage],
            debug_info=self.jaxpr.debug_info.with_unknown_names(),
        )
        return jax.core.eval_jaxpr(part, [], *values)
