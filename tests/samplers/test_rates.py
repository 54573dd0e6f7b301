"""The joint density against a hand sum, and the update of parameters against their exact conditionals."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from cases import assert_mean
from scipy import stats

import jaxmjp as mjp
from jaxmjp.model.factors import Factors
from jaxmjp.samplers.conjugate import conjugate_names, gamma_noise, log_gamma
from jaxmjp.samplers.rates import log_joint, update_parameters

QUEUE = "arrival: 0 -> X @ a\ndeath: X -> 0 @ mu * X"


def paths(*groups, start=0.0, end=3.0, capacity=8):
    """Each group is a list of (time, reaction, seen), from X = 2."""
    rows = np.array([[*events, *[(np.inf, 0, -1)] * (capacity - len(events))] for events in groups])
    ones = jnp.ones(len(groups))
    integers = (jnp.asarray(rows[..., i], jnp.int32) for i in (1, 2))
    counts = jnp.array([len(events) for events in groups], jnp.int32)
    return mjp.Path(start * ones, end * ones, 2 * ones[:, None], jnp.asarray(rows[..., 0]), *integers, counts)


@eqx.filter_jit
def chain(target, position, path, sweeps):
    def sweep(carry, key):
        position, path, status = update_parameters(key, target, *carry, jnp.ones(target.space.size))
        return (position, path), (target.space.constrain(position), status, path.start[0])

    return jax.lax.scan(sweep, (position, path), jax.random.split(jax.random.key(0), sweeps))[1]


def assert_density(draws, grid, log_density, what):
    weights = np.exp(log_density - log_density.max())
    weights /= weights.sum()
    mean = weights @ grid
    variance = weights @ (grid - mean) ** 2
    assert_mean(draws[None], mean, np.sqrt(variance), what, 200)
    assert_mean(
        (draws[None] - mean) ** 2, variance, np.sqrt(weights @ (grid - mean) ** 4 - variance**2), what, 200
    )


EVENTS = [(0.5, 0, -1), (1.0, 1, 0), (2.5, 1, -1)]
PRIORS = {"a": "Gamma(3, 2)", "mu": "LogNormal(0, 0.5)", "rho": "Beta(2, 2)", "sd": "Gamma(4, 4)"}
MIXED = mjp.Problem(
    mjp.Model.parse(QUEUE),
    initial={"X": 2},
    parameters=PRIORS,
    observations=[
        mjp.EventObservations([1.0], "death", "rho"),
        mjp.StateObservations([0.7, 3.0], {"y": [3.4, 0.1]}, {"y": "Normal(X, sd)"}),
    ],
    start="Uniform(-2, 0.6)",
).target
POINT = {"a": 1.5, "mu": 0.8, "rho": 0.4, "sd": 0.9, "start": -0.5}


def by_hand(a, mu, rho, sd, start):
    prior = stats.gamma.logpdf(a, 3, scale=0.5) + stats.lognorm.logpdf(mu, 0.5) + stats.beta.logpdf(rho, 2, 2)
    prior = prior + stats.gamma.logpdf(sd, 4, scale=0.25) - np.log(2.6)
    events = np.log(a * 3 * mu * rho * 2 * mu * (1 - rho)) - a * (3 - start) - mu * (6 - 2 * start)
    return prior + events + stats.norm.logpdf(3.4, 3, sd) + stats.norm.logpdf(0.1, 1, sd)


def test_log_joint():
    density, position = eqx.filter_jit(log_joint), MIXED.space.unconstrain(POINT)
    jacobian = np.log(1.5 * 0.8 * 0.4 * 0.6 * 0.9 * 1.5 * 1.1 / 2.6)
    assert density(MIXED, position, paths(EVENTS, start=-0.5)) == pytest.approx(by_hand(**POINT) + jacobian)
    misses_the_event = [(0.5, 0, -1), (1.0, 1, -1)]
    at_another_time = [(0.5, 0, -1), (1.1, 1, 0)]
    dies_thrice = [(0.2, 1, -1), (0.3, 1, -1), (1.0, 1, 0)]
    before_the_start = [(-0.6, 0, -1), (1.0, 1, 0)]
    for events in (misses_the_event, at_another_time, dies_thrice, before_the_start):
        assert density(MIXED, position, paths(events, start=-0.5)) == -np.inf


def test_each_kind_of_parameter_has_its_conditional():
    draws, status, starts = jax.device_get(
        chain(MIXED, MIXED.space.unconstrain(POINT), paths(EVENTS, start=-0.5), 8000)
    )
    assert not status.any()
    assert (starts == draws["start"]).all()
    middles = (np.arange(120) + 0.5) / 120
    grids = {"a": 6 * middles, "mu": 4 * middles, "start": 2.5 * middles - 2}
    joint = np.exp(
        by_hand(**POINT | dict(zip(grids, np.meshgrid(*grids.values(), indexing="ij"), strict=True)))
    )
    for axis, (name, grid) in enumerate(grids.items()):
        assert_density(draws[name], grid, np.log(np.moveaxis(joint, axis, 0).sum(axis=(1, 2))), name)
    for name, grid in (("rho", middles), ("sd", 5 * middles)):
        assert_density(draws[name], grid, by_hand(**POINT | {name: grid}), name)


@pytest.mark.slow
def test_pooled_parameters_and_padding():
    target = mjp.Problem(
        mjp.Model.parse(QUEUE),
        initial={"X": 2},
        parameters={
            "b": "Gamma(6, 3)",
            "a": mjp.Pooled("Gamma(3, b)"),
            "mu": mjp.Pooled("LogNormal(0, 0.5)"),
        },
        observations=mjp.StateObservations([3.0, 3.0], {"X": [1, 4]}, group=["ann", "bob"]),
    ).target
    groups = [(0.5, 0, -1), (1.0, 1, -1), (2.5, 1, -1)], [(1.0, 0, -1), (2.0, 0, -1)]
    position = jnp.zeros(target.space.size)
    draws = jax.device_get(chain(target, position, paths(*groups), 8000)[0])
    grid = np.linspace(0.005, 10, 1000)
    hyper = stats.gamma.logpdf(grid, 6, scale=1 / 3) + 6 * np.log(grid) - (4 + 5) * np.log(grid + 3)
    assert_density(draws["b"], grid, hyper, "b")
    for group, (arrivals, deaths, area) in enumerate([(1, 2, 6.0), (2, 0, 9.0)]):
        given_b = stats.gamma.pdf(grid[:, None], 3 + arrivals, scale=1 / (grid + 3))
        assert_density(draws["a"][:, group], grid, np.log(given_b @ np.exp(hyper)), "a")
        assert_density(
            draws["mu"][:, group],
            grid,
            stats.lognorm.logpdf(grid, 0.5) + deaths * np.log(grid) - area * grid,
            "mu",
        )
    padded = chain(target, position, paths(*groups, capacity=32), 8000)[0]
    np.testing.assert_allclose(padded["mu"], draws["mu"], rtol=1e-12, equal_nan=False)


@pytest.mark.parametrize(
    ("death", "noise", "initial", "expected"),
    [
        ("mu * X * (2 + sin(t))", "1", "2", ["a", "mu"]),
        ("mu * a * X", "1", "2", ["a", "mu"]),
        ("mu * X / (a + X)", "1", "2", ["mu"]),
        ("mu^2 * X", "1", "2", ["a"]),
        ("mu * X", "mu", "2", ["a"]),
        ("mu * X", "1", "Poisson(a)", ["mu"]),
    ],
)
def test_a_parameter_is_conjugate_only_if_nothing_else_uses_it(death, noise, initial, expected):
    target = mjp.Problem(
        mjp.Model.parse(f"arrival: 0 -> X @ a\ndeath: X -> 0 @ {death}"),
        initial={"X": initial},
        parameters={"a": "Exponential(1)", "mu": "Gamma(2, 2)"},
        observations=mjp.StateObservations([1.0], {"y": [2.0]}, {"y": f"Normal(X, {noise})"}),
    ).target
    assert (
        conjugate_names(target, [Factors(target.model, r.rate) for r in target.model.reactions]) == expected
    )


def test_gamma_draws():
    shapes = np.array([0.05, 0.9, 1.0, 7.0, 1e6])
    logs = jax.jit(log_gamma)(shapes, gamma_noise(jax.random.key(0), (5000, len(shapes))))
    for shape, draws in zip(shapes, np.asarray(logs).T, strict=True):
        assert stats.kstest(draws, stats.loggamma(shape).cdf).pvalue > 1e-4
