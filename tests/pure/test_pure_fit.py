"""A whole fit as one pure function: against the forward equation, under transformations, and in failure."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from cases import CASES, QUEUE, SIR, assert_matches, assert_mean
from platforms import NATIVE, lowered, pretend_accelerator
from stacks import fit_stack, keys_for, one

import jaxmjp as mjp

SAMPLERS = {"particles": mjp.ParticleSampler(), "tube": mjp.TubeSampler(), "summed": mjp.SummedSampler()}
LONG = {"draws": 2000, "paths": 500}


def queue(times, counts, initial=2, **priors):
    """Like the case "birth_death"."""
    return mjp.Problem(
        mjp.Model.parse(QUEUE, capacity={"X": 8}),
        initial={"X": initial},
        parameters={"a": "Gamma(6, 2)", "mu": "Gamma(6, 10)", **priors},
        observations=mjp.StateObservations(times, {"X": counts}),
    )


def ragged():
    """The second is impossible, and the third has more rows than the others have room for."""
    longer = queue(np.arange(1, 12) / 3, [4, 5, 3, 4, 6, 5, 5, 7, 6, 4, 5], initial=3, a="Gamma(5, 2)")
    return [CASES["birth_death"].problem, queue([1.0], [9]), longer]


@functools.cache
def fitted(kind):
    plan = mjp.FitPlan(ragged(), sampler=SAMPLERS[kind], **LONG)
    return plan, fit_stack(plan, ragged())


def fit_alone(problem, **options):
    plan = mjp.FitPlan([problem], **options)
    return plan, one(fit_stack(plan, [problem]), 0)


KINDS = ["summed", *(pytest.param(kind, marks=pytest.mark.slow) for kind in ("particles", "tube"))]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.stack
def test_a_padded_data_set_in_a_stack_matches_the_oracle(kind):
    plan, results = fitted(kind)
    posterior = plan.posterior(ragged()[0], one(results, 0))
    assert_matches(posterior, CASES["birth_death"], min_ess=200)
    assert posterior.mixing_problems() == []
    for name, row in posterior.summary().iterrows():
        np.testing.assert_allclose(results.draws[name][0], posterior.draws[name], rtol=1e-12)
        np.testing.assert_allclose(
            [results.ess[name][0], results.r_hat[name][0]], row[["ess", "r_hat"]], 1e-6
        )


@pytest.mark.parametrize("kind", KINDS)
def test_a_failure_is_its_own_status_and_touches_no_other(kind):
    plan, results = fitted(kind)
    assert results.status.tolist() == [0, mjp.FitStatus.NO_START, 0]
    assert np.isnan(results.draws["mu"][1]).all() and np.isnan(results.ess["mu"][1])
    with pytest.raises(mjp.SamplingError, match=r"NO_START.*`sample`"):
        plan.posterior(ragged()[1], one(results, 1))
    problems = ragged()
    problems[1] = queue([1.0, 2.0], [3, 5])
    sound = fit_stack(plan, problems)
    assert sound.status.tolist() == [0, 0, 0]
    np.testing.assert_array_equal(sound.draws["mu"][::2], results.draws["mu"][::2])


def test_bad_input_is_refused_with_the_remedy():
    plan, results = fitted("summed")
    problem = ragged()[0]
    refusals = {
        "more data than this plan has room": lambda: plan.stack([queue(np.arange(1.0, 40), np.full(39, 4))]),
        "Problem 1 differs.*sample_many": lambda: plan.stack([problem, queue([1.0], [3], a=2.0)]),
        "list of one or more problems": lambda: mjp.FitPlan(problem),
        "chains is 0": lambda: mjp.FitPlan([problem], chains=0),
        "Give draws=500 or more": lambda: mjp.FitPlan([problem], draws=100, target_ess=1000),
        "cannot take pooled parameters": lambda: mjp.FitPlan([CASES["pooled"].problem]),
        "cannot take 0 free parameters": lambda: mjp.FitPlan([CASES["fixed_rates"].problem]),
        "cannot take BlockSampler": lambda: mjp.FitPlan([problem], sampler=mjp.BlockSampler()),
        "orders of magnitude": lambda: mjp.FitPlan([queue([1.0], [3], a="Gamma(0.001, 0.001)")]),
        "pilot of the plan failed.*cannot": lambda: mjp.FitPlan([queue([1.0], [9])]),
        r"jax.vmap\(plan.sample\)": lambda: plan.sample(jax.random.key(0), plan.stack([problem])),
        "one JAX key": lambda: plan.sample(0, one(plan.stack([problem]), 0)),
        "one data set's result": lambda: plan.posterior(problem, results),
    }
    for message, call in refusals.items():
        with pytest.raises(mjp.InputError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(("particles", name) for name in ("seasonal", "random_initial", "unknown_start", "groups")),
        *(("particles", name) for name in ("incidence_with_gaps", "reported_events")),
        *(("tube", name) for name in ("random_initial", "noisy_incidence", "groups")),
        *(("summed", name) for name in ("unbounded", "removals", "groups")),
    ],
)
def test_the_posterior_is_the_oracles(kind, name):
    plan, result = fit_alone(CASES[name].problem, sampler=SAMPLERS[kind], **LONG)
    assert result.status == 0
    assert_matches(plan.posterior(CASES[name].problem, result), CASES[name], min_ess=200)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAMPLERS)
def test_it_lowers_for_cuda_without_the_host(kind):
    plan, problems = mjp.FitPlan(ragged(), sampler=SAMPLERS[kind]), ragged()
    text = lowered(jax.vmap(plan.sample), "cuda", keys_for(problems), plan.stack(problems))
    assert "stablehlo.while" in text and NATIVE not in text and "lapack" not in text
    assert not re.search(r"custom_call @\w*callback", text)


@pytest.mark.slow
@pytest.mark.parametrize("kind", SAMPLERS)
def test_the_code_for_an_accelerator_is_exact_too(kind, monkeypatch):
    """There a stack runs side by side, and so do its chains."""
    pretend_accelerator(monkeypatch)
    problems = ragged()[:2]
    plan = mjp.FitPlan(problems, sampler=SAMPLERS[kind], draws=600, paths=0)
    results = jax.jit(jax.vmap(plan.sample))(keys_for(problems), plan.stack(problems))
    assert results.status.tolist() == [0, mjp.FitStatus.NO_START]
    answer = CASES["birth_death"].answer
    for name, draws in results.draws.items():
        assert_mean(draws[0], answer.mean[name], answer.sd[name], name, min_ess=200)


def sharded_draws():
    problems, spec = ragged(), jax.sharding.PartitionSpec("sets")
    plan = mjp.FitPlan(problems, sampler=SAMPLERS["particles"], **LONG)
    mesh = jax.sharding.Mesh(jax.devices(), ("sets",))
    sharded = jax.shard_map(jax.vmap(plan.sample), mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    draws = jax.jit(sharded)(keys_for(problems), plan.stack(problems)).draws["mu"]
    assert len(draws.devices()) == len(problems)
    return draws


@pytest.mark.slow
def test_sharding_changes_no_draw(tmp_path):
    file = tmp_path / "draws.npy"
    script = (
        f"import conftest, numpy, test_pure_fit; numpy.save({str(file)!r}, test_pure_fit.sharded_draws())"
    )
    environment = {**os.environ, "JAX_NUM_CPU_DEVICES": "3"}
    subprocess.run([sys.executable, "-c", script], cwd=Path(__file__).parent, env=environment, check=True)
    np.testing.assert_allclose(np.load(file), fitted("particles")[1].draws["mu"], rtol=1e-6)


@pytest.mark.slow
def test_a_run_that_falls_short_goes_on_and_each_path_stays_with_its_draw(monkeypatch):
    monkeypatch.setattr("jaxmjp.pure.chains.THINNING_MARGIN", 1e-9)  # so the first thinning is 1
    case = CASES["unknown_start"]
    plan, result = fit_alone(case.problem, draws=1001, target_ess=2000, paths=334)
    assert result.status == 0 and result.thin in (2, 4, 8) and min(result.ess.values()) >= 2000
    posterior = plan.posterior(case.problem, result)
    assert "tube" in posterior.sampler and len(posterior.path_draws) == 333
    np.testing.assert_allclose(posterior.paths.start[..., 0], result.draws["start"][:, posterior.path_draws])
    assert_matches(posterior, case, min_ess=200)
    longer = mjp.extend(posterior, draws=200, progress=False)
    np.testing.assert_array_equal(longer.positions[:, :1001], posterior.positions)
    assert_matches(longer, case, min_ess=200)


@pytest.mark.slow
def test_overflow_an_invalid_rate_and_poor_mixing_each_have_their_status():
    def outbreak(people, cases, offset=1.0):
        return mjp.Problem(
            mjp.Model.parse(SIR.replace("beta * S * I", "beta * S * I / N").replace("gamma", "(gamma + c)")),
            initial={"S": people - 10, "I": 10, "R": 0},
            parameters={"beta": "LogNormal(1, 0.5)", "gamma": "LogNormal(-1, 0.5)", "N": people, "c": offset},
            observations=mjp.IncidenceObservations(
                [0.5, 1, 2], {"y": cases}, {"y": "Poisson(infection + 0.1)"}
            ),
        )

    usual = outbreak(60, [10, 12, 9])
    problems = [usual, outbreak(5000, [60, 400, 3500]), outbreak(60, [10, 12, 9], offset=-0.25)]
    plan = mjp.FitPlan([usual], sampler=SAMPLERS["particles"], draws=20)
    results = fit_stack(plan, problems)
    statuses = [mjp.FitStatus(int(status)) for status in results.status]
    assert statuses[:2] == [mjp.FitStatus.POOR_MIXING, mjp.FitStatus.OVERFLOW]
    assert mjp.FitStatus.INVALID in statuses[2]
    assert "status POOR_MIXING" in plan.posterior(usual, one(results, 0)).mixing_problems()[-1]


@pytest.mark.slow
def test_a_second_mode_has_its_status():
    problem = mjp.Problem(
        mjp.Model.parse("death: X -> 0 @ exp(b * b - 4) * X"),
        initial={"X": 30},
        parameters={"b": "Normal(0, 1.5)"},
        observations=mjp.StateObservations([1, 2], {"X": [15, 6]}),
    )
    assert mjp.FitStatus.SEVERAL_MODES in mjp.FitStatus(
        int(fit_alone(problem, sampler=SAMPLERS["summed"])[1].status)
    )
