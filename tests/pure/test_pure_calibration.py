"""Simulation-based calibration (Talts et al., 2018) of pure fits, on data from a simulator of its own."""

import numpy as np
import pytest
from scipy import stats
from stacks import fit_stack, one

import jaxmjp as mjp

DATA_SETS, RANKED, BINS = 400, 39, 8
PRIORS = {"beta": (0.7, 0.4), "gamma": (0.0, 0.3)}  # of the logs
MODEL = "infection: S + I -> 2 I @ beta * S * I / N\nremoval: I -> R @ gamma * I"
MIDWAY = 1.0


def outbreak(rng, people, beta, gamma, end):
    """The times of the infections and of the removals, from three infectives."""
    t, times = 0.0, ([], [])
    while infectious := 3 + len(times[0]) - len(times[1]):
        rates = beta * (people - 3 - len(times[0])) * infectious / people, gamma * infectious
        if (t := t + rng.exponential(1 / sum(rates))) > end:
            break
        times[int(rng.uniform() * sum(rates) > rates[0])].append(t)
    return map(np.array, times)


def simulated(rng, seen, people):
    """A problem of random length, and the truth."""
    truth = {name: rng.lognormal(*prior) for name, prior in PRIORS.items()}
    people, weeks = int(rng.integers(*people)), 0.5 * np.arange(1, rng.integers(4, 12))
    infections, removals = outbreak(rng, people, **truth, end=weeks[-1])
    if seen == "removals":
        data = mjp.EventObservations(removals, "removal")
    elif seen == "cases":
        data = mjp.IncidenceObservations(weeks, {"infection": np.histogram(infections, [0, *weeks])[0]})
    else:
        data = mjp.StateObservations(weeks, {"R": np.searchsorted(removals, weeks)})
    problem = mjp.Problem(
        mjp.Model.parse(MODEL),
        initial={"S": people - 3, "I": 3, "R": 0},
        parameters={"N": people, **{name: f"LogNormal{prior}" for name, prior in PRIORS.items()}},
        observations=data,
        end=weeks[-1],
    )
    return problem, truth | {"I": 3 + np.sum(infections <= MIDWAY) - np.sum(removals <= MIDWAY)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")  # of spans with no event
@pytest.mark.parametrize(
    ("sampler", "seen", "people"),
    [
        (mjp.ParticleSampler(), "cases", (20, 60)),
        (mjp.TubeSampler(), "removals", (20, 60)),
        (mjp.SummedSampler(), "removed", (5, 8)),
    ],
    ids=["particles", "tube", "summed"],
)
def test_the_rank_of_the_truth_is_uniform(sampler, seen, people):
    rng = np.random.default_rng(1)
    problems, truths = zip(*(simulated(rng, seen, people) for _ in range(DATA_SETS)), strict=True)
    plan = mjp.FitPlan(problems, sampler=sampler, chains=1, draws=RANKED, thin=16, paths=RANKED)
    results = fit_stack(plan, problems)
    # So few draws never pass for mixed. Leaving fits out for their status would skew the ranks.
    drawn = np.flatnonzero(np.isfinite(results.ess["beta"]))
    assert len(drawn) > 0.98 * DATA_SETS
    ranks = {name: [] for name in truths[0]}
    for index in drawn:
        posterior = plan.posterior(problems[index], one(results, index))
        draws = posterior.draws | posterior.states([MIDWAY])
        for name, value in truths[index].items():
            ranks[name].append(np.sum(draws[name] < value) + rng.integers(np.sum(draws[name] == value) + 1))
    for name, found in ranks.items():
        counts = np.bincount(np.array(found) * BINS // (RANKED + 1), minlength=BINS)
        assert stats.chisquare(counts).pvalue > 1e-3, f"{name}: {counts}"
        z = (np.mean(found) - RANKED / 2) / np.sqrt(((RANKED + 1) ** 2 - 1) / 12 / len(found))
        assert abs(z) < 3.5, f"{name}: the mean rank is off by {z:.1f} standard errors"
