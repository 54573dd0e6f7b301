"""Maximum likelihood and the posterior mode, with standard errors from the curvature."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from ..distributions import log_prob
from ..errors import InputError, SamplingError, SamplingWarning
from ..given import starting_position
from ..model.formula import Values
from ..optimise import Minimum, Vector, minimise
from ..parameters import START, ParameterSpace
from ..problem import Problem
from .prepared import MAX_MEMORY, TOLERANCE, Likelihood, plan_for

SEARCHES = 6


class Estimate(NamedTuple):
    """`covariance` is the inverse of the observed information. Pooled values are labelled `name[group]`."""

    parameters: dict[str, Any]
    standard_errors: dict[str, Any]
    covariance: pd.DataFrame
    log_likelihood: float


def maximum_likelihood(
    problem: Problem,
    parameters: Values | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_memory: float = MAX_MEMORY,
) -> Estimate:
    """The maximum nearest `parameters`, which are by default rough values from the data.

    Priors only set each parameter's range. An unknown start is integrated out.
    """
    if pooled := problem.target.space.pooled_names:
        raise InputError(
            f"{pooled[0]} is pooled, and the likelihood says nothing of its population; use "
            "maximum_a_posteriori or sample."
        )
    return _estimate(problem, parameters, False, tolerance, max_memory)


def maximum_a_posteriori(
    problem: Problem,
    parameters: Values | None = None,
    *,
    tolerance: float = TOLERANCE,
    max_memory: float = MAX_MEMORY,
) -> Estimate:
    """As `maximum_likelihood`, for the mode of the posterior density of the parameters on their own scale."""
    return _estimate(problem, parameters, True, tolerance, max_memory)


class _Chart(eqx.Module):
    """Coordinates for the search: the unconstrained position less the start, each entry of order one."""

    space: ParameterSpace
    origin: Float[Array, " size"]
    directions: Float[Array, "free size"]

    def parameters(self, x: Any) -> dict[str, Array]:
        values = self.space.constrain(self.origin + x @ self.directions)
        return {name: values[name] for name in (*self.space.names, *self.space.pooled_names) if name != START}

    def flat(self, x: Any) -> Float[Array, " free"]:
        return jnp.concatenate([jnp.ravel(value) for value in self.parameters(x).values()])


def _chart(problem: Problem, parameters: Values | None) -> _Chart:
    space = problem.target.space
    names = np.array([*space.names, *space.pooled_names * space.groups])
    if not (names != START).any():
        raise InputError("Every parameter is fixed, so there is nothing to estimate; give one a prior.")
    origin = starting_position(problem, parameters)
    values = space.constrain(jnp.asarray(origin))
    scales = np.ones(len(names))
    for name in set(names) - {START}:
        prior: Any = space.prior(name, values)
        if prior.is_discrete:
            raise InputError(f"{name} is discrete, so it has no gradient; fix it at a number, or use sample.")
        if not hasattr(prior.support, "lower_bound") and not hasattr(prior.support, "upper_bound"):
            spread = np.abs(np.diff(prior.sample(jax.random.key(0), (64,)))).mean()
            scales[names == name] = max(np.abs(values[name]).max(), min(spread, 1.0))
    return _Chart(space, jnp.asarray(origin), jnp.asarray(np.diag(scales)[names != START]))


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def _objective(x: Array, chart: _Chart, likelihood: Likelihood, with_prior: Any) -> tuple[Array, Array]:
    parameters = chart.parameters(x)
    everything = {**chart.space.fixed, **parameters}
    priors = (log_prob(chart.space.prior(name, everything), at).sum() for name, at in parameters.items())  # type: ignore
    value = likelihood(parameters)
    return -value - jnp.where(with_prior, sum(priors), 0.0), value


def _estimate(
    problem: Problem, parameters: Values | None, with_prior: bool, tolerance: float, max_memory: float
) -> Estimate:
    chart = _chart(problem, parameters)
    x = np.zeros(len(chart.directions))
    plan, points = plan_for(problem, [chart.parameters(x)], tolerance, max_memory)

    def prepared(x: Vector) -> tuple[Callable[[Vector], tuple[Any, Any]], float]:
        slabs, (value,) = plan.settle([{**points[0], **chart.parameters(x)}])
        likelihood = Likelihood(problem.target, slabs, tolerance, plan.exact)

        def objective(x: Vector) -> tuple[Any, Any]:
            (value, _), gradient = _objective(jnp.asarray(x), chart, likelihood, np.array(with_prior))
            return value, gradient

        return objective, value

    objective, value = prepared(x)
    # The boxes follow the search, until new ones no longer change the value at its end.
    for _ in range(SEARCHES):
        best = minimise(objective, x, tolerance=1e-8, steps=200)
        if best.value == np.inf:
            raise SamplingError("The likelihood is zero at the starting values; pass others as `parameters`.")
        x, (objective, value) = best.position, prepared(best.position)
        again = Minimum(x, *jax.device_get(objective(x)))
        if abs(again.value - best.value) < 10 * tolerance and np.abs(again.gradient).max() < 0.1:
            break
    covariance = _covariance(objective, again, chart, _labels(problem))  # type: ignore
    values = {name: np.asarray(estimate) for name, estimate in chart.parameters(x).items()}
    errors = np.split(np.sqrt(np.diag(covariance)), np.cumsum([value.size for value in values.values()]))
    return Estimate(
        {name: values[name][()] for name in values},
        {name: error.reshape(values[name].shape)[()] for name, error in zip(values, errors, strict=False)},
        covariance,
        value,
    )


def _labels(problem: Problem) -> list[str]:
    space = problem.target.space
    pooled = [f"{name}[{group}]" for name in space.pooled_names for group in problem.groups or (0,)]
    return [*(name for name in space.names if name != START), *pooled]


def _covariance(objective: Callable[..., Any], at: Minimum, chart: _Chart, labels: list[str]) -> pd.DataFrame:
    """By central differences of the gradient. NaN, with a warning, unless this is a proper maximum."""
    x, step = at.position, 1e-3
    slopes = [objective(x + step * unit)[1] - objective(x - step * unit)[1] for unit in np.eye(len(x))]
    hessian = np.array(slopes) / (2 * step)
    curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
    jacobian = np.asarray(jax.jacfwd(chart.flat)(jnp.asarray(x)))
    # Towards the edge of a range the curvature fades with the slope, and Newton's step stays long.
    doubtful = (curvatures < 1e-4 + 1e-9 * curvatures.max()) | (
        np.abs(at.gradient @ axes) > 0.02 * curvatures
    )
    if not doubtful.any():
        return pd.DataFrame(
            jacobian @ (axes / curvatures) @ axes.T @ jacobian.T, pd.Index(labels), pd.Index(labels)
        )
    involved = (jacobian != 0) @ (np.abs(axes[:, doubtful]).max(axis=1) > 0.3)
    names = ", ".join(np.array(labels)[involved]) or "the parameters"
    warnings.warn(
        f"There is no clear maximum in {names}: it lies at the edge of a range, the data do not determine "
        "it, or the search stopped short. Standard errors are NaN. Fix a parameter, start elsewhere, or "
        "use sample.",
        SamplingWarning,
        stacklevel=4,
    )
    return pd.DataFrame(np.nan, pd.Index(labels), pd.Index(labels))
