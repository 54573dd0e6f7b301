"""Functions that the filter calls on every cell. XLA's own call the C library, one number at a time."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float

FAR_TAIL = 30.0  # beyond about 37 the normal tail underflows


def log(x: Float[Array, "..."]) -> Float[Array, "..."]:
    """For finite x from 0, to rounding, in arithmetic that vectorises."""
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - np.sqrt(0.5).view(np.int64)) >> 52
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << 52), jnp.float64)
    s, series = (mantissa - 1) / (mantissa + 1), 0.0
    for odd in range(21, 0, -2):
        series = series * (s * s) + 2 / odd
    return jnp.where(x > 0, exponent.astype(jnp.int32) * np.log(2) + s * series, x - jnp.inf)


def log_ndtr(z: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log of the normal distribution function, with a small absolute error however far out z is."""
    far, inverse = z < -FAR_TAIL, 1 / jnp.minimum(z, -1.0)
    w = inverse * inverse
    tail = -inverse / np.sqrt(2 * np.pi) * (1 - w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w * (1 - 9 * w)))))
    return log(jnp.where(far, tail, jax.lax.erfc(-z * np.sqrt(0.5)) / 2)) - jnp.where(far, z * z / 2, 0.0)


def normal_above(least: Float[Array, "..."], uniform: Float[Array, "..."]) -> Float[Array, "..."]:
    """The point that leaves beyond it a share `uniform` of the standard normal's tail above `least`."""
    far = jnp.maximum(least, FAR_TAIL)
    tail = far
    for _ in range(3):  # the tail is exp(-z²/2 - 1/z²) / z, up to a constant and terms in z^-4
        tail = jnp.sqrt(far**2 - 2 * log(uniform * tail / far) - 2 / tail**2 + 2 / far**2)
    return jnp.where(least < FAR_TAIL, -ndtri(uniform * ndtr(-least)), tail)
