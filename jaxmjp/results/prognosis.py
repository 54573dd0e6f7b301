"""What lies ahead of a subject: the chance of each state, the time spent in it and the time to reach it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.linalg import expm

from .._core.errors import InputError, in_words, suggestion
from ..model.inputs import check_dictionary, read_finite
from ..model.network import Model, is_count, own_parts, with_parts
from ..problem.definition import Problem
from ..problem.parameters import START
from ..summed import long_run
from ..summed.listing import listing_of
from .quantities import all_parameters

if TYPE_CHECKING:
    from .posterior import Posterior

MOST_STATES = 40  # each needs matrix exponentials of its own
MOST_DRAWS = 1000


def predict_states(
    posterior: "Posterior",
    times: Any,
    initial: Mapping[str, int],
    constants: Mapping[str, float],
    probability: float,
) -> pd.DataFrame:
    times = np.atleast_1d(read_finite("times", times)).astype(float)
    if times.ndim > 1 or not times.size or times.min() < 0:
        raise InputError("Give `times` as numbers from 0 up: how long after the subject was in `initial`.")
    if not 0 < probability < 1:
        raise InputError(f"The probability is {probability}; give a number between 0 and 1.")
    model = posterior.problem.model
    if model.schedule is not None:
        raise InputError("With scheduled moves a prognosis depends on the date; use `forecast`.")
    if own := [name for name in own_parts(model) if name in model.capacity]:
        raise InputError(f"The capacity of {own[0]} differs between groups; use `forecast` for one of them.")
    model = with_parts(model, model.capacity, {})
    values = _values(posterior, model, constants)
    labels, start, generators = _generators(model, values, initial)
    quantities = {
        **_until(generators, start, times),
        "time to reach": _time_to_reach(generators, start)[..., None],
    }
    tails, columns = [(1 - probability) / 2, (1 + probability) / 2], {}
    for name, draws in quantities.items():
        draws = np.broadcast_to(draws, (len(generators), len(labels), len(times))).reshape(
            len(generators), -1
        )
        bounds = np.quantile(draws, tails, axis=0, method="nearest")
        columns |= {(name, "mean"): draws.mean(axis=0), (name, "low"): bounds[0], (name, "high"): bounds[1]}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([labels, times], names=["state", "time"]))


def _values(posterior: "Posterior", model: Model, constants: Mapping[str, float]) -> dict[str, np.ndarray]:
    """What the rates read, for evenly spaced draws."""
    check_dictionary("constants", constants)
    if any(use.time for use in model.usage):
        raise InputError("These rates change with `t`, so they have no one prognosis; use `forecast`.")
    known = {
        name: x.ravel() for name, x in all_parameters(posterior).items() if x.ndim == 2 and name != START
    }
    for name in constants.keys() - set(model.parameter_names):
        raise InputError(
            f"No rate reads {name!r}. {suggestion(name, set(model.parameter_names) - known.keys())}"
        )
    if lacking := [name for name in model.parameter_names if name not in known and name not in constants]:
        raise InputError(
            f"The rates read {in_words(lacking)}; give the subject's value of each in `constants`."
        )
    count = len(posterior.positions) * posterior.positions.shape[1]
    chosen = np.unique(np.linspace(0, count - 1, MOST_DRAWS).astype(int))
    return {
        name: np.full(len(chosen), read_finite(name, constants[name]), float)
        if name in constants
        else known[name][chosen]
        for name in model.parameter_names
    }


def _generators(
    model: Model, values: dict[str, np.ndarray], initial: Mapping[str, int]
) -> tuple[list[str], int, Float[np.ndarray, "draw state state"]]:
    """With the states' names, and the place of the initial one."""
    check_dictionary("initial", initial)
    if not all(map(is_count, initial.values())):
        raise InputError("Give `initial` as whole numbers by species, such as {'well': 1}; others are 0.")
    counts = dict.fromkeys(model.species, 0) | dict(initial)
    first = {name: draws[0] for name, draws in values.items()}
    listing = listing_of(Problem(model, initial=counts, parameters=first, end=1.0).target)
    if not listing.closed or listing.states.size > MOST_STATES:
        raise InputError(
            f"This subject can be in more than {MOST_STATES} states; use `forecast` for its counts."
        )
    order = np.lexsort(listing.states.counts[0].T)
    states, moves = listing.states.counts[0, order], np.argsort(order)[listing.states.moves[0, order]]
    draws = len(next(iter(values.values()), [0]))
    rates = np.asarray(
        jax.vmap(lambda one: jnp.stack(model.rates(0.0, list(states.T), one), 1), axis_size=draws)(values)
    )
    if not (np.isfinite(rates) & (rates >= 0)).all():
        raise InputError("With these constants a rate is negative, infinite or NaN; check them.")
    generators = np.einsum("dsr,srt->dst", rates, np.eye(len(states))[moves] - np.eye(len(states))[:, None])
    start = int((states == [counts[name] for name in model.species]).all(axis=1).argmax())
    return [_label(model, state, states.sum(axis=1).max() == 1) for state in states], start, generators


def _label(model: Model, state: np.ndarray, alone: bool) -> str:
    if alone:
        return model.species[state.argmax()] if state.any() else "none"
    return ", ".join(map("{} = {:g}".format, model.species, state))


def _until(
    generators: np.ndarray, start: int, times: np.ndarray
) -> dict[str, Float[np.ndarray, "draw state time"]]:
    draws, size = generators.shape[:2]
    # By Van Loan's block matrix: its last row gathers the time spent in each state.
    gathering = np.zeros((draws, size + 1, size + 1))
    gathering[:, :size, :size], gathering[:, size, start] = generators, 1.0
    chances, spent, reached = np.zeros((3, draws, size, len(times)))
    for column, time in enumerate(times):
        whole = expm(gathering * time)
        chances[..., column], spent[..., column] = whole[:, start, :size], whole[:, size, :size]
        for state in range(size):
            held = generators * (np.arange(size) != state)[:, None]
            reached[:, state, column] = expm(held * time)[:, start, state]
    return {"chance": chances.clip(0, 1), "time spent": spent.clip(0), "reached": reached.clip(0, 1)}


def _time_to_reach(generators: np.ndarray, start: int) -> Float[np.ndarray, "draw state"]:
    """The mean, among subjects that ever do; infinite if none can."""
    size = generators.shape[1]
    moves = np.tile(np.arange(size), (size, 1))

    def mean_wait(generator: jax.Array, goal: jax.Array) -> jax.Array:
        rates = jnp.maximum(generator, 0.0) * (1 - goal)[:, None]
        factors = long_run.eliminate(rates, jnp.asarray(moves), jnp.zeros(size), size)
        ever = long_run.expected(factors, goal)
        before = long_run.expected(factors, ever * (1 - goal)) / long_run.STOPPING_RATE
        return jnp.where(ever[start] > 0, before[start] / ever[start], jnp.inf)

    return np.asarray(
        jax.lax.map(lambda one: jax.vmap(lambda goal: mean_wait(one, goal))(jnp.eye(size)), generators)
    )
