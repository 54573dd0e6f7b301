"""Running a `FitPlan` on a stack of problems."""

import functools

import jax

from jaxmjp._core.jax_internals import cpu_options


def keys_for(problems):
    return jax.random.split(jax.random.key(0), len(problems))


def one(results, index):
    return jax.tree.map(lambda leaf: leaf[index], results)


def fit_stack(plan, problems):
    with jax.default_device("cpu"):  # with the options, that halves the time to compile
        return jax.device_get(_compiled(plan)(keys_for(problems), plan.stack(problems)))


@functools.lru_cache(maxsize=4)
def _compiled(plan):
    return jax.jit(jax.vmap(plan.sample), compiler_options=cpu_options())
