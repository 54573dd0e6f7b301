"""The arguments that every way to sample takes: their checks, and the rules for those left open."""

from numbers import Integral
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from .._core.errors import InputError, require_float64
from .automatic import AutomaticSampler
from .base import AbstractSampler

ESS_PER_DRAW = 0.2  # what thinning aims for by default
PATH_BYTES, BYTES_PER_EVENT = 2.5e8, 16  # the most that the kept paths of one fit may take


def checked_options(
    sampler: Any, chains: Any, draws: Any, thin: Any, target_ess: Any, paths: Any
) -> AbstractSampler:
    """The sampler, or the default one."""
    require_float64()
    for name, value, least in (("chains", chains, 1), ("draws", draws, 1), ("paths", paths, 0)):
        check_count(name, value, least)
    if thin is not None:
        check_count("thin", thin, 1)
    if target_ess is not None and not 0 < target_ess < np.inf:
        raise InputError(f"target_ess is {target_ess!r}; give a positive number, such as 400.")
    if not isinstance(sampler, AbstractSampler | None):
        raise InputError(
            f"{sampler!r} is not a sampler; pass an instance, such as TubeSampler(), or leave it out."
        )
    return sampler or AutomaticSampler()


def checked_key(key: Any) -> PRNGKeyArray:
    """A Threefry key, whose first n draws do not depend on how many are asked for."""
    if not jax.config.jax_threefry_partitionable:  # type: ignore[attr-defined]
        raise InputError("jaxmjp needs jax_threefry_partitionable, which is switched off; switch it back on.")
    try:
        data = jax.random.key_data(key)
        return (
            jax.random.wrap_key_data(data, impl="threefry2x32")
            if data.shape == (2,)
            else jax.random.key(jax.random.bits(key), impl="threefry2x32")
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"key must be one JAX key, such as jax.random.key(0), not {key!r}.") from error


def check_count(name: str, value: Any, least: int) -> None:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give a whole number from {least}.")
