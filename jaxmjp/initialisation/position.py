"""From values of the parameters that a user gives to positions."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.errors import InputError
from ..model.distributions import log_prob
from ..model.formula import Values
from ..problem.parameter_values import read_parameters
from ..problem.parameters import ParameterSpace


def position_of(
    space: ParameterSpace, parameters: Values, otherwise: Float[np.ndarray, " size"] | None = None
) -> Float[np.ndarray, " size"]:
    """The entries of parameters that are left out are those of `otherwise`, or NaN."""
    free = (*space.names, *space.pooled_names)
    given = read_parameters(space, parameters, optional=free)
    named, fill = np.array([name in given for name in space.entries], bool), np.zeros(space.size)
    fill = fill if otherwise is None else otherwise
    if named.any():
        values = {**space.constrain(jnp.asarray(fill)), **given}
        fill = np.where(named, space.unconstrain(values), fill)
        for name, entry in zip(space.entries, fill, strict=True):
            prior, fits = space.prior(name, values), True
            if prior is not None and prior.is_discrete:
                fits = np.isfinite(np.asarray(log_prob(prior, values[name]))).all()
            if name in given and not (np.isfinite(entry) and fits):
                raise InputError(
                    f"{name} = {given[name]} is not inside the range of its prior; start it elsewhere."
                )
    return np.where(named | (otherwise is not None), fill, np.nan)
