"""With moves, boxes and lists of states give the oracle's likelihood, and the proofs stay sound."""

import dataclasses

import jax
import numpy as np
import pytest
from move_cases import BIRTH_DEATH, FLOCK, MOVE_CASES, Chain, exactly, farms, share
from scipy import integrate, stats

import jaxmjp as mjp
from jaxmjp import Move
from jaxmjp.likelihood.listed import count_laws

slow = pytest.mark.slow


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n == "trade" else slow) for n in MOVE_CASES])
def test_on_boxes(name):
    problem, chain, point = MOVE_CASES[name]()
    assert mjp.log_likelihood(problem, point) == pytest.approx(chain.log_likelihood(point), abs=2e-6)


@slow
@pytest.mark.parametrize("name", MOVE_CASES)
def test_possible_data_pass_the_proofs(name):
    problem, _, point = MOVE_CASES[name]()
    for seed in range(5):
        fresh, path = mjp.simulate_data(problem, point, key=jax.random.key(seed))
        mjp.check_feasible(fresh)
        assert np.isfinite(mjp.path_log_density(problem.model, point, path))
    mjp.check_feasible(problem)


@slow
@pytest.mark.parametrize(("counts", "time"), [([21, 20], 1), ([20, 26], 2)])
def test_a_move_explains_no_more_than_its_number_and_nothing_before_its_time(counts, time):
    model = mjp.Model.parse("death: X -> @ X", moves={"buy": Move(None, "X", 1.5, number=5)})
    data = mjp.StateObservations([1, 2], {"X": counts})
    with pytest.raises(mjp.ImpossibleDataError, match=f"at time {time}"):
        mjp.check_feasible(mjp.Problem(model, initial={"X": 20}, parameters={}, observations=data))


@slow
@pytest.mark.parametrize("name", ["noisy_flock", "counted_flock"])
def test_the_laws_of_states_on_boxes_and_on_lists(name):
    problem, chain, point = MOVE_CASES[name]()
    times = np.array([0.0, 0.65, 2.0, 2.7, 9.5])
    boxes = mjp.state_probabilities(problem, point, times)["X"]
    (listed,) = count_laws(problem, problem.target.space.fixed | point, times, False, 1e-6)["X"]
    for found in (boxes, listed):
        for time, law in zip(times, found, strict=True):
            expected = chain.law(point, time, "X")
            assert np.allclose(np.pad(law, (0, 50))[: len(expected)], expected, atol=1e-5)


@slow
@pytest.mark.parametrize("listed", [False, True])
def test_values_and_gradients_and_an_invalid_share(listed, monkeypatch):
    (problem, oracle), point = farms(), {"mu": 0.4, "p": 0.45}
    listing = mjp.likelihood.listed.listing_of(problem.target) if listed else None
    monkeypatch.setattr(mjp.likelihood.prepared, "preferred_listing", lambda target: listing)
    likelihood = mjp.prepare_likelihood(problem, point)
    value, gradient = jax.value_and_grad(likelihood)(point)
    assert value == pytest.approx(oracle(point), abs=1e-6)
    for name, x in point.items():
        slope = (oracle(point | {name: x + 1e-5}) - oracle(point | {name: x - 1e-5})) / 2e-5
        assert gradient[name] == pytest.approx(slope, rel=1e-5)
    with pytest.raises(mjp.InputError, match="share of the move 'cull'"):
        likelihood(point | {"p": 1.5})


@slow
def test_an_unknown_start_before_a_move_before_the_data():
    model = mjp.Model.parse(BIRTH_DEATH, moves={"cull": Move("X", None, -0.5, share=0.5)})
    data = mjp.StateObservations([1], {"X": [5]})
    given = {"initial": {"X": 15}, "parameters": {"mu": 0.4}, "start": "Uniform(-3, -1)"}
    chain = Chain({"X": 40}, FLOCK, {"X": 15}, [share(-0.5, "X", None, 0.5)], [exactly(1, X=5)])

    def given_start(start):
        return np.exp(dataclasses.replace(chain, start=start).log_likelihood({"mu": 0.4}))

    expected = np.log(integrate.quad(given_start, -3, -1)[0] / 2)
    assert mjp.log_likelihood(mjp.Problem(model, **given, observations=data), {}) == pytest.approx(
        expected, abs=1e-5
    )


@slow
def test_boxes_follow_large_moves_and_the_estimate_is_the_oracles():
    moves = {"buy": Move(None, "X", 1.0, number=500), "cull": Move("X", None, 1.0, share="p")}
    model = mjp.Model.parse("birth: 0 -> X @ 40\ndeath: X -> @ 0.5 * X", moves=moves)
    data = mjp.StateObservations([2], {"X": [190]})
    problem = mjp.Problem(model, initial={"X": 0}, parameters={"p": "Beta(2, 2)"}, observations=data)

    def oracle(p):
        """Those who were bought are binomial, and the rest Poisson."""
        kept, born = (1 - p) * np.exp(-0.5), 80 * (1 - np.exp(-0.5))
        return np.log(
            stats.binom.pmf(np.arange(191), 500, kept)
            @ stats.poisson.pmf(190 - np.arange(191), born * (1 + kept))
        )

    assert mjp.log_likelihood(problem, {"p": 0.5}) == pytest.approx(oracle(0.5), abs=2e-6)
    trials = np.linspace(0.5, 0.6, 201)
    best = trials[np.argmax(list(map(oracle, trials)))]
    assert mjp.maximum_likelihood(problem).parameters["p"] == pytest.approx(best, abs=1e-3)
