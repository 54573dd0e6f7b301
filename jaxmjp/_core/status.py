"""What can go wrong in a step."""

import enum
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int


class Status(enum.IntFlag):
    """Why a step left its state as it was. `Info.status` is a union of these."""

    EPOCH_OVERFLOW = 1  # the path buffer is too short; the driver grows it and runs the step again
    BOX_OVERFLOW = 2  # a buffer of the kernel is too small; the driver asks for `grown()` and runs it again
    INVALID = 4  # a negative or NaN rate or weight, or a broken bound, under the current parameters
    INVALID_PROPOSAL = 8  # the same under proposed parameters, which were rejected
    CAPPED = 16  # the rates neared the tube's cap on epochs, or a particle passed its cap on steps
    REPLAY_MISMATCH = 32  # an accepted particle went another way when its path was simulated again


def flag(status: enum.IntFlag, condition: Any) -> Int[Array, ""]:
    return jnp.where(jnp.any(condition), jnp.int32(status), jnp.int32(0))
