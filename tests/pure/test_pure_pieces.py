"""The climb and the diagnostics of a pure fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxmjp.pure import mixing
from jaxmjp.pure.climbing import highest_peak
from jaxmjp.results import diagnostics

COVARIANCE = np.array([[0.04, 0.0057], [0.0057, 0.0009]])  # a correlation of 0.95


@jax.jit
def climbed(starts, second_height):
    """A narrow normal peak at (1, 2), and a wide one at (-3, -3). Nothing is possible past 5."""

    def density(position, footing, far):
        offset = position - np.array([1.0, 2.0])
        first = -offset @ np.linalg.inv(COVARIANCE) @ offset / 2
        both = jnp.logaddexp(first, second_height - 20 * ((position + 3) ** 2).sum())
        return jnp.where(position.max() < 5, both, jnp.nan), footing

    return highest_peak(density, starts, jnp.ones(2), None)


def test_the_climb_finds_the_peak_its_curvature_and_any_rival():
    starts = np.array([[6.0, 0.0], [-3.5, -2.5], [3.0, 2.4]])
    peak, tops = climbed(starts, -20.0)
    assert peak.distance(np.array([1.0, 2.0])) < 0.25 and np.abs(tops - peak.position).max() == 0
    np.testing.assert_allclose(peak.covariance, COVARIANCE, rtol=1e-6)
    np.testing.assert_allclose(climbed(starts, -2.0)[1][1], -3, atol=0.05)
    assert climbed(starts + 10, -2.0)[0].log_density == -np.inf


def test_the_diagnostics_are_those_of_the_summary():
    rng, compiled = np.random.default_rng(0), jax.jit(mixing.mixing_of)
    noise = rng.normal(size=(3, 101))
    for draws in (noise, noise.cumsum(axis=1), noise.round(), np.diff(noise, prepend=0), 0 * noise):
        assert list(compiled(draws)) == pytest.approx(list(diagnostics.mixing_of(draws)), 1e-9, nan_ok=True)


def test_a_long_stay_is_noticed():
    positions, is_stuck = np.random.default_rng(0).normal(size=(2, 500, 1)), jax.jit(mixing.is_stuck)
    positions[1, 100:130] = 0
    assert not is_stuck(positions)
    positions[1, 100:160] = 0
    assert is_stuck(positions)
