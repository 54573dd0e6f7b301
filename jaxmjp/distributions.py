"""NumPyro distributions made safe to pass through `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, ArrayLike, Float

from .model.network import as_leaf


def log_prob(distribution: dist.Distribution, value: ArrayLike) -> Float[Array, "..."]:
    """Minus infinity outside the support, which a traced distribution no longer checks."""
    value = jnp.asarray(value)
    indexed = isinstance(distribution, dist.CategoricalProbs | dist.CategoricalLogits)
    density = jnp.asarray(distribution.log_prob(value.astype(int) if indexed else value))
    if isinstance(distribution, dist.GammaPoisson):
        # With mean zero NumPyro gives NaN, where all the mass is at zero.
        density = jnp.where(distribution.mean == 0, jnp.where(value == 0, 0.0, -jnp.inf), density)
    support: Any = distribution.support
    return jnp.where(support(value), density, -jnp.inf)


def with_array_leaves(distribution: dist.Distribution) -> dist.Distribution:
    """Python numbers would be static, so that each new value would compile again."""
    return jax.tree.map(lambda leaf: as_leaf(leaf) if isinstance(leaf, int | float) else leaf, distribution)
