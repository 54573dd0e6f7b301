"""The mean-field ODE, derived from the reactions."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float

from ..errors import InputError, SamplingError, suggestion
from ..model.formula import Values
from ..model.network import Model, as_leaf
from ..solvers import load_diffrax

MAX_STEPS = 4096

Curve = Callable[[Float[Array, " time"]], Float[Array, "time tracked"]]


def mean_field(
    model: Model, parameters: Values, initial: Mapping[str, ArrayLike], times: Any, start: ArrayLike = 0.0
) -> dict[str, Float[Array, " time"]]:
    """Each species at `times`, by the ODE whose drift is the sum of each reaction's change times its rate.

    It has reverse-mode gradients with respect to every argument, array leaves of the model included.
    A failed solve is an error, or NaN under `jit`, `vmap` and `grad`.
    """
    for role, given, needed in (
        ("parameter", parameters, model.parameter_names),
        ("initial count", initial, model.species),
    ):
        for name in needed:
            if name not in given:
                raise InputError(f"The {role} {name!r} has no value; give it one. {suggestion(name, given)}")
    times, start = as_leaf(times), as_leaf(start)
    if not isinstance(valid := jnp.all(jnp.isfinite(times) & (times >= start)), Tracer) and not valid:
        raise InputError("The times must be finite, and not before the start; set `start` earlier.")
    values = {name: as_leaf(parameters[name]) for name in model.parameter_names}
    counts = jnp.stack([as_leaf(initial[name]) for name in model.species])
    states = _states(model, values, counts, times.ravel(), start)
    if not isinstance(states, Tracer) and not np.isfinite(states).all():
        raise SamplingError(
            f"The mean field could not be solved in {MAX_STEPS} steps: it explodes, is stiff, or has a "
            "negative or NaN rate. Check the parameters, or ask for a shorter span of time."
        )
    return {name: states[:, i].reshape(times.shape) for i, name in enumerate(model.species)}


@eqx.filter_jit
def _states(model: Model, parameters: Values, initial: Array, times: Array, start: Array) -> Array:
    return solve(model, model.changes, parameters, initial, start, jnp.max(times, initial=start), 1e-8)(times)


def relaxed_rates(model: Model, t: ArrayLike, state: Array, parameters: Values) -> Float[Array, " reaction"]:
    """Rates at real counts. Each falls to zero in a straight line over the last unit in which it can fire."""
    rates = []
    for reaction in range(len(model.reactions)):
        held, share = [], 1.0
        for count, (least, most) in zip(state, model.firing_range(reaction), strict=False):
            inside = jnp.where(count < least, least, count)
            inside = inside if most is None else jnp.where(count > most, most, inside)
            gap = jnp.where(count < inside, inside - count, count - inside)
            held.append(inside)
            share *= jnp.where(gap > 1, 0.0, 1 - gap) if least or most is not None else 1.0
        rate = model.rate(reaction, t, held, parameters)
        rates.append(share * jnp.where(rate < 0, jnp.nan, rate))
    return jnp.stack(rates)


def solve(
    model: Model, changes: np.ndarray, parameters: Values, initial: Array, start: Any, end: Any, rtol: float
) -> Curve:
    """The solution as a function of times: constant outside `start` to `end`, NaN if the solve failed."""

    def drift(t: Any, state: Array, _: None) -> Array:
        return (relaxed_rates(model, t, state, parameters)[:, None] * changes).sum(axis=0)

    diffrax = load_diffrax()
    stop = jnp.where(end > start, end, start + 1e-9 * (1 + jnp.abs(start)))
    # The longest step keeps the solver from striding over a short pulse in a rate.
    controller: Any = diffrax.PIDController(rtol, 1e-3 * rtol, dtmax=jax.lax.stop_gradient(stop - start) / 64)
    if model.covariates:
        breaks = jnp.concatenate([covariate.times for covariate in model.covariates.values()])
        controller = diffrax.ClipStepSizeController(controller, jump_ts=jax.lax.stop_gradient(breaks))
    steps = MAX_STEPS + sum(len(covariate.times) for covariate in model.covariates.values())
    solution: Any = diffrax.diffeqsolve(
        diffrax.ODETerm(drift),
        diffrax.Tsit5(),
        *(start, stop, None, initial),
        saveat=diffrax.SaveAt(dense=True),
        stepsize_controller=controller,
        max_steps=steps,
        throw=False,
    )
    spoiled = jnp.where(solution.result == diffrax.RESULTS.successful, 0.0, jnp.nan)

    def curve(times: Array) -> Array:
        inside = jnp.where(times < start, start, jnp.where(times > stop, stop, times))
        return jax.vmap(solution.evaluate)(inside) + spoiled

    return curve
