"""The paper's Gibbs sampler, and its warm-up."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from ...auxiliary.base import AbstractScheme, whole_number, with_fields
from ...buffers import bucket, take
from ...errors import InputError, SamplingError
from ...paths.candidates import ROUNDING
from ...paths.intensities import Intensities
from ...problem import Problem
from ..base import AbstractSampler, Advance, Routine, State, Tuned, replicated
from ..mixing import least_ess
from .algorithms import AbstractPathKernel, IntegratedRates
from .kernel import GibbsKernel, room_for
from .layout import Geometry
from .space import all_states, unbounded_species

FIRST_STAGE = 128
MOST_SWEEPS = 16_384
ESS_PER_CHAIN = 12  # warm-up ends once its last stage alone is worth this many draws
SURVEYS = 32
MOST_EPOCHS = 2**24


class PathGibbs(AbstractSampler):
    """Alternates a path given the rates with the rates given the path, as Perez and Kypraios do.

    `kernel` is `IntegratedRates()`, `CompensatingTimes()`, `PoissonCounts()` or `RaoTeh()`. `scheme` confines
    the filter to a narrow box; without one it covers the whole state space. `warm_up_sweeps` fixes the
    length of warm-up, which otherwise goes on until the chains have mixed.
    """

    kernel: AbstractPathKernel
    scheme: AbstractScheme | None
    warm_up_sweeps: int | None = eqx.field(static=True)

    def __init__(
        self,
        kernel: AbstractPathKernel | None = None,
        scheme: AbstractScheme | None = None,
        *,
        warm_up_sweeps: int | None = None,
    ):
        if not isinstance(kernel, AbstractPathKernel | None) or not isinstance(scheme, AbstractScheme | None):
            raise InputError(
                "Give a kernel and a scheme as instances: PathGibbs(IntegratedRates(), Bridges())."
            )
        self.kernel, self.scheme = kernel or IntegratedRates(), scheme
        self.warm_up_sweeps = (
            warm_up_sweeps if warm_up_sweeps is None else whole_number("warm_up_sweeps", warm_up_sweeps, 8)
        )

    def check(self, problem: Problem) -> None:
        self.kernel.check(problem.target)
        if self.scheme is not None:
            self.scheme.check(problem)
        elif names := unbounded_species(problem.target):
            raise InputError(
                f"{', '.join(names)} can grow without bound, so no filter can cover the whole state space. "
                "Give a scheme, such as Bridges(), or a capacity."
            )

    def warm_up(self, problem: Problem, start: State, key: PRNGKeyArray, chains: int) -> Routine[Tuned]:
        target, geometry = problem.target, Geometry(problem.target)
        parameters, axes = target.space.constrain(jnp.asarray(start.position)), geometry.lattice.rank
        scheme = self.scheme and self.scheme.prepared(problem, parameters, axes)
        block_room = None
        if scheme is not None:
            lag = whole_number("The scheme's lag", scheme.lag, 1)
            block_room = bucket(2 * lag) if scheme.side_by_side else None
        scales = np.full(target.space.size, 0.5)
        kernel = GibbsKernel(target, self.kernel.prepared(target), None, geometry, scales, 0, block_room)
        _check_ceiling(kernel, start)
        keys = (jax.random.fold_in(key, stage) for stage in range(100))
        states = replicated(start, chains)

        # The starting path is smoother than a real one, so the first windows allow for Poisson noise.
        kernel, states, squares = _sized(kernel, scheme, np.ones(axes), states, next(keys))
        noise = np.sqrt(np.max(start.path.count)) / 4
        kernel, states, _ = _sized(
            kernel, scheme, np.maximum(np.sqrt(squares), max(noise, 1)), states, next(keys), True
        )
        budget = self.warm_up_sweeps or MOST_SWEEPS
        trace = yield Advance(kernel, states, next(keys), sweeps := min(FIRST_STAGE, budget // 2))
        spread = np.maximum(np.sqrt(trace.tuning[:, sweeps // 2 :].mean(axis=(0, 1))), 1)
        kernel, states, _ = _sized(trace.kernel, scheme, spread, trace.states, next(keys))
        done = sweeps
        while True:
            sds = trace.positions[:, sweeps // 2 :].std(axis=(0, 1))
            kernel = with_fields(kernel, scales=np.where(sds > 0, sds, kernel.scales / 10))
            sweeps = min(max(2 * sweeps, FIRST_STAGE), budget - done)
            trace = yield Advance(kernel, states, next(keys), sweeps)
            kernel, states, done = trace.kernel, trace.states, done + sweeps
            mixed = not target.space.size or least_ess(trace.positions) >= ESS_PER_CHAIN * chains
            if done >= budget or (mixed and self.warm_up_sweeps is None):
                break
        if trace.outside.mean() > 0.5:
            raise SamplingError(
                "The filter loses the path to underflow in most sweeps, so the chains are stuck. Give a larger psi, "
                "or a scheme with narrower boxes, such as Bridges()."
            )
        return Tuned(kernel, states, self._description(), trace.positions if target.space.size else None)

    def _description(self) -> str:
        scheme = "on the whole state space" if self.scheme is None else f"with {type(self.scheme).__name__}"
        return f"PathGibbs: {type(self.kernel).__name__} {scheme}"


@eqx.filter_jit
def _survey(kernel: GibbsKernel, key: PRNGKeyArray, state: State) -> Any:
    return kernel.survey(key, state)


def _sized(
    kernel: Any,
    scheme: AbstractScheme | None,
    spread: np.ndarray,
    states: State,
    key: PRNGKeyArray,
    anew: bool = False,
) -> tuple[GibbsKernel, State, np.ndarray]:
    """The kernel with its scheme scaled, and buffers that fit. Each change of size costs a compilation."""
    kernel = with_fields(kernel, scheme=scheme and scheme.scaled(spread))
    sizeless, chains = with_fields(kernel, cells=0, block_room=None), len(states.sweep)
    capacity = max(states.path.capacity, bucket(3 * np.max(states.path.count) + 32))
    while True:
        # The capacity is kept where it serves: the starting path's would overflow at once.
        capacity = states.path.capacity if kernel.cells else capacity
        states = eqx.tree_at(lambda state: state.path, states, states.path.resized(capacity))
        surveys = [
            _survey(sizeless, k, take(states, i % chains))
            for i, k in enumerate(jax.random.split(key, SURVEYS))
        ]
        epochs, cells, squares = (np.array(column) for column in zip(*surveys, strict=True))
        if 1.25 * epochs.max() <= capacity or kernel.cells:
            break
        if (capacity := capacity * (4 if epochs.max() > capacity else 2)) > MOST_EPOCHS:
            raise SamplingError(
                f"A sweep would need over {MOST_EPOCHS:,} epochs; give a smaller psi or dominating rate."
            )
    whole = float(np.prod(np.diff(kernel.geometry.extent.ever, axis=0) + 1))
    wanted = room_for(min(1.2 * np.nan_to_num(cells, nan=1.0).max(), whole, 2**30))
    keep = not anew and min(cells.max(), whole) <= kernel.cells <= max(1.4 * wanted, 128)
    return kernel if keep else with_fields(kernel, cells=wanted), states, squares.mean(axis=0)


def _check_ceiling(kernel: GibbsKernel, start: State) -> None:
    """A user's Ω is tried on every state, or on the starting path's if there are too many. Sweeps check it too."""
    target, path = kernel.target, take(start.path, 0)
    values = target.space.of_group(target.space.constrain(jnp.asarray(start.position)), 0)
    if (omega := kernel.kernel.given_ceiling(values)) is None:
        return
    states = all_states(target)
    states = path.visited(target.model.changes) if states is None else states
    rates = Intensities(
        target.model, values, kernel.kernel.candidate_rate(target.model, values, path.start, path.end)
    )

    def largest(t: Any) -> Any:
        leaving, psi = rates.at(rates.clock(t), t, list(jnp.asarray(states).T))
        return jnp.nanmax(leaving + jnp.maximum(psi, 0))

    needed = float(
        jax.lax.map(largest, jnp.linspace(path.start, path.end, 65 if rates.time_varying else 1)).max()
    )
    if not 0 < needed <= float(omega) * ROUNDING:
        raise InputError(
            f"The dominating rate is {float(omega):.4g}, but at the starting parameters it must be at least "
            f"{needed:.4g}. Give a larger one that grows with the parameters, or leave it out to have one derived."
        )
