import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import CASES, assert_law, assert_mean
from oracle import Network, Row, Subject
from scipy import stats

import jaxmjp as mjp
from jaxmjp import models
from jaxmjp.paths import simulation
from jaxmjp.paths.counting import states_at
from jaxmjp.paths.simulation import simulate

KEY = jax.random.key(0)
RATES = {"lam": 30.0, "mu": 0.5}


def assert_follows(model, parameters, initial, subject, times, paths=20_000, **options):
    path = simulate(model, parameters, initial, key=KEY, end=max(times), paths=paths, **options)
    counts = states_at(path, model.changes, np.array(times))
    laws = subject.smooth({**parameters, **options}, times)[1][..., 0]
    for i, name in enumerate(model.species):
        for j, law in enumerate(laws):
            assert_law(counts[None, :, j, i], np.bincount(subject.x[name][:, 0].astype(int), law), name)


@pytest.mark.parametrize("name", ["birth_death", "seasonal", "dimers", "lotka_volterra", "seir"])
def test_paths_follow_the_forward_equation(name):
    case = CASES[name]
    model, seen = case.problem.model, case.subjects[0]
    initial = {species: seen.initial.get(species, 0) for species in model.species}
    assert_follows(model, case.point, initial, Subject(seen.network, initial, []), case.times)


def _season(t):
    return 1.5 + 0.5 * np.cos(2 * np.pi * t / 2)


BUILT_IN = {
    "birth_death": (
        models.birth_death(capacity=6),
        {"X": 3},
        [
            ({"X": 1}, lambda t, x, p: p["lam"] * x["X"] * (x["X"] < 6)),
            ({"X": -1}, lambda t, x, p: p["mu"] * x["X"]),
        ],
    ),
    "immigration_death": (
        models.immigration_death(capacity=6, period=2),
        {"X": 5},
        [
            ({"X": 1}, lambda t, x, p: p["lam"] * (x["X"] < 6)),
            ({"X": -1}, lambda t, x, p: p["mu"] * _season(t) * x["X"]),
        ],
    ),
    "sir": (
        models.sir(),
        {"S": 4, "I": 2, "R": 0},
        [
            ({"S": -1, "I": 1}, lambda t, x, p: p["beta"] * x["S"] * x["I"]),
            ({"I": -1, "R": 1}, lambda t, x, p: p["gamma"] * x["I"]),
        ],
    ),
    "seir": (
        models.seir(population=2),
        {"S": 4, "E": 0, "I": 2, "R": 0},
        [
            ({"S": -1, "E": 1}, lambda t, x, p: p["beta"] * x["S"] * x["I"] / 2),
            ({"E": -1, "I": 1}, lambda t, x, p: p["sigma"] * x["E"]),
            ({"I": -1, "R": 1}, lambda t, x, p: p["gamma"] * x["I"]),
        ],
    ),
    "lotka_volterra": (
        models.lotka_volterra(capacity=6, period=2),
        {"prey": 4, "predator": 2},
        [
            ({"prey": 1}, lambda t, x, p: p["alpha"] * _season(t) * x["prey"] * (x["prey"] < 6)),
            ({"prey": -1}, lambda t, x, p: p["beta"] * _season(t) * x["prey"] * x["predator"]),
            (
                {"predator": 1},
                lambda t, x, p: p["delta"] * _season(t) * x["prey"] * x["predator"] * (x["predator"] < 6),
            ),
            ({"predator": -1}, lambda t, x, p: p["gamma"] * _season(t) * x["predator"]),
        ],
    ),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_models_are_what_they_say(name):
    model, initial, reactions = BUILT_IN[name]
    values = {"lam": 0.9, "mu": 0.6, "alpha": 0.5, "beta": 0.3, "delta": 0.2, "gamma": 0.7, "sigma": 1.3}
    subject = Subject(Network(dict.fromkeys(initial, 6), dict(enumerate(reactions))), initial, [Row(1.0)])
    assert model.species == tuple(initial)
    assert model.changes.tolist() == [[change.get(s, 0) for s in initial] for change, _ in reactions]
    rates = model.rates(0.3, [subject.x[s] for s in initial], values)
    for rate, (_, expected) in zip(rates, reactions, strict=True):
        np.testing.assert_allclose(rate, expected(0.3, subject.x, values), equal_nan=False)


def test_built_in_models_refuse_bad_options():
    with pytest.raises(mjp.InputError, match="period"):
        models.lotka_volterra(period=0)


def test_a_brief_pulse_and_a_rate_that_starts_at_zero_are_not_missed():
    pulse = mjp.Covariate([0, 7, 7.001], [0, 3000, 0])
    model = mjp.Model.parse(
        "pulse: 0 -> A @ dose\nramp: 0 -> B @ max(t - 9, 0) * 8", covariates={"dose": pulse}
    )
    path = simulate(model, {}, {"A": 0, "B": dist.Poisson(2.0)}, key=KEY, end=10, start=1, paths=5000)
    final = states_at(path, model.changes, np.array([10.0]))[None, :, 0]
    assert_law(final[..., 0], stats.poisson.pmf(np.arange(40), 3))
    assert_law(final[..., 1], stats.poisson.pmf(np.arange(40), 2 + 4))


def test_buffers_grow_and_do_not_change_the_draws():
    model = models.immigration_death()
    grown = simulate(model, RATES, {"X": 0}, key=KEY, end=50)
    roomy = simulate(model, RATES, {"X": 0}, key=KEY, end=50, capacity=10_000)
    assert grown.count > 2000
    assert eqx.tree_equal(grown.resized(10_000), roomy.resized(10_000))
    assert np.isinf(grown.times[grown.count :]).all() and (np.diff(grown.times[: grown.count]) > 0).all()


def test_arrays_of_parameters_broadcast_and_paths_differ():
    path = simulate(
        models.immigration_death(), {"lam": [[2.0], [20.0]], "mu": 0}, {"X": 0}, key=KEY, end=1, paths=400
    )
    assert_mean(path.count[:1], 2, np.sqrt(2))
    assert_mean(path.count[1:], 20, np.sqrt(20))


def test_under_jit_and_vmap_paths_are_the_eager_ones_and_faults_are_marked():
    model, keys = models.immigration_death(), jax.random.split(KEY, 4)

    def one(key, lam, x):
        return simulate(model, {"lam": lam, "mu": 0.5}, {"X": x}, key=key, end=2, capacity=64)

    paths = jax.jit(jax.vmap(one))(keys, jnp.array([3.0, 500.0, -1.0, 3.0]), jnp.array([2, 2, 2, 2.5]))
    np.testing.assert_allclose(paths.times[0], one(keys[0], 3.0, 2).times, rtol=1e-12, equal_nan=False)
    assert paths.count[0] > 0 and paths.count[1:].tolist() == [-1, -2, -5]
    assert np.isnan(jax.vmap(lambda path: path.states(model.changes, 1.0))(paths)[1:]).all()
    with pytest.raises(mjp.InputError, match="capacity"):
        jax.eval_shape(lambda key: simulate(model, RATES, {"X": 0}, key=key, end=1), KEY)
    with pytest.raises(mjp.SamplingError, match="passed 64 events"):
        one(KEY, 500.0, 2)


def test_an_explosion_is_an_error(monkeypatch):
    monkeypatch.setattr(simulation, "MAX_EVENTS", 50_000)
    with pytest.raises(mjp.SamplingError, match=r"50,000 events.*exploding"):
        simulate(mjp.Model.parse("boom: X -> 2 X @ X^2"), {}, {"X": 1}, key=KEY, end=100)


@pytest.mark.parametrize(
    ("rate", "bound", "message"),
    [
        ("3 - X - 0.5", None, r"negative.*arrival = -0.5.*X = 3"),
        ("sqrt(2.5 - X)", None, "arrival = nan"),
        ("-1 * (20 < t < 25)", None, "negative"),
        ("1 + sin(t)", lambda *_: jnp.inf, "bound on the rates is infinite"),
        (lambda t, x, p: t, lambda *_: 10.0, "Raise the `bound` of 'arrival'"),
    ],
)
def test_faults_name_their_cause(rate, bound, message):
    model = mjp.Model([mjp.Reaction("arrival", {}, {"X": 1}, rate, bound=bound)])
    with pytest.raises(mjp.InputError, match=message):
        simulate(model, {}, {"X": 0}, key=KEY, end=50)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"parameters": {"lam": 1, "nu": 1}}, "'mu' has no value.*'nu'"),
        ({"parameters": {"lam": 1, "mu": "fast"}}, "give a number"),
        ({"parameters": {"lam": [1, 2], "mu": [1, 2, 3]}}, "shapes"),
        ({"initial": {"X": 1, "Y": 1}}, "Unknown species 'Y'"),
        ({"initial": {"X": -1}}, "whole numbers"),
        ({"initial": {"X": dist.Normal()}}, "discrete"),
        ({"end": -1}, "not before `start`"),
        ({"end": np.inf}, "finite"),
        ({"key": 0}, "jax.random.key"),
        ({"paths": 0}, "whole number from 1"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"parameters": RATES, "initial": {"X": 0}, "key": KEY, "end": 1} | change
    with pytest.raises(mjp.InputError, match=message):
        simulate(models.immigration_death(), **arguments)
