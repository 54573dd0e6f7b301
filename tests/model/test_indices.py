"""Indices and stages, against the same models written out by hand."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import expm

import jaxmjp as mjp

AGES = {"age": ["child", "adult"]}
TOWNS = """
infection[i in town]: S[i] -> I[i] @ beta[i] * S[i] * sum(mix[i, j] * I[j] for j in town)
move[i in town, j in town if i < j]: I[i] -> I[j] @ m * I[i]
removal[i in town]: I[i] -> @ gamma * I[i] * (1 + I / 10)
"""
rates = st.floats(0.05, 2)


def log_likelihood(model, initial, point, columns, values, fixed=()):
    data = mjp.StateObservations([0.7, 1.5], values, columns)
    priors = dict.fromkeys(point, "LogNormal(0, 1)") | dict(fixed)
    problem = mjp.Problem(model, initial=initial, parameters=priors, observations=data)
    return mjp.log_likelihood(problem, point)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(rates, min_size=8, max_size=8), st.permutations(["north", "it's south"]))
def test_an_indexed_model_has_the_likelihood_of_its_twin(numbers, order):
    b1, b2, m, gamma, *mix = numbers
    twin = mjp.Model.parse("""
        a: S1 -> I1 @ b1 * S1 * (c11 * I1 + c12 * I2)
        b: S2 -> I2 @ b2 * S2 * (c21 * I1 + c22 * I2)
        c: I1 -> I2 @ m * I1
        d: I1 -> @ gamma * I1 * (1 + (I1 + I2) / 10)
        e: I2 -> @ gamma * I2 * (1 + (I1 + I2) / 10)
    """)
    values, shared = {"all": [2, 1], "left": [1, 1]}, {"m": m, "gamma": gamma}
    expected = log_likelihood(
        twin,
        {"S1": 2, "S2": 1, "I1": 1, "I2": 0},
        {"b1": b1, "b2": b2, **shared},
        {"all": "Poisson(I1 + I2 + 0.1)", "left": "S1"},
        values,
        zip(["c11", "c12", "c21", "c22"], mix, strict=True),
    )
    towns = ["north", "it's south"]
    matrix = dict(zip(itertools.product(towns, towns), mix, strict=True))
    found = log_likelihood(
        mjp.Model.parse(TOWNS, indices={"town": towns}),
        {"S[town]": {town: 2 - towns.index(town) for town in order}, "I": 0, "I[north]": 1},
        {"beta[town]": [b1, b2], **shared},
        {"all": "Poisson(I + 0.1)", "left": "S[north]"},
        values,
        {"mix[town, town]": {pair: matrix[pair] for pair in itertools.product(order, order)}},
    )
    assert np.isfinite(expected) and found == pytest.approx(expected, abs=1e-8)


@settings(max_examples=8)
@given(rates, rates, rates)
def test_stages_have_the_likelihood_of_their_twin(beta, gamma, mu):
    staged = mjp.Model.parse(
        "a: S + I -> 2 I @ beta * S * I \n b: I -> R @ gamma * I \n c: I -> @ mu * I", stages={"I": 2}
    )
    twin = mjp.Model.parse("""
        a: S -> I1 @ beta * S * (I1 + I2)
        on: I1 -> I2 @ 2 * (gamma + mu) * I1
        b: I2 -> R @ 2 * gamma * I2
        c: I2 -> @ 2 * mu * I2
    """)
    point, values = {"beta": beta, "gamma": gamma, "mu": mu}, {"ill": [2, 1], "R": [0, 1]}
    found = log_likelihood(staged, {"S": 2, "I": 1, "R": 0}, point, {"ill": "I", "R": "R"}, values)
    initial = {"S": 2, "I1": 1, "I2": 0, "R": 0}
    expected = log_likelihood(twin, initial, point, {"ill": "I1 + I2", "R": "R"}, values)
    assert np.isfinite(expected) and found == pytest.approx(expected, abs=1e-8)


def test_a_stay_in_stages_is_erlang_with_the_same_mean():
    model = mjp.Model.parse("leave: X -> @ X / stay", stages={"X": 4})
    found = log_likelihood(model, {"X": 3}, {"stay": 1.2}, {"X": "X"}, {"X": [2, 1]})
    first, second = stats.gamma(4, scale=0.3).sf([0.7, 1.5])
    assert found == pytest.approx(stats.binom.logpmf(2, 3, first) + stats.binom.logpmf(1, 2, second / first))


@pytest.mark.parametrize("interpolation", ["step", pytest.param("linear", marks=pytest.mark.slow)])
def test_an_unknown_function_of_time_has_the_likelihood_of_its_integral(interpolation):
    curve = mjp.Covariate([1, 0, 2], "exp(level[week])", interpolation)
    model = mjp.Model.parse("arrive: -> X @ k", covariates={"k": curve}, indices={"week": 3})
    problem = mjp.Problem(
        model,
        initial={"X": 0},
        parameters={"level[week]": "Normal(0, 1)"},
        observations=mjp.StateObservations([3], {"X": [5]}),
    )
    mean = 3 + 1 + 2 if interpolation == "step" else 2 + 1.5 + 2
    found = mjp.log_likelihood(problem, {"level": np.log([1, 3, 2])})
    assert found == pytest.approx(stats.poisson.logpmf(5, mean), abs=1e-6)


def test_steps_along_an_index_and_the_mean_field():
    model = mjp.Model.parse("age[a in class_ if a < 3]: X[a] -> X[a + 1] @ a * X[a]", indices={"class_": 3})
    found = mjp.mean_field(model, {}, {"X": [100, 0, 0]}, [0.8])
    expected = [100, 0, 0] @ expm(0.8 * np.array([[-1, 1, 0], [0, -2, 2], [0, 0, 0]]))
    np.testing.assert_allclose([found[f"X[{a}]"][0] for a in (1, 2, 3)], expected, rtol=1e-5)
    assert found["X"][0] == pytest.approx(100)


def test_simulation_takes_arrays_and_a_batch_before_them():
    model = mjp.Model.parse("death[age]: X[age] -> @ mu[age] * X[age]", indices=AGES)
    mu = np.tile([0.0, 50.0], (3, 1))
    paths = mjp.simulate(model, {"mu": mu}, {"X": {"adult": 4, "child": 7}}, key=jax.random.key(0), end=1.0)
    np.testing.assert_array_equal(paths.states(model.changes, 1.0), [[7, 0]] * 3)


def test_entries_never_collide_with_plain_names():
    text = "a[i in town]: I[i] -> I1 @ I[i] + I1 \n b: Sa -> S @ Sa"
    model = mjp.Model.parse(text, indices={"town": 11})
    assert len(model.species) == len({*model.species}) == 14
    state = [3.0 * (name == "I[1]") + 5 * (name == "I1") + 9 * (name == "I[11]") for name in model.species]
    assert model.rate(0, 0.0, state, {}) == 8


def test_a_python_rate_finds_arrays_and_totals():
    def rate(t, state, parameters):
        return state["X"] * jnp.sum(parameters["weight"] * jnp.array([1, 10]))

    reactions = [
        mjp.Reaction("born[age]", {}, {"X[age]": 1}, "weight[age]"),
        mjp.Reaction("r", {}, {"Y": 1}, rate),
    ]
    model = mjp.Model(reactions, indices=AGES)
    assert model.rate(2, 0.0, [1, 2, 0], {"weight[child]": 4.0, "weight[adult]": 5.0}) == 3 * 54


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("r[age]: X[age] -> @ X[chlid]", {}, "In the reaction r.*'chlid'.*Did you mean 'child'"),
        ("r[age]: X[age] -> @ X[age, age]", {}, "number of labels"),
        ("r[a in ages]: X[a] -> @ 1", {}, "no index 'ages'. Did you mean 'age'"),
        ("r: X[age] -> @ 1", {}, "stands at no one label"),
        ("r[a in age]: X[a] -> X[a + 1] @ 1", {}, "leaves the index age"),
        ("r[a in age]: X[a] -> X @ 1", {}, "no single species"),
        ("r[a in age]: X[a] -> @ a", {}, "which is no number"),
        ("r[a in age if a == baby]: X[a] -> @ 1", {}, "'baby', which is no label"),
        ("r: X -> @ 1", {"indices": {"age": ["a", "a"]}}, "'a' twice"),
        ("r: X -> @ 1", {"indices": {"age": 10**9}}, "from 1 to 1,000"),
        ("r[i in n, j in n, k in n]: X[i] -> X[j] @ 1", {"indices": {"n": 999}}, "the limit is 100,000"),
        ("r: X -> @ X^2", {"stages": {"X": 2}}, "not X times something free of X"),
        ("r: 2 X -> @ X", {"stages": {"X": 2}}, "more than one individual"),
        ("r: -> X @ 1", {"stages": {"X": 2}}, "no stay"),
        ("r: X -> @ X", {"stages": {"X": 2.5}}, "whole number from 1 to 100"),
        ("r: X -> @ X", {"stages": {"x": 2}}, "Did you mean 'X'"),
        ("r: X -> @ k", {"covariates": {"k": mjp.Covariate([0, 1, 2], "b[age]")}}, "3 times.*2 labels"),
    ],
)
def test_a_wrong_structure_is_refused_by_name(text, options, message):
    with pytest.raises(mjp.InputError, match=message):
        mjp.Model.parse(text, **{"indices": AGES} | options)
