"""Proposals for parameters: a heavy-tailed independent draw, mixed with a random walk."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..paths import streams

DEGREES_OF_FREEDOM = 6


class Proposal(eqx.Module):
    """A Student t around `mean`, with probability `independent`; otherwise a normal step of size `step`.

    The random walk is there so that a poor fit cannot trap the chain.
    """

    mean: Float[Array | np.ndarray, " size"]
    root: Float[Array | np.ndarray, "size size"]  # of the covariance
    inverse_root: Float[Array | np.ndarray, "size size"]
    step: Float[Array | np.ndarray, ""]
    independent: Float[Array | np.ndarray, ""]

    def __init__(
        self, mean: np.ndarray, covariance: np.ndarray, step: float | None = None, independent: float = 0.0
    ):
        self.mean = np.asarray(mean, float)
        self.root = np.linalg.cholesky(covariance)
        self.inverse_root = np.linalg.inv(self.root)
        self.step = np.asarray(2.38 / np.sqrt(max(len(mean), 1)) if step is None else step, float)
        self.independent = np.asarray(independent, float)

    def draw(
        self, seed: streams.Seed, position: Float[Array, " size"], chance: ArrayLike | None = None
    ) -> tuple[Float[Array, " size"], Float[Array, ""], Bool[Array, ""]]:
        """A new position, the log ratio of the backward to the forward density, and if it was independent.

        `chance` overrides `independent`.
        """
        size = len(self.mean)
        if not size:
            return position, jnp.zeros(()), jnp.array(False)
        normals = streams.normal(streams.branch(seed, 0), jnp.arange(size + DEGREES_OF_FREEDOM))
        direction = (self.root * normals[:size]).sum(axis=1)
        fresh = jnp.add(self.mean, direction / jnp.sqrt(jnp.mean(normals[size:] ** 2)))
        independent = streams.uniform(seed, 1) < (self.independent if chance is None else chance)
        return (
            jnp.where(independent, fresh, position + self.step * direction),
            jnp.where(independent, self._log_density(position) - self._log_density(fresh), 0.0),
            independent,
        )

    def _log_density(self, position: Float[Array, " size"]) -> Float[Array, ""]:
        distance = jnp.sum((self.inverse_root * (position - self.mean)).sum(axis=1) ** 2)
        return -(DEGREES_OF_FREEDOM + len(self.mean)) / 2 * jnp.log1p(distance / DEGREES_OF_FREEDOM)


def covariance_of(
    positions: Float[np.ndarray, "... size"], fallback: Float[np.ndarray, "size size"]
) -> np.ndarray:
    """The sample covariance, shrunk towards `fallback` as far as there are few distinct positions."""
    size = positions.shape[-1]
    if not size:
        return fallback
    flat = positions.reshape(-1, size)
    moves = len(np.unique(flat, axis=0)) - 1
    weight = moves**2 / (moves**2 + (size + 2) ** 2)
    centred = flat - flat.mean(axis=0)
    return weight * centred.T @ centred / len(flat) + (1 - weight) * fallback
