"""The cap on a move's epochs, which spares it the cost of a wild proposal.

Only the slow update given the path crosses it. So it must lie beyond the posterior, or the user must be told.
The functions take NumPy or JAX arrays.
"""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from ..._core.status import Status

# The cap is a multiple of the usual epochs, its *headroom*, plus what a nearly empty path needs.
LEAST_HEADROOM, MOST_HEADROOM, SPARE_EPOCHS = 2.5, 25.0, 50
REACH = 4.0  # sds of the log of the epochs, from the usual ones to those that are near the cap
# Chains press on the cap if they pass this part of it in over this share of draws. To lose so much of a tail
# would shift a mean by about a hundredth of its sd.
NEAR, MOST_NEAR = 0.8, 0.002


def headroom_at(spread: Float[Array | np.ndarray, "..."]) -> Any:
    """For this sd of the log of the epochs."""
    xp = spread.__array_namespace__()
    return xp.clip(xp.exp(REACH * spread) / NEAR, LEAST_HEADROOM, MOST_HEADROOM)


def headroom_for(needed: Float[Array | np.ndarray, "..."]) -> Any:
    """From the epochs under the current parameters, NaN where unknown. Only their upward spread counts."""
    xp = needed.__array_namespace__()
    logs = xp.log(needed + SPARE_EPOCHS / LEAST_HEADROOM)
    spread = xp.sqrt(2 * xp.nanmean(xp.maximum(logs - xp.nanmedian(logs), 0) ** 2))
    return headroom_at(xp.asarray(spread))  # a scalar of NumPy 2.0 has no namespace


def cap_at(epochs: Any, headroom: Any) -> Any:
    return headroom * epochs + SPARE_EPOCHS


def share_near(status: Int[Array | np.ndarray, "chain draw"]) -> Any:
    return (status & int(Status.CAPPED) > 0).mean()
