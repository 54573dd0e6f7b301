"""Data sets simulated at the settings of Perez and Kypraios's three experiments."""

import itertools

import jax
import numpy as np

import jaxmjp as mjp

VAGUE = "Gamma(1, 0.001)"


def _noisy_counts(model, path, times, sd, seed) -> mjp.StateObservations:
    path = jax.device_get(path)
    steps = model.changes[path.reactions[: path.count]]
    visited = path.initial + np.cumsum(np.vstack([0 * model.changes[:1], steps]), axis=0)
    seen = np.random.default_rng(seed).normal(visited[np.searchsorted(path.times, times, side="right")], sd)
    columns = {name: f"Normal({name}, sd)" for name in model.species}
    return mjp.StateObservations(times, dict(zip(model.species, seen.T, strict=True)), columns)


def birth_death(size: int, seed: int = 0) -> mjp.Problem:
    """Seasonal immigration and death from a full population, seen 50 times with sd N / 50."""
    model, initial = mjp.models.immigration_death(capacity=size, period=100), {"X": size}
    path = mjp.simulate(model, {"lam": size / 100, "mu": 0.02}, initial, key=jax.random.key(seed), end=100)
    data = _noisy_counts(model, path, np.arange(1.0, 100, 2), size / 50, seed)
    parameters = {"lam": size / 100, "mu": VAGUE, "sd": size / 50}
    return mjp.Problem(model, initial=initial, parameters=parameters, observations=data)


def sir(size: int, seed: int = 0) -> mjp.Problem:
    """Removal times of a finished outbreak (R0 = 2, final size 75% to 85%), from an unknown start."""
    model, initial = mjp.models.sir(), {"S": size - 1, "I": 1, "R": 0}
    for attempt in itertools.count():
        key = jax.random.fold_in(jax.random.key(seed), attempt)
        path = jax.device_get(mjp.simulate(model, {"beta": 2 / size, "gamma": 1}, initial, key=key, end=1000))
        removals = path.times[path.reactions == 1]
        if abs(len(removals) / size - 0.8) <= 0.05:
            break
    return mjp.Problem(
        model,
        initial=initial,
        parameters={"beta": VAGUE, "gamma": VAGUE},
        observations=mjp.EventObservations(removals, "removal"),
        start="unknown",
        final={"I": 0},
    )


def lotka_volterra(size: int, seed: int = 0) -> mjp.Problem:
    """Constant rates, capacity N for each species, both surviving, seen 20 times with sd N / 25."""
    model = mjp.models.lotka_volterra(capacity=size)
    truth = {"alpha": 0.1, "beta": 0.2 / size, "delta": 0.2 / size, "gamma": 0.1}
    initial = {"prey": round(0.75 * size), "predator": round(0.25 * size)}
    for attempt in itertools.count():
        path = mjp.simulate(
            model, truth, initial, key=jax.random.fold_in(jax.random.key(seed), attempt), end=100
        )
        if (path.states(model.changes, 100.0) > 0).all():
            break
    return mjp.Problem(
        model,
        initial=dict.fromkeys(model.species, f"DiscreteUniform(0, {size})"),
        parameters={**dict.fromkeys(truth, VAGUE), "sd": size / 25},
        observations=_noisy_counts(model, path, np.arange(1.0, 100, 5), size / 25, seed),
    )


FAMILIES = {"birth_death": birth_death, "sir": sir, "lotka_volterra": lotka_volterra}


def named(name: str, seed: int = 0) -> mjp.Problem:
    """A problem file, or a family and a size such as `sir_200`."""
    if name.endswith(".toml"):
        return mjp.load_problem(name)
    family, _, size = name.rpartition("_")
    return FAMILIES[family](int(size), seed)
