import copy
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import CASES, as_posterior, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from made_up import DAYS, dated, made_up, pooled
from scipy.signal import lfilter

import jaxmjp as mjp
from jaxmjp.paths.counting import states_at
from jaxmjp.results.diagnostics import mixing_of, mixing_problems

KEY = jax.random.key(2)


def one_path(times, reactions, initial, end, capacity=12):
    """With axes (chain, draw, group)."""
    slots = [
        np.pad(np.array(x, t), (0, capacity - len(x)), constant_values=p)
        for x, t, p in ((times, float, np.inf), (reactions, int, 0), ([], int, -1))
    ]
    path = mjp.Path(0.0, end, np.array(initial, float), *slots, len(times))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None, None, None], path)


def assert_centred(draws, means, variances):
    """Each draw has its own mean and variance."""
    assert_mean((draws - means) / np.sqrt(variances), 0, 1)


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 1)), max_size=12), st.lists(st.integers(0, 5)))
def test_states_count_the_events_up_to_each_time(events, times):
    events, changes = sorted(events), np.array([[2, -1], [-1, 0]])
    path = one_path([t for t, _ in events], [r for _, r in events], [20, 30], 5.0)
    expected = [np.array([20, 30]) + sum(changes[r] for t, r in events if t <= time) for time in times]
    np.testing.assert_array_equal(
        states_at(path, changes, np.array(times))[0, 0, 0], np.reshape(expected, (-1, 2))
    )


def test_draws_are_constrained_and_named():
    posterior = pooled()
    np.testing.assert_allclose(posterior.draws["mu"], np.exp(posterior.positions[..., 1:]))
    summary = posterior.summary(probability=0.9)
    assert list(summary.index) == ["m", "mu[ann]", "mu[bob]"]
    assert list(summary.columns) == ["mean", "sd", "5%", "95%", "ess", "r_hat", "ess_tail"]
    bob = posterior.draws["mu"][..., 1]
    expected = [bob.mean(), bob.std(ddof=1), *np.quantile(bob, [0.05, 0.95])]
    np.testing.assert_allclose(summary.loc["mu[bob]", ["mean", "sd", "5%", "95%"]], expected)
    assert "2 chains of 100 draws" in repr(posterior) and "mu[bob]" in repr(posterior)


def test_states_take_dates_and_groups():
    np.testing.assert_array_equal(dated().states(DAYS)["X"], dated().states([4, 1, 2])["X"])
    assert pooled().states(2.5, "bob")["X"].shape == (2, 50, 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dated().states(["2020-03-06"]), "2020-03-06, after the end, 2020-03-05.*forecast"),
        (lambda: dated().states([-0.1]), "before the start"),
        (lambda: dated().states([1], "ann"), "no groups"),
        (lambda: pooled().states([2.5], "ann"), "after the end"),
        (lambda: pooled().states([1]), "pick one"),
        (lambda: pooled().states([1], "eve"), "Unknown group 'eve'"),
        (lambda: pooled().states(DAYS, "ann"), "is a date"),
        (lambda: dated().summary(probability=95), "such as 0.95"),
        (lambda: dated().summary({"lam": "2 * lam"}), "already a parameter"),
        (lambda: dated().summary({"x": np.zeros(3)}), "shape"),
        (lambda: dated().derive("lamb / mu"), "Did you mean 'lam'"),
        (lambda: dated().derive("log(lam - 1)"), "NaN in"),
        (lambda: dated().peak("Y"), "Unknown species"),
        (lambda: dated().forecast([3, 5], key=KEY), "from the end"),
        (lambda: dated().forecast([6, 5], key=KEY), "increasing"),
        (lambda: dated().forecast([5], key=KEY, parameters={"nu": 1}), "Unknown parameter"),
        (lambda: dated().forecast([5], key=KEY, parameters={"mu": [1, 2]}), "one number"),
    ],
)
def test_bad_requests(call, message):
    with pytest.raises(mjp.InputError, match=message):
        call()


def autoregression(correlation, draws=5000):
    return lfilter([1], [1, -correlation], np.random.default_rng(1).normal(size=(4, draws)))


def test_ess_is_that_of_an_autoregression_whatever_its_tails():
    draws = autoregression(0.6)
    ess, r_hat, tail = mixing_of(draws)
    assert ess == pytest.approx(draws.size * 0.4 / 1.6, rel=0.1) and r_hat < 1.01
    assert mixing_of(np.exp(10 * draws))[::2] == (ess, tail)


@pytest.mark.stack
@given(
    st.integers(2, 4),
    st.integers(4, 300),
    st.sampled_from([-0.9, 0, 0.5, 0.99]),
    st.sampled_from(["alike", "narrow", "shifted", "whole"]),
)
def test_the_figures_are_those_of_arviz(chains, length, correlation, kind):
    arviz = pytest.importorskip("arviz")
    draws = autoregression(correlation, length)[:chains]
    draws[0] = draws[0] * (0.05 if kind == "narrow" else 1) + (kind == "shifted")
    draws = np.round(3 * draws) if kind == "whole" else draws
    with np.errstate(all="ignore"):
        expected = arviz.ess(draws), arviz.rhat(draws), arviz.ess(draws, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(mixing_of(draws), np.array(expected, float), rtol=1e-9)


def test_each_kind_of_bad_mixing_is_named():
    good = autoregression(0.3, 500)
    stuck = np.where(np.arange(4)[:, None] == 2, 0.0, good)
    assert mixing_problems({"a": good, "n": np.ones_like(good)}, {"n"}) == []
    assert "never moved in a (chain 2)" in mixing_problems({"a": stuck}, ())[0]
    assert "chain 0, 1, 2, 3" in mixing_problems({"a": np.ones_like(good)}, ())[0]
    assert "R-hat" in mixing_problems({"a": good + np.arange(4)[:, None]}, ())[0]
    assert "R-hat" in mixing_problems({"a": good[:1] + np.linspace(0, 3, 500)}, ())[0]
    assert "effective draws of a" in mixing_problems({"a": autoregression(0.98, 500)}, ())[-1]
    assert "R-hat" in mixing_problems({"a": good * [[0.05], [1], [1], [1]]}, ())[0]
    spells = autoregression(0, 2000) + 9 * (np.arange(8000) % 4000 < 200).reshape(4, -1)
    assert ["tails of a" in found for found in mixing_problems({"a": spells}, ())] == [True]
    assert "cannot be judged" in mixing_problems({"a": good[:, :3]}, ())[0]


def test_with_no_free_parameter_a_frozen_path_is_noticed():
    path = jax.tree.map(lambda leaf: np.repeat(leaf, 50, axis=1), one_path([1.0], [0], [8, 2, 0], 2.5))
    posterior = as_posterior(CASES["fixed_rates"].problem, np.zeros((1, 50, 0)), path)
    assert posterior.summary().empty and "never moved" in posterior.mixing_problems()[0]


@pytest.mark.parametrize(("spread", "warned"), [(0.0, False), (0.2, True)])
def test_paths_that_disagree_are_noticed_though_the_parameters_mix(spread, warned):
    random, shape = np.random.default_rng(0), (4, 100)
    path = one_path([1.0], [0], [8, 2, 0], 2.5)
    path = jax.tree.map(lambda leaf: np.tile(leaf, (*shape, *[1] * (leaf.ndim - 2))), path)
    path.times[..., 0, 0] += 0.1 * random.random(shape) + spread * np.arange(4)[:, None]
    found = as_posterior(CASES["sir"].problem, random.normal(size=(*shape, 2)), path).mixing_problems()
    assert ["hidden path" in sentence for sentence in found] == [True] * warned


@functools.cache
def panel():
    """Independent paths in 30 groups, with a missing count."""
    counts = np.where(np.arange(60) == 1, np.nan, np.arange(60) % 7)
    data = mjp.StateObservations([1.0, 2.0] * 30, {"X": counts}, group=np.arange(60) // 2)
    parameters = {"lam": "Gamma(3, 1)", "mu": 0.5}
    problem = mjp.Problem(
        mjp.models.immigration_death(), initial={"X": 5}, parameters=parameters, observations=data
    )
    return made_up(problem, chains=4, draws=400, keep_every=4)


def with_paths(posterior, change, kept=slice(None)):
    changed = copy.copy(posterior)
    changed.paths = jax.tree.map(lambda leaf: np.array(leaf[:, kept]), posterior.paths)
    changed.path_draws = posterior.path_draws[kept]
    change(changed.paths)
    return changed


@pytest.mark.parametrize("step", [1, 2, 5, 10, 25, 50])
def test_sound_paths_raise_no_alarm_however_few_are_kept(step):
    assert with_paths(panel(), lambda paths: None, np.s_[::step]).mixing_problems() == []


@pytest.mark.parametrize("step", [1, 10])
def test_one_group_on_which_the_chains_disagree_is_named(step):
    def raise_one(paths):
        paths.initial[2, :, 17] += 20

    [found] = with_paths(panel(), raise_one, np.s_[::step]).mixing_problems()
    assert "disagree on the hidden path, in X[17] (R-hat" in found and found.count("[") == 1


def test_a_slight_disagreement_in_every_group_adds_up():
    def raise_all(paths):
        paths.initial[2] += np.random.default_rng(0).random(paths.initial[2].shape) < 0.1

    [found] = with_paths(panel(), raise_all).mixing_problems()
    assert "in X over all groups" in found and "[" not in found


def test_one_frozen_reaction_is_noticed_though_all_chains_agree():
    random, shape = np.random.default_rng(0), (4, 100)
    path = one_path([1.0, 2.0], [0, 1], [8, 2, 0], 2.5)
    path = jax.tree.map(lambda leaf: np.tile(leaf, (*shape, *[1] * (leaf.ndim - 2))), path)
    path.times[..., 0, 0] += random.random(shape)
    posterior = as_posterior(CASES["sir"].problem, random.normal(size=(*shape, 2)), path)
    [found] = posterior.mixing_problems()
    assert "never moved: the events of removal (chain 0, before time 2.5)" in found
    path.seen[..., 0, 1] = 0  # an observed event rightly stays
    assert posterior.mixing_problems() == []


@pytest.mark.parametrize(("draws", "warned"), [(20, False), (120, True)])
def test_a_long_stay_outside_the_tube_is_noticed(draws, warned):
    posterior, outside = copy.copy(panel()), np.zeros((4, 400))
    outside[1, :draws] = 1
    posterior.stats = {"outside": outside}
    assert ["in chain 1 (30% of" in found for found in posterior.mixing_problems()] == [True] * warned


def test_derived_quantities():
    lam = dated().draws["lam"]
    np.testing.assert_allclose(dated().derive("lam / mu"), 2 * lam)
    np.testing.assert_allclose(dated().derive(lambda p: jnp.array([p["lam"], 1]).max()), np.maximum(lam, 1))
    np.testing.assert_allclose(pooled().derive("a / mu"), 2.5 / pooled().draws["mu"])
    size = dated().peak("X").size
    means = dated().summary({"level": "lam / mu", "peak": size})["mean"]
    np.testing.assert_allclose(means[["level", "peak"]], [2 * lam.mean(), size.mean()])


def test_the_peak_is_the_first_greatest_state_that_lasts():
    path = one_path([0.2, 0.5, 0.7, 0.9, 0.9, 2.0], [0, 1, 0, 0, 1, 1], [8, 2, 0], 3.0)
    posterior = as_posterior(CASES["sir"].problem, np.zeros((1, 1, 2)), path)
    peaks = [tuple(x.item() for x in posterior.peak(name)) for name in "SIR"]
    assert peaks == [(8, 0.0), (3, 0.2), (3, 2.0)]


def kept(posterior, name):
    return posterior.draws[name][:, posterior.path_draws]


def test_replicates_follow_the_model_under_each_draw():
    posterior, lam = dated(), kept(dated(), "lam")
    fresh = posterior.predictive(key=KEY)
    assert np.isnan(fresh["y"][..., 1]).all()
    for row, (length, time) in enumerate([(2, 4), (1, 1), (1, 2)]):
        assert_centred(fresh["new"][..., row], length * lam, length * lam)
        if row != 1:
            alive = 2 * lam + (4 - 2 * lam) * np.exp(-time / 2)  # the mean of a Poisson count
            assert_centred(fresh["y"][..., row], alive, alive + kept(posterior, "sd") ** 2)
    reported = 0.5 * (4 * lam + (4 - 2 * lam) * (1 - np.exp(-2)))
    assert_centred(fresh["death"][..., 0], reported, reported)
    noise = posterior.predictive(key=KEY, given_path=True)["y"][..., 0] - posterior.states(4)["X"][..., 0]
    assert_mean((noise / kept(posterior, "sd")) ** 2, 1, np.sqrt(2))


def test_forecasts_go_on_from_each_path():
    posterior, last = dated(), dated().states(4)["X"][..., 0]
    lam = 10 * kept(posterior, "lam") ** 5
    future = posterior.forecast(
        ["2020-03-05", "2020-03-06", "2020-03-08"],
        key=KEY,
        parameters={"lam": 10 * posterior.draws["lam"] ** 5},
    )
    np.testing.assert_array_equal(future["X"][..., 0], last)
    np.testing.assert_array_equal(np.diff(future["X"]), (future["arrival"] - future["death"])[..., 1:])
    np.testing.assert_array_equal(future["observed_new"], future["arrival"])
    stay = np.exp(-0.5)
    newcomers = 2 * lam * (1 - stay)
    assert_centred(future["X"][..., 1], last * stay + newcomers, last * stay * (1 - stay) + newcomers)
    assert_mean((future["arrival"][..., 2] - 2 * lam) ** 2 / (2 * lam), 1, np.sqrt(2.1))
    assert_mean(((future["observed_y"] - future["X"])[..., 2] / kept(posterior, "sd")) ** 2, 1, np.sqrt(2))


def test_a_forecast_uses_its_own_group():
    rates = np.broadcast_to([0.0, 100.0], (2, 100, 2))
    ann, bob = (
        pooled().forecast([4], key=KEY, group=who, parameters={"mu": rates, "a": 0}) for who in ("ann", "bob")
    )
    np.testing.assert_array_equal(ann["X"], pooled().states(2.0, "ann")["X"])
    assert not bob["X"].any() and bob["death"].any()


def test_xarray_has_names_and_dates():
    data = dated().to_xarray()
    assert data["X"].dims == ("chain", "path_draw", "time") and data["lam"].dims == ("chain", "draw")
    np.testing.assert_array_equal(data["time"], np.sort(DAYS))
    np.testing.assert_array_equal(
        data["X"].sel(time="2020-03-03", path_draw=6), dated().states(2)["X"][:, 3, 0]
    )
    np.testing.assert_array_equal(pooled().to_xarray()["mu"].sel(group="bob"), pooled().draws["mu"][..., 1])


@pytest.mark.stack
@pytest.mark.filterwarnings("error:Converting non-nanosecond")
def test_arviz_reads_the_export():
    arviz = pytest.importorskip("arviz")
    data = dated().to_arviz(key=KEY)
    assert float(arviz.ess(data)["lam"]) == pytest.approx(dated().summary().loc["lam", "ess"], rel=1e-9)
    np.testing.assert_array_equal(data["observed_data"]["new"].sel(new_time=DAYS), [3, 1, 0])
    np.testing.assert_array_equal(data["observed_data"]["death"], [3, 2, 2])
    assert data["posterior_predictive"]["new"].dims == ("chain", "draw", "new_time")
    assert list(pooled().to_arviz()["observed_data"]["X_group"]) == ["ann"] * 2 + ["bob"] * 3
    assert list(arviz.summary(data).index) == ["lam", "sd"]
    assert data["states"]["X"].dtype.kind == "i"
    for group in ("observed_data", "posterior_predictive"):
        assert {name: x.dtype.kind for name, x in data[group].data_vars.items()} == {
            "y": "f",
            "new": "i",
            "death": "i",
        }


def test_arviz_plots_counts_with_groups_and_missing_cells():
    arviz, plt = pytest.importorskip("arviz"), pytest.importorskip("matplotlib.pyplot")
    data = panel().to_arviz(key=KEY)
    seen, replicas = data["observed_data"]["X"], data["posterior_predictive"]["X"]
    assert seen.dtype.kind == replicas.dtype.kind == "i"
    np.testing.assert_array_equal(seen, np.delete(np.arange(60) % 7, 1))
    np.testing.assert_array_equal(seen["X_group"], np.delete(np.arange(60) // 2, 1))
    np.testing.assert_array_equal(replicas, np.delete(panel().predictive(key=KEY)["X"], 1, axis=-1))
    if arviz.__version__.startswith("0."):
        arviz.plot_ppc(data, num_pp_samples=3)
    else:
        arviz.plot_ppc_rootogram(data)
    plt.close("all")


def test_only_what_the_model_keeps_whole_is_exported_as_integers():
    pytest.importorskip("arviz")
    columns = {"noisy": "Normal(X, 1)", "counted": "Poisson(X + n)"}
    data = mjp.StateObservations([1.0, 2.0], {"noisy": [4, 5], "counted": [4, 5]}, columns)
    parameters = {"lam": 1.0, "mu": 0.5, "n": "Poisson(2)"}
    problem = mjp.Problem(
        mjp.models.immigration_death(), initial={"X": 5}, parameters=parameters, observations=data
    )
    paths = jax.tree.map(lambda leaf: leaf[:, :0], one_path([], [], [5], 2.0))
    export = mjp.Posterior(problem, np.ones((1, 4, 1)), paths, [], {}, "made up", {}, 1).to_arviz()
    assert [export["observed_data"][name].dtype.kind for name in columns] == ["f", "i"]
    assert export["posterior"]["n"].dtype.kind == "i"


def test_a_pooled_discrete_parameter_may_keep_one_value():
    data = mjp.StateObservations([1, 1], {"X": [2, 3]}, group=["a", "b"])
    parameters = {"mu": "LogNormal(0, 1)", "frail": mjp.Pooled("Bernoulli(0.5)")}
    model = mjp.Model.parse("death: X -> @ mu * (1 + frail) * X")
    problem = mjp.Problem(model, initial={"X": 5}, parameters=parameters, observations=data)
    positions = np.random.default_rng(0).normal(size=(2, 400, 3)) * [1, 0, 0]
    posterior = mjp.Posterior(problem, positions, dated().paths, np.zeros(0, int), {}, "made up", {}, 1)
    assert not posterior.draws["frail"].any() and posterior.mixing_problems() == []
