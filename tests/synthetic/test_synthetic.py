import equinox as eqx
import jax
import numpy as np
import pytest
from cases import CASES, assert_law, assert_mean
from scipy import stats

import jaxmjp as mjp
from jaxmjp import models
from jaxmjp.paths.counting import firings, states_at
from jaxmjp.synthetic.data import simulate_data

KEY = jax.random.key(1)
ARRIVALS = mjp.Model.parse("arrival: 0 -> X @ a")


def mixed_problem(observations):
    parameters = {"lam": mjp.Pooled("Gamma(20, 2)"), "mu": "Gamma(2, 2)"}
    model = models.immigration_death()
    return mjp.Problem(
        model, initial={"X": "Poisson(4)"}, parameters=parameters, observations=observations, end=3
    )


def test_data_are_what_the_true_path_shows():
    times, who, nan = [2.0, 1.0, 3.0, 0.5, 1.0], ["b", "a", "a", "b", "b"], np.nan
    problem = mixed_problem(
        [
            mjp.StateObservations(times, {"X": [1, 1, nan, 1, 1]}, group=who),
            mjp.IncidenceObservations(times, {"immigration": [1] * 5, "death": [1, nan, 1, 1, 1]}, group=who),
            mjp.EventObservations([1.0], "death", group=["a"], marks=[1.0], mark_distribution="X + t"),
        ]
    )
    new, paths = simulate_data(problem, {"lam": [5.0, 20.0], "mu": 1.0}, key=KEY)
    states, counts, events = new.observations
    for row, (time, label, previous) in enumerate(zip(times, who, [1.0, 0.0, 1.0, 0.0, 0.5], strict=True)):
        path = jax.tree.map(lambda leaf, label=label: leaf[new.groups.index(label)], paths)
        fired = np.diff(firings(path, 2, np.array([previous, time])), axis=0)[0]
        assert counts.values["immigration"][row] == fired[0]
        np.testing.assert_equal(counts.values["death"][row], nan if row == 1 else fired[1])
        np.testing.assert_equal(
            states.values["X"][row], nan if row == 2 else float(path.states(new.model.changes, time)[0])
        )
        deaths, mine = path.times[path.reactions == 1], events.group == label
        np.testing.assert_array_equal(events.times[mine], deaths)
        np.testing.assert_array_equal(path.seen[path.reactions == 1], np.arange(len(deaths)))
        np.testing.assert_allclose(
            events.marks[mine], states_at(path, new.model.changes, deaths)[:, 0] + 1 + deaths
        )
    assert paths.count[1] > 2 * paths.count[0]
    rebuilt = mixed_problem(new.observations).target
    for name in ("times", "resets", "event_times", "event_reactions", "event_marks", "events"):
        np.testing.assert_array_equal(getattr(new.target.records, name), getattr(rebuilt.records, name))
    np.testing.assert_array_equal(*(np.nansum(t.records.values, axis=-1) for t in (new.target, rebuilt)))
    assert new.target.space.latest_start == rebuilt.space.latest_start


def test_noise_and_reporting_have_their_laws_and_nothing_compiles_again(nothing_compiled):
    blocks = [
        mjp.IncidenceObservations([1, 3], {"cases": [0, 0]}, {"cases": "Binomial(arrival, 0.5)"}),
        mjp.StateObservations([2], {"y": [0.0]}, {"y": "Normal(X, 2)"}),
        mjp.EventObservations([], "arrival", "rho"),
    ]
    parameters = {"a": "Gamma(1, 1)", "rho": 0.25}
    problem = mjp.Problem(ARRIVALS, initial={"X": 0}, parameters=parameters, observations=blocks)
    first, *keys = jax.random.split(KEY, 400)
    simulate_data(problem, {"a": 1.0}, key=first)
    with nothing_compiled():
        data = [simulate_data(problem, {"a": 4.0}, key=key)[0].observations for key in keys]
    assert_law([[d[0].values["cases"][1] for d in data]], stats.poisson.pmf(np.arange(40), 4))
    assert_mean([[(d[1].values["y"][0] - 8) ** 2 for d in data]], 12, np.sqrt(2 * 12**2 + 8))
    assert_law([[len(d[2].times) for d in data]], stats.poisson.pmf(np.arange(40), 3))


def test_the_final_state_is_data_too_and_the_end_stays():
    problem = CASES["unknown_start"].problem
    new, path = simulate_data(problem, {"beta": 0.5, "gamma": 0.4, "start": -1.0}, key=KEY)
    records = new.target.records
    assert path.start == -1 and records.end[0] == 2.2
    assert records.values[0, 0, 0] == path.states(new.model.changes, 2.2)[1] > 0
    assert eqx.tree_equal(jax.tree.structure(new), jax.tree.structure(problem))


def test_bad_input():
    block = mjp.StateObservations([1], {"y": [0]}, {"y": "Binomial(5, X / 3)"})
    problem = mjp.Problem(ARRIVALS, initial={"X": 0}, parameters={"a": "Gamma(1, 1)"}, observations=block)
    with pytest.raises(mjp.InputError, match="'a' has no value"):
        simulate_data(problem, {}, key=KEY)
    with pytest.raises(mjp.InputError, match="is after the observation"):
        simulate_data(problem, {"a": 1, "start": 2}, key=KEY)
    with pytest.raises(mjp.InputError, match="column 'y' is invalid on a simulated path"):
        simulate_data(problem, {"a": 50}, key=KEY)
