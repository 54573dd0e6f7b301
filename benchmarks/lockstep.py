"""How well each sampler suits a GPU, where a stack of chains runs in lock step under `vmap`. It needs none.

It counts, and times nothing. A sweep is traced twice, for one chain on a CPU and for the stack as on a GPU,
and both programs run with counters. Work is the number of array entries written.

python benchmarks/lockstep.py [SAMPLER ...]
"""

import sys
from collections.abc import Sequence
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from datasets import counted_cases, sir
from jax.extend import core
from measuring import report

import jaxmjp as mjp
from jaxmjp._core import loops

CHAINS, SWEEPS = 8, 4
TURNS, WORK, COPIES = np.eye(3)
UPDATES = {"dynamic_update_slice": 1, "scatter": 2, "scatter-add": 2}  # the operand that is written in place
SAMPLERS = {
    "tube": (mjp.TubeSampler(), sir, 50),
    "particles": (mjp.ParticleSampler(), counted_cases, 50),
    "summed": (mjp.SummedSampler(), counted_cases, 15),
    "blocks": (mjp.BlockSampler(), sir, 50),
    "paper": (mjp.PathGibbs(), sir, 50),
}


def counted(program: Any, inputs: Sequence[Any]) -> tuple[list[Any], Any]:
    """A jaxpr's outputs; and its turns of loops, its work, and the entries that it copies in turns."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(
        zip([*jaxpr.constvars, *jaxpr.invars], [*getattr(program, "consts", ()), *inputs], strict=True)
    )
    fixed, varying = np.zeros(3), jnp.zeros(3)

    def read(atoms: Any) -> list[Any]:
        return [atom.val if isinstance(atom, core.Literal) else values[atom] for atom in atoms]

    for step in jaxpr.eqns:
        name, options, operands = step.primitive.name, step.params, read(step.invars)
        if name in CONTROL:
            results, more = CONTROL[name](options, operands)
            varying += more
        elif inner := options.get("jaxpr") or options.get("call_jaxpr") or options.get("call"):
            results, more = counted(inner, operands)
            varying += more
        else:
            results = step.primitive.bind(*operands, **options)
            results = results if step.primitive.multiple_results else [results]
            written = [step.invars[UPDATES[name]]] if name in UPDATES else step.outvars
            fixed += WORK * sum(atom.aval.size for atom in written)
        values.update(zip(step.outvars, results, strict=True))
    return read(jaxpr.outvars), fixed + varying


def _while(options: Any, operands: list[Any]) -> tuple[list[Any], Any]:
    tested, closed = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]

    def going(carry: list[Any]) -> Any:
        return jnp.asarray(counted(options["cond_jaxpr"], [*operands[:tested], *carry])[0][0])

    def turn(state: Any) -> Any:
        old, tally = state
        (new, more), unfinished = counted(options["body_jaxpr"], [*operands[tested:closed], *old]), going(old)
        if unfinished.ndim:  # chains that are done keep their old values, so all that is carried is copied
            new = loops.select(unfinished, list(map(jnp.asarray, new)), old)
            more += COPIES * sum(map(jnp.size, old))
        return new, tally + more + TURNS

    return jax.lax.while_loop(lambda state: going(state[0]).any(), turn, (operands[closed:], jnp.zeros(3)))


def _scan(options: Any, operands: list[Any]) -> tuple[list[Any], Any]:
    closed, carried = _scan_counts(options)

    def turn(state: Any, row: Any) -> Any:
        results, more = counted(options["jaxpr"], [*operands[:closed], *state[0], *row])
        return (results[:carried], state[1] + more + TURNS), results[carried:]

    first, rows = (operands[closed : closed + carried], jnp.zeros(3)), operands[closed + carried :]
    (last, tally), columns = jax.lax.scan(turn, first, rows, options["length"], options["reverse"])
    return [*last, *columns], tally


def _scan_counts(options: Any) -> tuple[int, int]:
    if "num_consts" in options:
        return options["num_consts"], options["num_carry"]
    closed, carried, _ = options["ft_in"].unpack()  # as newer releases of JAX have them
    return len(closed), len(carried)


def _cond(options: Any, operands: list[Any]) -> tuple[list[Any], Any]:
    branches = [lambda *rest, branch=branch: counted(branch, rest) for branch in options["branches"]]
    return jax.lax.switch(operands[0], branches, *operands[1:])


CONTROL = {"while": _while, "scan": _scan, "cond": _cond}


def tally_of(function: Any, platform: str, *arguments: Any) -> Any:
    """A compiled function from such arguments to the outputs of `function` and their counts."""
    with mock.patch.object(loops, "chosen_platform", lambda: platform):
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)

    @jax.jit
    def run(*arguments: Any) -> Any:
        outputs, tally = counted(program, jax.tree.leaves(arguments))
        return jax.tree.structure(shapes).unflatten(outputs), tally

    return run


def measure(name: str) -> dict[str, float]:
    sampler, outbreak, people = SAMPLERS[name]
    kernel, states = mjp.warm_up(outbreak(people), key=jax.random.key(0), chains=CHAINS, sampler=sampler)
    keys = jax.random.split(jax.random.key(1), (SWEEPS, CHAINS))

    def chain(number: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[number], states)

    alone = tally_of(lambda key, state: kernel.step(key, state)[0], "cpu", keys[0, 0], chain(0))
    jax.clear_caches()  # of traces, which the patched platform is no part of
    stacked = tally_of(jax.vmap(lambda key, state: kernel.step(key, state)[0]), "gpu", keys[0], states)
    needed, spent = np.zeros(3), np.zeros(3)
    for own in keys:
        singles = [alone(key, chain(number)) for number, key in enumerate(own)]
        states, tally = stacked(own, states)
        np.testing.assert_allclose(states.position, [state.position for state, _ in singles], rtol=1e-6)
        needed, spent = needed + sum(more for _, more in singles), spent + tally
    jax.clear_caches()
    total = spent @ (WORK + COPIES)
    return {
        "depth of a chain": needed @ TURNS / (SWEEPS * CHAINS),
        "depth of the stack": spent @ TURNS / SWEEPS,
        "% useful": 100 * needed @ WORK / total,
        "% waiting and other branches": 100 * (spent - needed) @ WORK / total,
        "% copies": 100 * spent @ COPIES / total,
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for name in sys.argv[1:] or SAMPLERS:
        report(name, measure(name))
