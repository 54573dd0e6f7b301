"""What a posterior carries so that its run can go on.

The kernel is not stored. Warm-up is deterministic, so it runs again and rebuilds the same one; that keeps
the format free of any sampler's internals.
"""

import hashlib
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from ..paths.path import Path
from ..samplers.base import AbstractSampler, State

PATH_FIELDS = ("start", "end", "initial", "times", "reactions", "seen", "count")


def resume_arrays(
    key: PRNGKeyArray, sampler: AbstractSampler, states: State, keep_every: int
) -> dict[str, np.ndarray]:
    path = states.path.resized(max(int(np.max(states.path.count)), 1))
    return {
        "key": np.asarray(jax.random.key_data(key)),
        "sampler": sampler_digest(sampler),
        "keep_every": np.asarray(keep_every),
        "capacity": np.asarray(states.path.capacity),
        "position": np.asarray(states.position),
        "sweep": np.asarray(states.sweep),
        **{f"path_{name}": np.asarray(getattr(path, name)) for name in PATH_FIELDS},
        **{f"cache_{i}": np.asarray(leaf) for i, leaf in enumerate(jax.tree.leaves(states.cache))},
    }


def restored_states(arrays: dict[str, Any], warmed_up: State) -> State:
    """The stored chains; or `warmed_up`, if another release has since changed what the kernel carries."""
    leaves, structure = jax.tree.flatten(warmed_up.cache)
    cache = [arrays[f"cache_{i}"] for i in range(sum(name.startswith("cache_") for name in arrays))]
    if [np.shape(leaf) for leaf in leaves] != [leaf.shape for leaf in cache]:
        return eqx.tree_at(lambda state: state.sweep, warmed_up, np.maximum(warmed_up.sweep, arrays["sweep"]))
    path = Path(**{name: arrays[f"path_{name}"] for name in PATH_FIELDS})
    return State(
        arrays["position"], path.resized(int(arrays["capacity"])), arrays["sweep"], structure.unflatten(cache)
    )


def sampler_digest(sampler: AbstractSampler) -> np.ndarray:
    """Of the class alone, so that a later release may add settings."""
    return np.frombuffer(hashlib.sha256(type(sampler).__name__.encode()).digest(), np.uint8)
