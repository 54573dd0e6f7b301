"""Running a kernel that a test has altered, through the driver's own machinery."""

import jax
from cases import as_posterior

from jaxmjp.run.advance import advance
from jaxmjp.run.executor import Executor
from jaxmjp.run.scheduler import finish
from jaxmjp.samplers.base import Advance


def trace_of(kernel, states, draws, thin=1, seed=1):
    request = Advance(kernel, states, jax.random.key(seed), draws, thin, keep_every=1)
    return finish(advance(request, 4e9), Executor(None, 4e9))


def posterior_of(problem, trace):
    return as_posterior(problem, trace.positions, trace.paths)
