"""Weekly rates under a random walk whose step is unknown, on data too weak to fix any one week."""

import functools

import jax
import numpy as np
import pytest
from cases import assert_mean
from scipy import stats

import jaxmjp as mjp
from jaxmjp.approximation.modes import find_modes

CASES = np.array([3, 5, 2, 6, 4, 9, 7, 12, 8, 13, 9, 6, 7, 3, 5, 2])
WEEKS = np.arange(len(CASES))
LOG_STEPS, LOG_LEVELS = np.linspace(-3.6, 0.8, 45), np.linspace(-1, 5, 601)

pytestmark = pytest.mark.slow


def problem():
    model = mjp.Model.parse(
        "arrival: -> X @ rate",
        covariates={"rate": mjp.Covariate(WEEKS, "level[week]")},
        indices={"week": len(WEEKS)},
    )
    return mjp.Problem(
        model,
        initial={"X": 0},
        parameters={"level[week]": "LogRandomWalk(2, 0.7, step)", "step": "LogNormal(-1.5, 0.6)"},
        observations=mjp.IncidenceObservations(WEEKS + 1, {"n": CASES}, {"n": "Binomial(arrival, 0.5)"}),
    )


@functools.cache
def exact():
    """The joint law of the log step and the last log level, by a forward pass on a grid."""
    table = []
    for log_step in LOG_STEPS:
        law = stats.norm.pdf(LOG_LEVELS, 2, 0.7) * stats.norm.pdf(log_step, -1.5, 0.6)
        walk = stats.norm.pdf(LOG_LEVELS[:, None], LOG_LEVELS, np.exp(log_step)) * 0.01
        for week, count in enumerate(CASES):
            law = (walk @ law if week else law) * stats.poisson.pmf(count, 0.5 * np.exp(LOG_LEVELS))
        table.append(law)
    return np.array(table) / np.sum(table)


def moments(values):
    mean = (exact() * values).sum()
    return mean, np.sqrt((exact() * (values - mean) ** 2).sum())


def test_the_mode_does_not_collapse_to_a_flat_walk():
    target = problem().target
    (mode,), entry = find_modes(target, 0).modes, target.space.names.index("step")
    mean, sd = moments(LOG_STEPS[:, None])
    assert abs(mode.peak.position[entry] - mean) < 0.4 * sd
    assert 0.75 < np.sqrt(mode.covariance[entry, entry]) / sd < 1.3


def test_the_default_sampler_finds_the_step_and_the_walk():
    posterior = mjp.sample(problem(), key=jax.random.key(0), progress=False)
    log_step, last = np.log(posterior.draws["step"]), np.log(posterior.draws["level"][..., -1])
    assert_mean(log_step, *moments(LOG_STEPS[:, None]), "the step", 400)
    assert_mean(log_step < -1.85, *moments(LOG_STEPS[:, None] < -1.85), "the funnel's neck", 300)
    assert_mean(last, *moments(LOG_LEVELS), "the last level", 400)
    assert_mean(last * log_step, *moments(LOG_LEVELS * LOG_STEPS[:, None]), "their product", 400)
