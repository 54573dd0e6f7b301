"""With moves, the filter is unbiased, and posteriors, their files and their scenarios are the oracle's."""

import dataclasses
import functools
import itertools

import jax
import numpy as np
import pytest
from cases import assert_law, assert_mean
from made_up import dated
from move_cases import BIRTH_DEATH, FLOCK, MOVE_CASES, Chain, exactly, farms, number, share
from scipy import stats
from test_estimates_are_unbiased import assert_exact_for_any_guide, assert_unbiased, filter_of, ratios

import jaxmjp as mjp
from jaxmjp import Move
from jaxmjp.samplers.outset import Outset

pytestmark = pytest.mark.slow
KEY = jax.random.key(0)
PRIORS = {"mu": stats.gamma(4, scale=0.1), "b": stats.gamma(6, scale=0.02), "p": stats.beta(3, 3)}


@pytest.mark.parametrize("name", MOVE_CASES)
def test_the_estimate_is_unbiased(name):
    problem, chain, point = MOVE_CASES[name]()
    assert_exact_for_any_guide(problem, point, chain.log_likelihood(point), 0.3, 10_000)


@pytest.mark.parametrize("time", [0.5, 1.0])
@pytest.mark.parametrize("kind", ["number", "share"])
def test_exact_counts_of_a_large_population_need_few_particles(kind, time):
    """With the move between two rows, or at one. Without it, 990,000 would be expected."""
    amount, alive = {kind: 100_000 if kind == "number" else 0.1}, np.exp(-0.01 * np.array([time, 1 - time]))
    model = mjp.Model.parse("death: X -> @ mu * X", moves={"cull": Move("X", None, time, **amount)})
    before, seen = np.arange(980_000, 1_000_001), 890_500 if kind == "number" else 891_000
    seen -= 500 * (kind == "number" and time == 1)
    after = (before - 100_000, alive[1]) if kind == "number" else (before, 0.9 * alive[1])
    chance = stats.binom.pmf(before, 10**6, alive[0]) @ stats.binom.pmf(seen, *after)
    data = mjp.StateObservations([1.0], {"X": [seen]})
    problem = mjp.Problem(
        model, initial={"X": 10**6}, parameters={"mu": "LogNormal(-4.6, 1)"}, observations=data
    )
    found = ratios(filter_of(problem), {"mu": 0.01}, np.log(chance), runs=400)
    assert_unbiased(found)


def test_rates_that_vary_in_time():
    moves = {"cull": Move("X", None, [0.5, 2.0], share=0.4), "buy": Move(None, "X", 1.0, number=5)}
    model = mjp.Model.parse("death: X -> @ mu * t * X", moves=moves)
    data = mjp.StateObservations([1, 2], {"X": [15, 5]})
    problem = mjp.Problem(model, initial={"X": 20}, parameters={"mu": "Gamma(4, 10)"}, observations=data)
    expected = stats.binom.logpmf([10, 5], [20, 15], 0.6 * np.exp([-0.2, -0.6])).sum()
    assert_exact_for_any_guide(problem, {"mu": 0.4}, expected, 0.3, 10_000)
    assert mjp.log_likelihood(problem, {"mu": 0.4}) == pytest.approx(expected, abs=1e-5)


def test_groups_with_their_own_shares_and_starts():
    (problem, oracle), point = farms(), {"mu": 0.4, "p": 0.45}
    assert_unbiased(ratios(filter_of(problem), point, oracle(point)))


def test_an_unknown_start_and_an_unknown_initial_count():
    model = mjp.Model.parse(BIRTH_DEATH, moves={"cull": Move("X", None, -0.5, share=0.5)})
    given = {"initial": {"X": "Poisson(12)"}, "parameters": {"mu": 0.4}, "start": "Uniform(-3, -1)"}
    problem = mjp.Problem(model, **given, observations=mjp.StateObservations([1], {"X": [5]}))
    initial, jumps = stats.poisson.pmf(np.arange(46), 12), [share(-0.5, "X", None, 0.5)]
    chain = Chain({"X": 45}, FLOCK, initial, jumps, [exactly(1, X=5)], start=-2.0)
    assert_unbiased(ratios(filter_of(problem), {"start": -2.0}, chain.log_likelihood({"mu": 0.4})))


@functools.cache
def grid(name):
    """Points of the posterior by Gauss and Legendre's rule, and their weights."""
    _, chain, point = MOVE_CASES[name]()
    nodes, weights = np.polynomial.legendre.leggauss(14)
    axes = []
    for parameter in point:
        low, high = PRIORS[parameter].ppf([1e-5, 1 - 1e-5])
        values = low + (high - low) * (nodes + 1) / 2
        axes.append(
            list(zip(values, (high - low) / 2 * weights * PRIORS[parameter].pdf(values), strict=True))
        )
    cells = list(itertools.product(*axes))
    points = [dict(zip(point, (value for value, _ in cell), strict=True)) for cell in cells]
    masses = np.array([np.prod([w for _, w in cell]) for cell in cells])
    masses *= np.exp([chain.log_likelihood(p) for p in points])
    return points, masses / masses.sum(), np.log(masses.sum())


def mixed(name, law):
    points, weights, _ = grid(name)
    return sum(weight * law(point) for point, weight in zip(points, weights, strict=True) if weight > 1e-7)


@functools.cache
def fitted(name, sampler):
    options = {"sampler": sampler and getattr(mjp, sampler)(), "paths": 500, "progress": False}
    return mjp.sample(MOVE_CASES[name]().problem, key=KEY, **options)


@pytest.mark.parametrize(
    ("name", "sampler", "chosen", "species"),
    [
        ("noisy_flock", None, "particles", ("X", "X")),
        ("noisy_flock", "SummedSampler", "summed", ("X", "X")),
        ("counted_flock", None, "particles", ("X", "X")),
        ("seen_removals", None, "", ("S", "S")),
        ("trade", None, "summed", ("X[a]", "A")),
    ],
)
def test_the_posterior_is_the_oracles(name, sampler, chosen, species):
    (problem, chain, point), posterior = MOVE_CASES[name](), fitted(name, sampler)
    assert chosen in posterior.sampler and posterior.mixing_problems() == []
    for parameter in point:
        mean, square = mixed(name, lambda p, parameter=parameter: p[parameter] ** np.array([1, 2]))
        assert_mean(posterior.draws[parameter], mean, np.sqrt(square - mean**2), parameter)
    for time in (0.65, 1.5):
        law = mixed(name, lambda p, time=time: chain.law(p, time, species[1]))
        assert_law(posterior.states([time])[species[0]][..., 0], law, f"the count at {time}")
    paths = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf[0]), posterior.paths_of())
    assert np.isfinite(jax.vmap(lambda path: mjp.path_log_density(problem.model, point, path))(paths)).all()


SELL = number(2.0, "X", None, 9)
CULLS = [share(0.7, "X", None, "p"), share(2.5, "X", None, "p")]
BUYS = [number(1.5, None, "X", 6), number(9.0, None, "X", 3)]


@pytest.mark.parametrize(
    ("start", "moves", "jumps", "time"),
    [
        (None, {}, BUYS[1:], 9.5),
        (None, {"buy": None, "more": Move(None, "X", 3.0, number=7)}, [number(3.0, None, "X", 7)], 3.5),
        (1.0, {}, [BUYS[0], SELL, CULLS[1]], 2.6),
        (2.0, {"sell": None}, CULLS[1:], 2.6),
        (2.0, {}, [SELL], 2.2),
        (0.7, {"cull": Move("X", None, 0.7, share="p / 2"), "sell": None}, BUYS, 1.6),
    ],
)
def test_a_scenario_branches_off_the_fitted_paths(start, moves, jumps, time):
    chain, begin = MOVE_CASES["noisy_flock"]().chain, start or 3.0
    found = fitted("noisy_flock", None).forecast([time], key=KEY, moves=moves, start=start)

    def law(p):
        own = [share(0.7, "X", None, p["p"] / 2)] * ("cull" in moves)
        onward = Chain({"X": 45}, FLOCK, {}, [*own, *jumps], start=begin)
        weights = chain.law(p, begin - 1e-9 * (start is not None), "X")
        return dataclasses.replace(onward, initial=weights).law(p, time, "X")

    assert_law(found["X"][..., 0], mixed("noisy_flock", law), "X")
    assert all((found[name] == 0).all() for name, move in moves.items() if move is None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"moves": {"sell": None}}, "'sell' is over by time 3, where this forecast begins"),
        ({"moves": {"sel": None}}, "no move 'sel' to call off"),
        ({"moves": {"new": Move("X", None, 1.0, number=1)}, "start": 2}, "'new' at time 1 is before time 2"),
        ({"moves": {"new": Move("X", None, 3.5, share="q")}}, "'q', which is no parameter of the fit"),
        ({"moves": {"new": Move("Y", None, 3.5, number=1)}}, "no species 'Y'"),
        ({"moves": {"new": 3}}, "as a Move, or as None"),
        ({"parameters": {"p": 2}}, "share of the move 'cull'"),
        ({"start": -1}, "within the fitted paths"),
        ({"start": 3.5}, "within the fitted paths"),
    ],
)
def test_a_scenario_that_cannot_be_is_refused(options, message):
    with pytest.raises(mjp.InputError, match=message):
        fitted("noisy_flock", None).forecast([4.0], key=KEY, **options)


def test_the_evidence_is_the_oracles():
    found = mjp.log_evidence(MOVE_CASES["noisy_flock"]().problem, key=KEY)
    assert abs(found.value - grid("noisy_flock")[2]) < 4.5 * found.standard_error


def test_a_scenario_adds_moves_to_a_model_without_any_and_replaces_those_with_labels():
    added = dated().forecast(["2020-03-06"], key=KEY, moves={"cull": Move("X", None, "2020-03-06", share=1)})
    assert added["cull"].any() and not added["X"].any()
    posterior = fitted("trade", None)
    back = Move("X[b]", "X[a]", 2.0, number=1)
    found = posterior.forecast([2.0], key=KEY, moves={"trade": back})
    assert [np.unique(found[name]).tolist() for name in ("X[a]", "X[b]", "trade")] == [[4], [3], [1]]


def test_files_keep_the_moves(tmp_path):
    problem, posterior = MOVE_CASES["noisy_flock"]().problem, fitted("noisy_flock", None)
    posterior.save(tmp_path / "fit.npz")
    again = mjp.load_posterior(tmp_path / "fit.npz")
    first, second = (fit.forecast([9.5], key=KEY, start=1.0) for fit in (posterior, again))
    assert (first["buy"] == 9).all() and all((first[name] == second[name]).all() for name in first)
    assert again.mixing_problems() == [] and again.predictive(key=KEY)["y"].shape == (4, 500, 4)
    options = {"key": KEY, "draws": 400, "progress": False, "checkpoint": tmp_path / "run.npz"}
    assert (mjp.sample(problem, **options).positions == mjp.sample(problem, **options).positions).all()
    with pytest.raises(mjp.InputError, match="moves"):
        mjp.sample(MOVE_CASES["counted_flock"]().problem, **options)


def test_a_sampler_of_your_own_gets_a_true_first_path():
    problem, _, point = MOVE_CASES["counted_flock"]()
    path = jax.tree.map(lambda leaf: jax.numpy.asarray(leaf[0]), Outset(problem, 0).start.path)
    assert path.states(problem.model.changes, np.arange(5.0)).ravel().tolist() == [12, 7, 5, 0, 4]
    assert np.isfinite(mjp.path_log_density(problem.model, point, path))


def test_data_that_no_path_meets_are_an_error():
    """The sale cannot be smaller than its number, which the linear proof does not know."""
    model = mjp.Model.parse("death: X -> @ mu * X", moves={"sell": Move("X", None, 0.5, number=500)})
    data = mjp.StateObservations([1], {"X": [900]})
    problem = mjp.Problem(model, initial={"X": 1000}, parameters={"mu": "Gamma(4, 10)"}, observations=data)
    with pytest.raises(mjp.SamplingError, match="Found no path that fits the data and the moves"):
        mjp.sample(problem, key=KEY, progress=False)
