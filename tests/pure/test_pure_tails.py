"""A long, bent ridge. One run that misses its far end looks sound, so many are held against a closed form."""

import jax
import numpy as np
import pytest
from scipy import special, stats
from stacks import one

import jaxmjp as mjp

GENE = """
on: Off -> On @ k_on * Off
off: On -> Off @ k_off * On
make: On -> On + M @ k_syn * On
decay: M -> 0 @ M
"""
CELLS = np.array([34, 10, 9, 9, 9, 8, 6, 4, 2, 1, 1])  # with 0, 1, 2, ... molecules
PRIOR_CENTRES = {"k_on": 0, "k_off": 1, "k_syn": 3}
RUNS = 80


def snapshot():
    counts = np.repeat(np.arange(len(CELLS)), CELLS)
    return mjp.Problem(
        mjp.Model.parse(GENE),
        initial={"Off": 1, "On": 0, "M": 0},
        parameters={name: f"LogNormal({centre}, 1)" for name, centre in PRIOR_CENTRES.items()},
        observations=mjp.StateObservations(0.0 * counts, {"M": counts}, group=np.arange(len(counts))),
        start="stationary",
    )


def exact_log_synthesis():
    """Its mean and sd, from the Poisson-beta law on a grid."""
    axes = np.linspace(-3.5, 3, 30), np.linspace(-4, 5, 40), np.linspace(0.3, 6.3, 60)
    logs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    (on, off, made), m = np.exp(logs).T[..., None], np.arange(len(CELLS))
    terms = m * np.log(made) - made + special.betaln(on + m, off) - special.betaln(on, off)
    terms += np.log(special.hyp1f1(off, on + off + m, made))
    weights = special.softmax(terms @ CELLS + stats.norm.logpdf(logs, list(PRIOR_CENTRES.values())).sum(1))
    mean = weights @ logs[:, 2]
    return mean, np.sqrt(weights @ (logs[:, 2] - mean) ** 2)


def pure_fits():
    plan = mjp.FitPlan([snapshot()], paths=0)
    fit, data = jax.jit(plan.sample), one(plan.stack([snapshot()]), 0)
    results = (fit(jax.random.key(seed), data) for seed in range(RUNS))
    return [plan.posterior(snapshot(), result) for result in results if result.status == 0]


def plain_fits():
    return [mjp.sample(snapshot(), key=jax.random.key(seed), paths=0, progress=False) for seed in range(RUNS)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxmjp.SamplingWarning")
@pytest.mark.parametrize("fits", [pure_fits, plain_fits])
def test_runs_reach_the_end_of_a_ridge_and_err_no_more_than_their_ess_allows(fits):
    posteriors, (mean, sd) = fits(), exact_log_synthesis()
    assert len(posteriors) > 2 / 3 * RUNS  # a plan's walls hold most runs
    errors = np.array([np.log(posterior.draws["k_syn"]).mean() - mean for posterior in posteriors]) / sd
    squares = errors**2 * [posterior.summary().loc["k_syn", "ess"] for posterior in posteriors]
    assert abs(errors.mean()) < 3 * stats.sem(errors)
    assert squares.mean() < 1 + 3 * np.sqrt(2 / len(squares))
