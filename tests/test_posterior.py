import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from cases import CASES, as_posterior, assert_mean
from hypothesis import given
from hypothesis import strategies as st
from made_up import DAYS, dated, pooled
from scipy.signal import lfilter

import jaxmjp as mjp
from jaxmjp.paths.tally import states_at
from jaxmjp.run.diagnostics import ess_and_r_hat, mixing_problems

KEY = jax.random.key(2)


def one_path(times, reactions, initial, end, capacity=12):
    """With axes (chain, draw, group)."""
    slots = [
        np.pad(np.array(x, t), (0, capacity - len(x)), constant_values=p)
        for x, t, p in ((times, float, np.inf), (reactions, int, 0), ([], int, -1))
    ]
    path = mjp.Path(0.0, end, np.array(initial, float), *slots, len(times))
    return jax.tree.map(lambda leaf: np.asarray(leaf)[None, None, None], path)


def assert_centred(errors):
    assert_mean(errors, 0, np.std(errors))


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
    ess, r_hat = ess_and_r_hat(draws)
    assert ess == pytest.approx(draws.size * 0.4 / 1.6, rel=0.1) and r_hat < 1.01
    assert ess_and_r_hat(np.exp(10 * draws)) == (ess, r_hat)


def test_each_kind_of_bad_mixing_is_named():
    good = autoregression(0.3, 500)
    stuck = np.where(np.arange(4)[:, None] == 2, 0.0, good)
    assert mixing_problems({"a": good, "n": np.ones_like(good)}, {"n"}) == []
    assert "never moved in a (chain 2)" in mixing_problems({"a": stuck}, ())[0]
    assert "chain 0, 1, 2, 3" in mixing_problems({"a": np.ones_like(good)}, ())[0]
    assert "R-hat" in mixing_problems({"a": good + np.arange(4)[:, None]}, ())[0]
    assert "R-hat" in mixing_problems({"a": good[:1] + np.linspace(0, 3, 500)}, ())[0]
    assert "effective draws of a" in mixing_problems({"a": autoregression(0.98, 500)}, ())[-1]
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
        assert_centred(fresh["new"][..., row] - length * lam)
        if row != 1:
            assert_centred(fresh["y"][..., row] - 2 * lam - (4 - 2 * lam) * np.exp(-time / 2))
    assert_centred(fresh["death"][..., 0] - 0.5 * (4 * lam + (4 - 2 * lam) * (1 - np.exp(-2))))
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
    assert_centred(future["X"][..., 1] - 2 * lam - (last - 2 * lam) * np.exp(-0.5))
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


def test_arviz_reads_the_export(monkeypatch):
    arviz = pytest.importorskip("arviz")
    data = dated().to_arviz(key=KEY)
    assert float(arviz.ess(data)["lam"]) == pytest.approx(dated().summary().loc["lam", "ess"], rel=0.1)
    np.testing.assert_array_equal(data["observed_data"]["new"].sel(new_time=DAYS), [3, 1, 0])
    np.testing.assert_array_equal(data["observed_data"]["death"], [3, 2, 2])
    assert data["posterior_predictive"]["new"].dims == ("chain", "draw", "new_time")
    assert list(pooled().to_arviz()["observed_data"]["X_group"]) == ["ann"] * 2 + ["bob"] * 3
    monkeypatch.setattr(arviz, "__version__", "1.0.0")
    tree = dated().to_arviz(key=KEY)
    assert isinstance(tree, xarray.DataTree)
    assert set(tree) == {"posterior", "sample_stats", "states", "observed_data", "posterior_predictive"}


def test_importing_the_package_leaves_out_the_slow_libraries():
    code = "import sys, jaxmjp; print([m for m in ('matplotlib', 'xarray', 'arviz') if m in sys.modules])"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
