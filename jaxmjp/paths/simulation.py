"""Exact forward simulation of a model: one path or many, eagerly or under `jit` and `vmap`."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from ..buffers import bucket, take
from ..distributions import log_prob, with_array_leaves
from ..errors import InputError, SamplingError, require_float64, suggestion
from ..loops import over
from ..model.formula import Values
from ..model.network import Model, as_leaf, is_count
from .gillespie import Fault, Walker, run
from .path import Path

MAX_EVENTS = 2**25  # slots in the buffers of one call, unless `capacity` is given: half a gigabyte


def simulate(
    model: Model,
    parameters: Values,
    initial: Mapping[str, Any],
    *,
    key: PRNGKeyArray,
    end: Any,
    start: Any = 0.0,
    capacity: int | None = None,
    paths: int | None = None,
) -> Path:
    """An exact path from `start` to `end`. `initial` has a count or a distribution for each species.

    For many paths give `paths`, or arrays of keys, parameters, counts or times: they broadcast together.

    Called eagerly, it makes room for the events and raises an error on any fault. Under `jit` or `vmap` it
    needs a `capacity`, and a path that failed is NaN throughout with a negative `count`: -1 for too many
    events, -2 for a negative or NaN rate, -3 for a broken bound, -4 for a bound that is infinite or far too
    loose, -5 for an invalid initial state or span. The draws do not depend on `capacity`.
    """
    require_float64()
    _check_names(model, parameters, initial)
    for name, size in (("capacity", capacity), ("paths", paths)):
        if size is not None and not (isinstance(size, int | np.integer) and is_count(size) and size > 0):
            raise InputError(f"`{name}` is {size!r}; give a whole number from 1.")
    key = as_key(key)
    laws = {name: _law(name, v) for name, v in initial.items() if isinstance(v, dist.Distribution)}
    inputs = (
        {name: _numbers(name, parameters[name]) for name in model.parameter_names},
        {name: _numbers(f"The initial {name}", v) for name, v in initial.items() if name not in laws},
        _numbers("`start`", start),
        _numbers("`end`", end),
    )
    shape = _batch_shape(
        [key.shape, () if paths is None else (paths,), *map(np.shape, jax.tree.leaves(inputs))]
    )
    size = math.prod(shape)
    limit = int(capacity or max(MAX_EVENTS // size, 1))

    def attempt(room: int) -> tuple[Path, Walker]:
        return _simulate(model, inputs, laws, key, shape, room, np.asarray(min(limit, 2**31 - 2), np.int32))

    path, last = attempt(int(capacity or min(limit, 1024 if size <= 1024 else 64)))
    if isinstance(last.fault, Tracer):
        if capacity is None:
            raise InputError("Under jit or vmap, `simulate` needs `capacity`: the most events in one path.")
        return _marked(path, last.fault)
    last = jax.device_get(last)
    if last.fault.any():
        index = np.unravel_index(np.argmax(last.fault != 0), shape)
        values = {name: np.broadcast_to(value, shape)[index] for name, value in inputs[0].items()}
        raise _error(model, values, take(last, index), limit, capacity is not None)
    return path if last.count.max() <= path.capacity else attempt(min(bucket(last.count.max()), limit))[0]


def as_key(key: Any) -> PRNGKeyArray:
    if not isinstance(key, jax.Array | np.ndarray):
        raise InputError(f"The key is {key!r}; make one with jax.random.key(0).")
    return key if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else jax.random.wrap_key_data(key)  # type: ignore


def draw(law: dist.Distribution, key: PRNGKeyArray) -> Array:
    """One number from `law`, or NaN if its arguments are invalid."""
    safe, valid = _safe_to_sample(law)
    value = jnp.asarray(safe.sample(key), float).reshape(())
    return jnp.where(valid & jnp.all(log_prob(law, value) > -jnp.inf), value, jnp.nan)


def _safe_to_sample(law: Any) -> tuple[dist.Distribution, Array]:
    """NumPyro's binomial and Poisson samplers can hang on invalid arguments; the first needs integers."""
    law, valid = copy.copy(law), jnp.array(True)
    if "base_dist" in vars(law):
        law.base_dist, valid = _safe_to_sample(law.base_dist)
    if isinstance(law, dist.BinomialProbs | dist.BinomialLogits | dist.BetaBinomial):
        trials = jnp.asarray(law.total_count)
        valid = valid & jnp.all((trials >= 0) & (trials % 1 == 0))
        law.total_count = jnp.where(valid, trials, 0).astype(int)
    for kind, name, most in ((dist.BinomialProbs, "probs", 1.0), (dist.Poisson, "rate", 2.0**53)):
        if isinstance(law, kind):
            valid = valid & jnp.all((getattr(law, name) >= 0) & (getattr(law, name) <= most))
            setattr(law, name, jnp.where(valid, getattr(law, name), 0.5))
    return law, valid


@eqx.filter_jit
def _simulate(
    model: Model,
    inputs: Any,
    laws: Values,
    key: Array,
    shape: tuple[int, ...],
    capacity: int,
    limit: ArrayLike,
) -> tuple[Path, Walker]:
    def one(key: Array, inputs: Any) -> tuple[Path, Walker]:
        parameters, counts, start, end = inputs
        key, *keys = jax.random.split(key, 1 + len(model.species))
        initial = [
            draw(laws[n], k) if n in laws else counts[n] for n, k in zip(model.species, keys, strict=True)
        ]
        return run(model, parameters, jnp.array(initial, float), start, end, key, capacity, limit)

    if key.shape != shape:
        # Paths that share a key must still differ.
        index = jnp.arange(math.prod(shape))
        key = jax.vmap(jax.random.fold_in)(jnp.broadcast_to(key, shape).ravel(), index)
    results = over(one, key.ravel(), jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), inputs))
    return jax.tree.map(lambda leaf: leaf.reshape((*shape, *leaf.shape[1:])), results)


def _marked(path: Path, fault: Array) -> Path:
    initial, times = (jnp.where(fault[..., None] == 0, part, jnp.nan) for part in (path.initial, path.times))
    count = jnp.where(fault == 0, path.count, fault)
    return Path(path.start, path.end, initial, times, path.reactions, path.seen, count)


def _check_names(model: Model, parameters: Values, initial: Values) -> None:
    if not (isinstance(model, Model) and isinstance(parameters, Mapping) and isinstance(initial, Mapping)):
        raise InputError("Call simulate(model, parameters, initial) with a Model and two dictionaries.")
    for role, given, needed in (
        ("parameter", parameters, model.parameter_names),
        ("species", initial, model.species),
    ):
        for name in needed:
            if name not in given:
                spare = [other for other in given if other not in needed]
                hint = f" The model does not know {spare[0]!r}." if spare else ""
                raise InputError(f"The {role} {name!r} has no value; give it one.{hint}")
    for name in initial:
        if name not in model.species:
            raise InputError(
                f"Unknown species {name!r} in the initial state. {suggestion(name, model.species)}"
            )
    if any(covariate.dated for covariate in model.covariates.values()):
        raise InputError("A covariate has dates; simulate `problem.model`, whose clock counts days.")


def _law(name: str, law: dist.Distribution) -> dist.Distribution:
    if not law.is_discrete or law.shape() != ():
        raise InputError(f"The initial {name} needs counts or one discrete distribution, such as Poisson(5).")
    return with_array_leaves(law)


def _numbers(role: str, value: Any) -> Any:
    if isinstance(value, jax.Array):
        return as_leaf(value)
    if np.asarray(value).dtype.kind not in "iuf":
        raise InputError(f"{role} is {value!r}; give a number, or an array of numbers.")
    return np.asarray(value, float)


def _batch_shape(shapes: list[tuple[int, ...]]) -> tuple[int, ...]:
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError as error:
        found = ", ".join(map(str, sorted(set(shapes) - {()})))
        raise InputError(
            f"The arguments have shapes {found}; give one value, or one for each path."
        ) from error
    if 0 in shape:
        raise InputError("An argument is an empty array; give at least one value.")
    return shape


def _error(model: Model, parameters: Values, last: Walker, limit: int, chosen: bool) -> Exception:
    def listed(pairs: Any) -> str:
        return ", ".join(f"{name} = {float(value):g}" for name, value in pairs)

    state = listed([*zip(model.species, last.state, strict=True), *parameters.items()])
    place = f"at time {last.t:g}, with {state}"
    match Fault(int(last.fault)):
        case Fault.INVALID_START:
            return InputError(
                f"Cannot start {place}: counts must be whole numbers from 0 to their capacity, and `end` "
                "finite and not before `start`."
            )
        case Fault.INVALID_RATE:
            rates = listed(
                zip(model.reaction_names, model.rates(last.t, last.state, parameters), strict=True)
            )
            return InputError(f"A rate is negative or not finite ({rates}) {place}. Check its formula.")
        case Fault.BROKEN_BOUND:
            names = ", ".join(repr(r.name) for r in model.reactions if r.bound is not None)
            return InputError(f"The rates exceed their bound {place}. Raise the `bound` of {names}.")
        case Fault.NO_USEFUL_BOUND:
            return InputError(
                f"The bound on the rates is infinite or far too loose {place}. Keep the rates finite, or "
                "give the reaction a tighter `bound`."
            )
        case Fault.OVERFLOW if chosen:
            return SamplingError(
                f"A path passed {limit:,} events {place}. Raise `capacity`, or leave it out."
            )
        case Fault.OVERFLOW:
            return SamplingError(
                f"A path passed {limit:,} events {place}. If the population is exploding, end sooner or "
                "bound it in the model. If not, simulate fewer paths at once, or give a `capacity`."
            )
