import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from cases import CASES, QUEUE, SIR
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxmjp as mjp
from jaxmjp.initialisation import find_landscape, find_start
from jaxmjp.samplers.rates import log_joint

SEIR = "exposure: S -> E @ beta * S * I\nonset: E -> I @ sigma * E\nremoval: I -> R @ gamma * I"
VAGUE = "LogNormal(0, 100)"
NA = np.nan


def simulate(text, initial, parameters, end, seed=0):
    """Gillespie's method in plain Python: event times, reactions, and a function for the states."""
    model, rng = mjp.Model.parse(text), np.random.default_rng(seed)
    changes, needs = model.changes, model.needs
    state, t, times, fired = np.array([initial[name] for name in model.species]), 0.0, [], []
    states = [state]
    while True:
        values = parameters | dict(zip(model.species, state.tolist(), strict=True))
        rates = np.cumsum([r.rate(t, {}, values) for r in model.reactions] * (state >= needs).all(axis=1))
        if not rates[-1] or (t := t + rng.exponential(1 / rates[-1])) > end:
            break
        fired.append(np.searchsorted(rates, rng.uniform(0, rates[-1])))
        state = state + changes[fired[-1]]
        times.append(t)
        states.append(state)
    times, states = np.array(times), np.array(states)
    events = {name: times[np.array(fired) == r] for r, name in enumerate(model.reaction_names)}
    return events, lambda at: dict(
        zip(model.species, states[np.searchsorted(times, at, "right")].T, strict=True)
    )


def problem_of(text, initial, parameters, *observations, capacity=None, **options):
    model = mjp.Model.parse(text, capacity=capacity)
    return mjp.Problem(model, initial=initial, parameters=parameters, observations=observations, **options)


def assert_feasible(problem, state):
    assert np.isfinite(jax.jit(lambda s: log_joint(problem.target, s.position, s.path))(state))


def assert_near(problem, state, truth, factor):
    found = problem.target.space.constrain(state.position)
    for name, value in truth.items():
        assert value / factor < found[name] < value * factor, (name, float(found[name]), value)


def states_of(problem, state, times):
    """Along the first group's path, on which every event must find its reactants."""
    path, model = state.path, problem.model
    when, fired = path.times[0, : path.count[0]], path.reactions[0, : path.count[0]]
    states = path.initial[0] + np.vstack([0 * model.changes[:1], model.changes[fired]]).cumsum(axis=0)
    assert (states[:-1] >= model.needs[fired]).all() and (np.diff(when, prepend=path.start[0]) >= 0).all()
    return dict(zip(model.species, states[np.searchsorted(when, times, "right")].T, strict=True))


def times_of(problem, state, reaction):
    path = state.path
    return path.times[
        (path.reactions == problem.model.reaction_names.index(reaction)) & np.isfinite(path.times)
    ]


QUICK = ("unknown_start",)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=() if name in QUICK else pytest.mark.slow) for name in CASES]
)
def test_the_start_has_positive_density_and_lies_within_the_posterior(name):
    case = CASES[name]
    state = find_start(case.problem, 3)
    assert_feasible(case.problem, state)
    values = case.problem.target.space.constrain(state.position)
    assert (state.path.start == values["start"]).all()
    for parameter in case.problem.target.space.names:
        assert abs(values[parameter] - case.answer.mean[parameter]) < 2.5 * case.answer.sd[parameter]


def outbreak(unit=1.0, people=300, seed=1, prior=VAGUE):
    initial, truth = {"S": people - 10, "I": 10, "R": 0}, {"beta": 2.0 / people, "gamma": 0.8}
    times = np.linspace(1, 8, 8)
    seen = simulate(SIR, initial, truth, 8, seed)[1](times)
    block = mjp.StateObservations(times * unit, {"S": seen["S"], "I": seen["I"]})
    return problem_of(SIR, initial, dict.fromkeys(truth, prior), block), truth, seen


@pytest.mark.parametrize("unit", [1e-6, 1.0, 86400e3])
def test_rates_come_from_the_data_in_any_time_unit(unit):
    problem, truth, seen = outbreak(unit)
    state = find_start(problem)
    assert_near(problem, state, {name: value / unit for name, value in truth.items()}, 1.25)
    np.testing.assert_array_equal(states_of(problem, state, np.arange(1, 9) * unit)["I"], seen["I"])


def test_the_seed_decides_the_state_and_new_data_compile_nothing(nothing_compiled, caplog):
    problem, other = outbreak()[0], outbreak(seed=2)[0]
    first = find_start(problem, 5)
    with nothing_compiled():
        again, reseeded, _ = find_start(problem, 5), find_start(problem, 6), find_start(other, 5)
        assert not caplog.records  # nor is anything traced
    assert np.isfinite(first.position).all()
    jax.tree.map(np.testing.assert_array_equal, first, again)
    assert (first.path.times != reseeded.path.times).any()
    assert all(type(leaf) is np.ndarray for leaf in jax.tree.leaves(first))


def test_a_start_at_each_mode_of_a_landscape():
    text, times = "first: A -> B @ a * A\nsecond: B -> C @ b * B", np.arange(1, 11) / 2
    initial, priors = {"A": 300, "B": 0, "C": 0}, dict.fromkeys("ab", "LogNormal(0, 1)")
    done = simulate(text, initial, {"a": 0.4, "b": 3.0}, 5)[1](times)["C"]
    problem = problem_of(text, initial, priors, states(times, C=done))
    landscape = find_landscape(problem)
    assert len(landscape.modes) == 2
    for index, mode in enumerate(landscape.modes):
        state = find_start(problem, 0, index, landscape)
        np.testing.assert_array_equal(state.position, mode.peak.position)
        found = states_of(problem, state, times)
        np.testing.assert_array_equal(found["C"], done)
        assert (found["A"][1] > found["B"][1]) == (state.position[0] < state.position[1])


@pytest.mark.parametrize(
    "given", [{"beta": 0.01}, {"beta": 1e-5, "gamma": 30.0}, {"beta": 3.0, "gamma": 1e-4}]
)
def test_a_start_at_given_values_however_far_from_the_data(given):
    problem, truth, seen = outbreak()
    state = find_start(problem, parameters=given)
    assert_near(problem, state, given, 1 + 1e-9)
    assert_near(problem, state, truth | given, 1.25)
    np.testing.assert_array_equal(states_of(problem, state, np.arange(1, 9))["I"], seen["I"])
    with pytest.raises(mjp.InputError, match=r"beta = -1.* is not inside the range of its prior"):
        find_start(problem, parameters={"beta": -1.0})


@pytest.mark.slow
def test_removal_times_of_a_large_outbreak_with_an_unknown_start():
    initial, truth = {"S": 29999, "I": 1, "R": 0}, {"beta": 2 / 30000, "gamma": 1.0}
    removals = simulate(SIR, initial, truth, np.inf, 4)[0]["removal"]
    assert len(removals) > 20000
    priors, block = dict.fromkeys(truth, "Gamma(1, 0.001)"), mjp.EventObservations(removals, "removal")
    problem = problem_of(SIR, initial, priors, block, start="unknown", final={"I": 0})
    state = find_start(problem)
    assert_near(problem, state, truth, 1.1)
    assert states_of(problem, state, [removals[-1]])["I"] == 0


@pytest.mark.slow
def test_removal_times_with_daily_onsets():
    initial, truth = {"S": 1995, "E": 0, "I": 5, "R": 0}, {"beta": 0.5 / 2000, "sigma": 0.3, "gamma": 0.2}
    events, days = simulate(SEIR, initial, truth, 150)[0], np.arange(151.0)
    onsets = np.histogram(events["onset"], days)[0]
    blocks = (
        mjp.IncidenceObservations(days[1:], {"onset": onsets}),
        mjp.EventObservations(events["removal"], "removal"),
    )
    problem = problem_of(SEIR, initial, dict.fromkeys(truth, VAGUE), *blocks)
    state = find_start(problem)
    assert_near(problem, state, truth, 1.3)
    np.testing.assert_array_equal(np.histogram(times_of(problem, state, "onset"), days)[0], onsets)
    assert states_of(problem, state, times_of(problem, state, "exposure"))["I"].min() > 0


@pytest.mark.slow
def test_a_few_hundred_cases_among_millions_with_gaps_and_an_intervention():
    initial = {"S": 5_400_000, "E": 0, "I": 1, "R": 0}
    text = SEIR.replace("beta * S", "beta * (1 - 0.8 * (t > 90)) / 5.4e6 * S")
    truth, days = {"beta": 0.3, "sigma": 0.12, "gamma": 0.15}, np.arange(181.0)
    events = next(
        e for seed in range(99) if len((e := simulate(text, initial, truth, 180, seed)[0])["onset"]) > 200
    )
    counts = {name: np.histogram(events[name], days)[0].astype(float) for name in ("onset", "removal")}
    for column in counts.values():
        column[2:45] = NA
    problem = problem_of(
        text, initial, dict.fromkeys(truth, "LogNormal(-2, 2)"), mjp.IncidenceObservations(days[1:], counts)
    )
    state = find_start(problem)
    assert_near(problem, state, truth, 2)
    assert_feasible(problem, state)


@pytest.mark.slow
def test_two_coupled_towns_with_weekly_counts():
    text = """
        catch1: S1 -> I1 @ beta * S1 * (I1 + c * I2)
        catch2: S2 -> I2 @ beta * S2 * (I2 + c * I1)
        lose1: I1 -> 0 @ gamma * I1
        lose2: I2 -> 0 @ gamma * I2
    """
    initial, truth = {"S1": 995, "I1": 5, "S2": 1000, "I2": 0}, {"beta": 4e-4, "gamma": 0.2, "c": 0.03}
    events, weeks = simulate(text, initial, truth, 112)[0], np.arange(0, 113.0, 7)
    counts = {name: np.histogram(events[name], weeks)[0] for name in ("catch1", "catch2")}
    problem = problem_of(
        text, initial, dict.fromkeys(truth, VAGUE), mjp.IncidenceObservations(weeks[1:], counts)
    )
    state = find_start(problem)
    assert_near(problem, state, truth, 2)
    assert_feasible(problem, state)


@pytest.mark.slow
def test_a_gene_network_with_hidden_species_and_unknown_noise():
    text = """
        transcribe: G -> G + M @ k * G
        translate: M -> M + P @ 2 * M
        pair: 2 P -> D @ a * P * (P - 1) / 2
        part: D -> 2 P @ 0.5 * D
        bind: G + D -> B @ 0.01 * G * D
        free: B -> G + D @ 0.3 * B
        lose_m: M -> 0 @ 0.5 * M
        lose_p: P -> 0 @ d * P
    """
    initial, truth = {"G": 10, "M": 0, "P": 0, "D": 0, "B": 0}, {"k": 1.5, "a": 0.02, "d": 0.4}
    times, rng = np.arange(1.0, 41), np.random.default_rng(0)
    seen = simulate(text, initial, truth, 40)[1](times)
    noisy = {name: rng.normal(seen[name], 4) for name in "PD"}
    block = mjp.StateObservations(times, noisy, {name: f"Normal({name}, sd)" for name in "PD"})
    problem = problem_of(
        text, initial, dict.fromkeys(truth, "LogNormal(0, 5)") | {"sd": "Gamma(1, 0.001)"}, block
    )
    state = find_start(problem)
    assert_near(problem, state, truth | {"sd": 4}, 2)
    found = states_of(problem, state, times)
    for name in "PD":  # within twice the noise
        assert np.sqrt(np.mean((found[name] - seen[name]) ** 2)) < 8


@pytest.mark.slow
def test_opposing_reactions_do_not_speed_up_without_limit():
    text, truth, times = (
        "birth: X -> 2 X @ b * X\ndeath: X -> 0 @ d * X",
        {"b": 1.1, "d": 1.0},
        np.arange(1, 41) / 4,
    )
    block = mjp.StateObservations(times, simulate(text, {"X": 100}, truth, 10)[1](times))
    problem = problem_of(text, {"X": 100}, dict.fromkeys(truth, "Gamma(1, 0.001)"), block)
    assert_near(problem, find_start(problem), truth, 2)


def test_real_bounded_and_discrete_parameters():
    initial, times = {"S": 495, "I": 5, "R": 0}, np.arange(1.0, 15)
    ill = simulate(SIR, initial, {"beta": 0.004, "gamma": 1.0}, 15)[1](times)["I"]
    text = "infection: S + I -> 2 I @ exp(b - 1000) * S * I / n\nremoval: I -> R @ I / days"
    priors = {"b": "Normal(1000, 10)", "days": "Uniform(0, 100)", "n": "DiscreteUniform(499, 501)"}
    problem = problem_of(text, initial, priors, mjp.StateObservations(times, {"I": ill}))
    state = find_start(problem)
    assert_near(problem, state, {"days": 1.0}, 1.3)
    assert abs(state.position[0] - 1000 - np.log(2)) < 0.3 and 498.5 < state.position[2] < 501.5


@pytest.mark.slow
def test_panel_data_coded_as_one_number():
    text = "fall: A -> B @ a * A\nheal: B -> A @ b * B\nworsen: B -> C @ c * B"
    initial, truth, times = {"A": 1, "B": 0, "C": 0}, {"a": 0.3, "b": 0.2, "c": 0.25}, np.arange(1.0, 7)
    codes = []
    for subject in range(60):
        seen = simulate(text, initial, truth, 6, subject)[1](times)
        codes += list(seen["B"] + 2 * seen["C"])
    block = mjp.StateObservations(
        np.tile(times, 60), {"y": codes}, {"y": "B + 2 * C"}, group=np.arange(360) // 6
    )
    problem = problem_of(text, initial, dict.fromkeys(truth, VAGUE), block)
    state = find_start(problem)
    assert_near(problem, state, truth, 2)
    assert_feasible(problem, state)


def queue(column, values, initial=5, parameters=None, text=QUEUE):
    block = mjp.StateObservations(np.arange(1.0, len(values) + 1), {"y": values}, {"y": column})
    return problem_of(text, {"X": initial}, parameters or {"a": "Gamma(4, 1)", "mu": "Gamma(2, 4)"}, block)


@pytest.mark.parametrize(
    ("column", "values", "holds"),
    [
        ("X * X", [49, 4, 900], lambda x, y: x * x == y),
        ("X % 3", [1, 0, 2], lambda x, y: x % 3 == y),
        ("X > 12", [0, 1, 0], lambda x, y: (x > 12) == y),
        ("Uniform(X - 0.6, X + 0.6)", [3.5, 20.2, 0.1], lambda x, y: np.abs(x - y) < 0.6),
        ("Binomial(X, 0.99)", [3, 25, 0], lambda x, y: x >= y),
        ("LogNormal(log(X), 0.5)", [0.1, 0.05, 3], lambda x, y: x > 0),
        ("Cauchy(X, 0.5)", [40, 42, 39], lambda x, y: np.abs(x - y) < 10),
    ],
)
def test_columns_that_are_not_linear_or_have_a_narrow_support(column, values, holds):
    problem = queue(column, values)
    assert holds(states_of(problem, find_start(problem), [1, 2, 3])["X"], np.array(values)).all()


def test_function_rates_that_are_zero_for_a_time_and_an_initial_law_with_holes():
    def arrival(t, state, parameters):
        return parameters["a"] * jnp.where((t > 0.7) & (t < 0.75), 1.0, 0.0)

    model = mjp.Model([mjp.Reaction("arrival", {}, {"X": 1}, arrival)])
    initial = {"X": dist.Categorical(np.array([0.5, 0, 0, 0, 0, 0, 0.5]))}
    block = mjp.StateObservations([2.0], {"X": [9]})
    problem = mjp.Problem(model, initial=initial, parameters={"a": "LogNormal(4, 1)"}, observations=block)
    state = find_start(problem)
    assert state.path.initial.item() in (0, 6) and states_of(problem, state, [2.0])["X"] == 9
    assert (np.abs(times_of(problem, state, "arrival") - 0.725) < 0.025).all()


def small_sir(*observations, **options):
    initial, priors = {"S": 9, "I": 1, "R": 0}, {"beta": VAGUE, "gamma": VAGUE}
    return problem_of(SIR, initial, priors, *observations, **options)


def states(times, **columns):
    return mjp.StateObservations(times, columns)


DATES = np.array(["2020-03-02", "2020-03-03"] * 2, "datetime64[D]")
IMPOSSIBLE = {
    r"value 8 of column 'S' at time 3\b": lambda: small_sir(
        states([1, 2, 3, 4], S=[8, 7, 8, 5], I=[2, 2, 1, 2])
    ),
    r"value 5 of column 'S' at time 3\b": lambda: small_sir(states([1, 2, 3], S=[8, 7, 5], I=[2, 0, NA])),
    r"'S' together with .*'I' at time 1\b": lambda: small_sir(states([1], S=[8], I=[4])),
    r"'removal' event \(number 11\) at time 11\b": lambda: small_sir(
        mjp.EventObservations(np.arange(1, 15), "removal")
    ),
    r"2 'removal' events at time 0\b": lambda: small_sir(mjp.EventObservations([0, 0, 1], "removal")),
    r"final I = 3": lambda: small_sir(mjp.EventObservations(np.arange(1, 9), "removal"), final={"I": 3}),
    r"value 4 of column 'infection' at time 2\b": lambda: small_sir(
        mjp.IncidenceObservations([1, 2], {"infection": [6, 4]})
    ),
    r"value 7 of column 'y' at time 3\b": lambda: small_sir(
        mjp.IncidenceObservations([1, 2, 3], {"y": [3, NA, 7]}, {"y": "Binomial(infection, 0.5)"})
    ),
    r"value 2 of column 'y' at time 2\b": lambda: small_sir(
        mjp.StateObservations([1, 2], {"I": [0, NA], "y": [NA, 2]}, {"y": "Poisson(I)"})
    ),
    r"value 7 of column 'y' at time 1\b": lambda: small_sir(
        mjp.StateObservations([1], {"y": [7]}, {"y": "S * S"})
    ),
    r"'S' at 2020-03-03 in group 'b'": lambda: small_sir(
        mjp.StateObservations(DATES, {"S": [8, 7, 7, 8]}, group=list("aabb")), start="2020-03-01"
    ),
    r"value 4 of column 'y' at time 2\b": lambda: queue(
        "X", [7, 4], 5, {"a": 1.0}, "up: 0 -> 2 X @ a\ndown: 2 X -> 0 @ X"
    ),
}


@pytest.mark.parametrize("message", IMPOSSIBLE)
def test_impossible_data_are_traced_to_the_observation_at_fault(message):
    problem = IMPOSSIBLE[message]()
    for function in (mjp.check_feasible, find_start):
        with pytest.raises(mjp.ImpossibleDataError, match=message):
            function(problem)


def test_failing_to_find_a_path_is_not_called_impossible():
    problem = queue("X", [9], 5, {"a": "Gamma(4, 1)"}, "arrival: 0 -> X @ a * (X != 7)")
    with pytest.raises(mjp.SamplingError, match=r"Found no path.*time"):
        find_start(problem)


def test_a_rare_source_is_not_mistaken_for_none():
    problem = queue("X", [0, 3], 0, {"a": 50.0}, "arrival: 0 -> X @ X + a * (abs(t - 1.5031) < 1e-4)")
    mjp.check_feasible(problem)
    with pytest.raises(mjp.ImpossibleDataError, match=r"value 3 of column 'y' at time 2\b"):
        mjp.check_feasible(queue("X", [0, 3], 0, {"a": 50.0}, "arrival: 0 -> X @ a * X"))


def test_a_negative_rate_is_named_with_its_state_and_time():
    problem = queue("X", [9, 14], 5, {"mu": VAGUE}, "arrival: 0 -> X @ 4\ndeath: X -> 0 @ mu * (10 - X)")
    with pytest.raises(mjp.InputError, match=r"'death' is -.* at time [\d.]+, with X = 11"):
        find_start(problem)


@pytest.mark.slow
@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(2, 25), st.floats(0.5, 4), st.booleans())
def test_whatever_the_model_simulates_gets_a_path(seed, people, strength, ties):
    initial, rng = {"S": people, "E": 1, "I": 0, "R": 0}, np.random.default_rng(seed)
    events, at = simulate(SEIR, initial, {"beta": strength / people, "sigma": 2.0, "gamma": 1.0}, 6, seed)
    times = np.arange(1.0, 7)
    seen = {name: np.where(rng.uniform(size=6) < 0.5, at(times)[name], NA) for name in "SI"}
    removals = np.ceil(events["removal"]) if ties else events["removal"]
    blocks = mjp.StateObservations(times, seen), mjp.EventObservations(removals, "removal")
    problem = problem_of(SEIR, initial, dict.fromkeys(("beta", "sigma", "gamma"), "Gamma(1, 0.001)"), *blocks)
    state = find_start(problem, seed)
    found = states_of(problem, state, times)
    assert all((np.isnan(seen[name]) | (seen[name] == found[name])).all() for name in seen)
    np.testing.assert_array_equal(times_of(problem, state, "removal"), removals)
    assert (states_of(problem, state, times_of(problem, state, "exposure"))["I"] > 0).all()
