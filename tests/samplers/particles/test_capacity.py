"""Guided particles on a path that presses against a capacity."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, stats

import jaxmjp as mjp
from jaxmjp._core import streams
from jaxmjp.approximation.modes import find_modes
from jaxmjp.samplers.particles.plan import Plan

CAPACITY, BIRTH, DEATH, NOISE = 100, 1.0, 0.7, 4.0
TIMES, SEEN = np.arange(1.0, 9), [83.0, 104, 95, 103, 92, 101, 105, 96]


def exact_log_likelihood():
    counts = np.arange(CAPACITY + 1.0)
    generator = np.diag(BIRTH * counts[:-1], 1) + np.diag(DEATH * counts[1:], -1)
    step, mass = linalg.expm(generator - np.diag(generator.sum(axis=1))), 1.0 * (counts == 60)
    for value in SEEN:
        mass = mass @ step * stats.norm(counts, NOISE).pdf(value)
    return np.log(mass.sum())


def test_few_particles_and_the_guide_give_the_exact_likelihood():
    problem = mjp.Problem(
        mjp.models.birth_death(capacity=CAPACITY),
        initial={"X": 60},
        parameters={"lam": BIRTH, "mu": DEATH},
        observations=mjp.StateObservations(TIMES, {"X": SEEN}, {"X": f"Normal(X, {NOISE})"}),
    )

    @eqx.filter_jit
    def estimates(particles):
        guide, values = particles.guide(0, jnp.zeros(0)), particles.target.space.constrain(jnp.zeros(0))
        seeds = streams.branch(jnp.uint64(0), jnp.arange(400))
        found = jax.lax.map(
            lambda seed: particles.estimate(0, values, guide, seed, True).log_likelihood, seeds
        )
        return guide.log_likelihood, found

    guessed, found = estimates(Plan(find_modes(problem.target, 0)).filter(16, screens=True))
    ratios = np.exp(found - exact_log_likelihood())
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(len(ratios))
    assert np.var(found) < 0.5 and abs(guessed - exact_log_likelihood()) < 1
