"""The tracked quantities that matter: a species that no rate or observation reads needs no axis."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..problem.target import Target


class Axes:
    """`indices` are their places in the tracked state."""

    def __init__(self, target: Target):
        self.tracked = target.changes.shape[1]
        self.indices = np.array(sorted(_read(target)) or [0])
        self.changes: Float[np.ndarray, "reaction axis"] = target.changes[:, self.indices].astype(float)
        self.random = np.searchsorted(self.indices, np.array(target.random_species, int))
        names = [*target.model.species, *[None] * len(target.counters)]
        self._capacities = [target.model.capacity.get(names[index], np.inf) for index in self.indices]

    def __len__(self) -> int:
        return len(self.indices)

    @property
    def capacities(self) -> Float[Array, " axis"]:
        return jnp.array(self._capacities, float)

    def as_tracked(self, state: Sequence[Any] | Array) -> list[Any]:
        """A count for each tracked quantity, with zeros for those that nothing reads."""
        counts = {int(index): state[axis] for axis, index in enumerate(self.indices)}
        zero = jnp.zeros(jnp.shape(counts[int(self.indices[0])]))
        return [counts.get(index, zero) for index in range(self.tracked)]


def _read(target: Target) -> set[int]:
    model, species = target.model, target.model.species
    names = {*model.capacity, *(name for reaction in model.reactions for name, _ in reaction.reactants)}
    names.update(*(use.state for use in model.usage))
    marks = [seen.mark_distribution for seen in target.reporting if seen and seen.mark_distribution]
    names.update(*(formula.usage(species).state for formula in (*target.chance_formulas, *marks)))
    if any(reaction.bound for reaction in model.reactions):  # a bound may read anything
        names.update(species)
    indices = {*target.random_species, *map(species.index, names)}
    for column in target.columns:
        reads = dict(column.reads)
        indices.update(reads[name] for name in column.formula.usage(tuple(reads)).state)
    return indices
