"""Maxima of the likelihood and state probabilities, against closed forms and the oracle."""

import dataclasses

import numpy as np
import pytest
from cases import CASES
from oracle import Row
from scipy import stats

import jaxmjp as mjp

pytestmark = pytest.mark.filterwarnings("error::jaxmjp.SamplingWarning")


def deaths(left, parameters, rate="mu * X", **options):
    model = mjp.Model.parse(f"death: X -> 0 @ {rate}")
    data = mjp.StateObservations(np.full(np.size(left), 2.0), {"X": left}, **options)
    return mjp.Problem(model, initial={"X": 40}, parameters=parameters, observations=data)


def test_maximum_likelihood_of_binomial_survival():
    found = mjp.maximum_likelihood(deaths([10], {"mu": "Gamma(50, 10)"}))
    assert found.parameters["mu"] == pytest.approx(np.log(4) / 2, rel=1e-4)
    assert found.standard_errors["mu"] == pytest.approx(np.sqrt(3 / 40) / 2, rel=1e-3)
    assert found.covariance.loc["mu", "mu"] == pytest.approx(3 / 160, rel=1e-3)
    assert found.log_likelihood == pytest.approx(stats.binom.logpmf(10, 40, 0.25))


def test_the_mode_is_that_of_the_density_on_the_natural_scale():
    """An exponential prior of rate 10 counts as five more survivors."""
    found = mjp.maximum_a_posteriori(deaths([10], {"mu": "Gamma(1, 10)"}), {"mu": 5.0})
    assert found.parameters["mu"] == pytest.approx(np.log(3) / 2, rel=1e-4)
    assert found.standard_errors["mu"] == pytest.approx(np.sqrt(2 / 45) / 2, rel=1e-3)


def test_a_maximum_at_the_edge_has_no_standard_error():
    with pytest.warns(mjp.SamplingWarning, match="no clear maximum in mu"):
        found = mjp.maximum_likelihood(deaths([40], {"mu": "Gamma(1, 10)"}), {"mu": 1.0})
    assert found.parameters["mu"] < 1e-5 and np.isnan(found.standard_errors["mu"])


@pytest.mark.slow
def test_parameters_that_the_data_cannot_tell_apart_are_named():
    problem = deaths([10], {"a": "Gamma(1, 1)", "b": "Gamma(1, 1)"}, "a * b * X")
    with pytest.warns(mjp.SamplingWarning, match="no clear maximum in a, b"):
        mjp.maximum_likelihood(problem)


@pytest.mark.slow
def test_pooled_values_have_a_mode_each():
    problem = deaths([10, 25], {"mu": mjp.Pooled("Exponential(10)")}, group=["a", "b"])
    found = mjp.maximum_a_posteriori(problem)
    np.testing.assert_allclose(found.parameters["mu"], np.log([3, 1.5]) / 2, rtol=1e-4)
    assert list(found.covariance) == ["mu[a]", "mu[b]"]


@pytest.mark.slow
def test_boxes_follow_a_search_from_far_away():
    model = mjp.Model.parse("arrival: 0 -> X @ a")
    data = mjp.StateObservations([1.0], {"y": [300]}, {"y": "Poisson(X)"})
    problem = mjp.Problem(model, initial={"X": 0}, parameters={"a": "Exponential(1)"}, observations=data)
    found, counts = mjp.maximum_likelihood(problem, {"a": 3.0}), np.arange(1000)
    grid = np.linspace(295, 305, 1001)
    curve = np.log(stats.poisson.pmf(counts, grid[:, None]) @ stats.poisson.pmf(300, counts))
    assert found.parameters["a"] == pytest.approx(grid[curve.argmax()], abs=0.02)
    assert found.log_likelihood == pytest.approx(curve.max(), abs=1e-6)


def test_what_cannot_be_estimated_is_refused():
    for problem, start, message in (
        (deaths([10], {"mu": 1.0}), None, "nothing to estimate"),
        (deaths([10], {"mu": "Gamma(1, 1)"}), {"mu": -1.0}, "range of its prior"),
        (deaths([10], {"mu": "Poisson(2)"}), {"mu": 1.0}, "discrete"),
        (CASES["pooled"].problem, None, "pooled"),
    ):
        with pytest.raises(mjp.InputError, match=message):
            mjp.maximum_likelihood(problem, start)


def oracle_law(subject, point, time, species):
    law = subject.smooth(point, [time])[1][0, :, 0]
    return np.bincount(subject.x[species][:, 0].astype(int), law)


def assert_same_law(found, expected):
    size = max(len(found), len(expected))
    np.testing.assert_allclose(*(np.pad(law, (0, size - len(law))) for law in (found, expected)), atol=1e-5)


@pytest.mark.parametrize("filtered", [False, True])
@pytest.mark.parametrize(
    "name",
    [
        "sir",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("groups", "removals", "unbounded", "seasonal", "noisy_incidence", "reported_events")
        ),
    ],
)
def test_state_probabilities_match_the_oracle(name, filtered):
    case = CASES[name]
    times, point = [*case.times[::-1], 0.0], case.point | case.derive(case.point)
    found = mjp.state_probabilities(case.problem, case.point, times, filtered=filtered)
    for group, subject in enumerate(case.subjects):
        for index, time in enumerate(times):
            known = up_to(subject, time) if filtered else subject
            for species in found.keys() & subject.x.keys():
                laws = found[species][group] if case.problem.groups else found[species]
                assert_same_law(laws[index], oracle_law(known, point, time, species))


def up_to(subject, time):
    return dataclasses.replace(
        subject, data=[*(item for item in subject.data if item.time <= time), Row(time)]
    )


@pytest.mark.slow
def test_filtered_boxes_are_not_narrowed_by_later_data():
    model = mjp.Model.parse("arrival: 0 -> X @ 50\ndeath: X -> 0 @ 0.1 * X")
    data = mjp.StateObservations([2.0], {"X": [3]})
    problem = mjp.Problem(model, initial={"X": 0}, parameters={}, observations=data)
    found = mjp.state_probabilities(problem, {}, [1.9, 2.0], filtered=True)["X"]
    assert_same_law(found[0], stats.poisson.pmf(np.arange(300), 500 * (1 - np.exp(-0.19))))
    assert found[1, 3] == 1


def test_times_without_a_law_are_refused():
    case = CASES["unknown_start"]
    for times, message in (([-1.0], "may not have begun"), ([9.0], "until time 2.2"), ([], "at least one")):
        with pytest.raises(mjp.InputError, match=message):
            mjp.state_probabilities(case.problem, {"beta": 0.2}, times)
