"""Parameters, their priors, and the unconstrained vector on which samplers move them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Float
from numpyro.distributions import constraints, transforms

from .distributions import log_prob
from .model.formula import Formula, Values

START = "start"


class Pooled(eqx.Module):
    """A parameter with its own value in each group, drawn from a population distribution.

    `population` is text such as "LogNormal(mu, sigma)", or a function from `parameters` to a distribution.
    """

    population: Formula

    def __init__(self, population: str | Callable[[Values], dist.Distribution]):
        self.population = of_parameters(population)


class _OfParameters(eqx.Module):
    function: Callable[[Values], Any] = eqx.field(static=True)

    def __call__(self, t: Any, state: Values, parameters: Values) -> Any:
        return self.function(parameters)


def of_parameters(source: str | Callable[[Values], Any]) -> Formula:
    return Formula(source if isinstance(source, str) else _OfParameters(source))


class ParameterSpace(eqx.Module):
    """A position holds one unconstrained number for each of `names`, then `pooled_names` group by group.

    The start time is the parameter "start", fixed or free. A free start lies before `latest_start`; its
    prior is None when it is flat.
    """

    priors: dict[str, dist.Distribution | None]
    pooled: dict[str, Pooled]
    fixed: dict[str, Float[Array, ""]]
    latest_start: Float[Array, ""]
    names: tuple[str, ...] = eqx.field(static=True)
    pooled_names: tuple[str, ...] = eqx.field(static=True)
    groups: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return len(self.names) + self.groups * len(self.pooled_names)

    def split(
        self, position: Float[Array, " size"]
    ) -> tuple[Float[Array, " shared"], Float[Array, "group pooled"]]:
        shared = len(self.names)
        return position[:shared], position[shared:].reshape(self.groups, len(self.pooled_names))

    def constrain(self, position: Float[Array, " size"]) -> dict[str, Array]:
        """Every parameter by name, fixed ones too. A pooled one has a value for each group."""
        return self._walk(position)[0]

    def log_prior(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        """The prior density of a position, Jacobian included."""
        _, shared, by_group = self._walk(position)
        return shared + by_group.sum()

    def log_prior_by_group(self, position: Float[Array, " size"]) -> Float[Array, " group"]:
        """The part of `log_prior` that belongs to each group's pooled values."""
        return self._walk(position)[2]

    def unconstrain(self, parameters: Values) -> Float[Array, " size"]:
        values = {**self.fixed, **{name: jnp.asarray(value, float) for name, value in parameters.items()}}
        shared = [self.transform(name, values).inv(values[name]) for name in self.names]
        pooled = [
            jnp.broadcast_to(self.transform(name, values).inv(values[name]), self.groups)
            for name in self.pooled_names
        ]
        return jnp.concatenate([jnp.array(shared, float), jnp.array(pooled, float).T.ravel()])

    def of_group(self, parameters: Values, group: Any) -> dict[str, Array]:
        return {name: value[group] if name in self.pooled else value for name, value in parameters.items()}

    def prior(self, name: str, parameters: Values) -> dist.Distribution | None:
        return self.pooled[name].population(0.0, {}, parameters) if name in self.pooled else self.priors[name]

    def transform(self, name: str, parameters: Values) -> Any:
        """The map from the real line to a parameter's values."""
        prior = self.prior(name, parameters)
        support: Any = constraints.real if prior is None else prior.support
        if name == START:
            latest = jnp.minimum(self.latest_start, getattr(support, "upper_bound", jnp.inf))
            earliest = getattr(support, "lower_bound", None)
            support = (
                constraints.less_than(latest) if earliest is None else constraints.interval(earliest, latest)
            )
        return transforms.IdentityTransform() if support.is_discrete else transforms.biject_to(support)

    def _walk(self, position: Float[Array, " size"]) -> tuple[dict[str, Array], Array, Array]:
        shared, by_group = self.split(position)
        values = dict(self.fixed)

        def visit(name: str, free: Array) -> Array:
            prior, transform = self.prior(name, values), self.transform(name, values)
            value = transform(free)
            # A discrete value is the rounding of a continuous one, with a density that is a staircase.
            values[name] = jnp.round(value) if prior is not None and prior.is_discrete else value
            density = 0.0 if prior is None else log_prob(prior, values[name])
            return density + transform.log_abs_det_jacobian(free, value)

        shared_density = sum((visit(name, shared[i]) for i, name in enumerate(self.names)), jnp.zeros(()))
        group_density = sum(
            (visit(name, by_group[:, i]) for i, name in enumerate(self.pooled_names)), jnp.zeros(self.groups)
        )
        return values, shared_density, group_density
