"""Moves in simulation, in the density of a path and in the mean field."""

import dataclasses

import jax
import numpy as np
import pytest
from cases import assert_law, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from move_cases import MOVE_CASES
from scipy import stats

import jaxmjp as mjp
from jaxmjp import Move
from jaxmjp.paths.counting import states_at
from jaxmjp.paths.moves import draw_binomial

KEY = jax.random.key(0)


@pytest.mark.parametrize(
    ("name", "species"),
    [
        ("noisy_flock", {"X": "X"}),
        pytest.param("trade", {"X[a]": "A", "X[b]": "B"}, marks=pytest.mark.slow),
        pytest.param("stages", {"X.stage1": "A", "X.stage2": "B"}, marks=pytest.mark.slow),
    ],
)
def test_simulated_states_have_the_oracles_law(name, species):
    problem, chain, point = MOVE_CASES[name]()
    model, times = problem.model, np.array([0.7, 1.0, 2.0, 2.6])
    initial = dict(zip(model.species, problem.target.initial, strict=True))
    states = states_at(
        mjp.simulate(model, point, initial, key=KEY, end=2.6, paths=4000), model.changes, times
    )
    chain = dataclasses.replace(chain, looks=[])
    for place, time in enumerate(times):
        for own, other in species.items():
            counts = states[None, :, place, model.species.index(own)]
            assert_law(counts, chain.law(point, time, other), f"{own} at {time}")


@pytest.mark.parametrize(
    ("size", "share"), [(0, 0.3), (1, 0.01), (7, 0.9), (9, 0.0), (9, 1.0), (100_000, 0.4)]
)
def test_the_binomial_draw_gives_each_count_its_share_of_the_uniforms(size, share):
    points = 20_000
    counts = jax.jit(draw_binomial)((np.arange(points) + 0.5) / points, float(size), share)
    found = np.bincount(np.asarray(counts, int), minlength=size + 1) / points
    assert np.abs(found - stats.binom.pmf(np.arange(size + 1), size, share)).max() <= 1.01 / points


ROWS = st.lists(
    st.tuples(st.integers(0, 4), st.integers(0, 12)), min_size=3, max_size=3, unique_by=lambda r: r[0]
)


@given(there=ROWS, back=ROWS, first=st.integers(0, 15), capacity=st.integers(0, 15))
def test_numbers_do_what_a_ledger_does(there, back, first, capacity):
    tables = {"there": ("A", "B", there), "back": ("B", "A", back)}
    moves = {
        name: Move(source, destination, [t for t, _ in rows], number=[n for _, n in rows])
        for name, (source, destination, rows) in tables.items()
    }
    model = mjp.Model.parse("idle: A -> B @ 0", capacity={"B": capacity}, moves=moves)
    path = mjp.simulate(model, {}, {"A": first, "B": 0}, key=KEY, end=3.0)
    a, b, ledger = first, 0, []
    for time in range(4):
        out = min(dict(there).get(time, 0), a, capacity - b)
        net = out - min(dict(back).get(time, 0), b + out)
        a, b = a - net, b + net
        ledger.append([a, b])
    assert states_at(path, model.changes, np.arange(4.0)).tolist() == ledger
    assert mjp.path_log_density(model, {}, path) == 0


@pytest.mark.slow
def test_the_density_of_a_path_holds_the_chance_of_each_move():
    moves = {"buy": Move(None, "X", 1.0, number=2), "cull": Move("X", None, [1.0, 1.5, 9.0], share="p")}
    model = mjp.Model.parse("death: X -> @ mu * X", moves=moves)

    def density(times, reactions, p=0.3):
        buffers = np.array([*times, np.inf]), np.array([*reactions, 0]), np.full(len(times) + 1, -1)
        path = mjp.Path(*map(jax.numpy.asarray, (0.0, 2.0, np.array([5.0]), *buffers, len(times))))
        return mjp.path_log_density(model, {"mu": 0.5, "p": p}, path)

    good = [0.4, 1, 1, 1, 1], [0, 1, 1, 2, 2]
    exposure = 0.5 * (5 * 0.4 + 4 * 0.6 + 4 * 1.0)
    expected = np.log(2.5) - exposure + stats.binom.logpmf(2, 6, 0.3) + stats.binom.logpmf(0, 4, 0.3)
    assert density(*good) == pytest.approx(expected)
    assert jax.grad(lambda p: density(*good, p))(0.3) == pytest.approx(2 / 0.3 - 8 / 0.7)
    wrong = ([1], [1]), ([1, 1, 1], [2, 1, 1]), ([1, 1, 1], [1, 2, 1]), ([1, 1, 1.2], [1, 1, 2])
    assert [density(*events) for events in wrong] == [-np.inf] * 4


@pytest.mark.slow
def test_the_mean_field_jumps_and_has_gradients():
    moves = {
        "cull": Move("X", None, [0.0, 2.0], share="p"),
        "sell": Move("X", None, [1.0, 3.0], number=[10, 500]),
    }
    model = mjp.Model.parse("death: X -> @ mu * X", moves=moves)

    def curve(p):
        return mjp.mean_field(model, {"mu": np.log(2), "p": p}, {"X": 160}, [2.0, 0.0, 1.0, 1.5, 3.5])["X"]

    assert np.allclose(curve(0.5), [7.5, 80, 30, 30 / 2**0.5, 0], atol=1e-5)
    assert jax.grad(lambda p: curve(p)[0])(0.5) == pytest.approx(-15 - 20, rel=1e-5)


@pytest.mark.slow
def test_thinning_large_moves_and_faults_under_jit():
    model = mjp.Model.parse("death: X -> @ 1e-3 * t * X", moves={"cull": Move("X", None, 1.0, share="p")})
    paths = mjp.simulate(model, {"p": 0.5}, {"X": 200_000}, key=KEY, end=2.0, paths=100)
    left, chance = states_at(paths, model.changes, np.array([2.0])).ravel(), 0.5 * np.exp(-2e-3)
    law = stats.binom(200_000, chance)
    assert_mean(left[None], law.mean(), law.std(), "X", min_ess=20)
    assert_mean((left[None] - law.mean()) ** 2, law.var(), 2**0.5 * law.var(), "its variance", min_ess=20)

    def count(p):
        return mjp.simulate(model, {"p": p}, {"X": 20}, key=KEY, end=2.0, capacity=8).count

    assert jax.vmap(count)(np.array([1.5, 1.0, 0.0])).tolist() == [-6, -1, 0]


@pytest.mark.slow
def test_paths_run_past_the_last_move_to_absorption_and_groups_skip_moves_before_their_start():
    moves = {"buy": Move(None, "X", [1.0, 50.0], number=[2, 3])}
    model, groups = mjp.Model.parse("death: X -> D @ X", moves=moves), {"id": [1, 2], "entry": [0.0, 2.0]}
    given = {"initial": {"X": 1, "D": 0}, "parameters": {}, "start": "entry", "end": "absorbed"}
    groups["dead"] = [6, 4]
    problem = mjp.Problem(model, **given, final={"D": "dead"}, groups=mjp.Groups(groups, "id"))
    _, paths = mjp.simulate_data(problem, {}, key=KEY)
    assert states_at(paths, model.changes, np.array([1e9]))[:, 0].tolist() == [[0, 6], [0, 4]]
    assert mjp.log_likelihood(problem, {}) == pytest.approx(0, abs=1e-8)
