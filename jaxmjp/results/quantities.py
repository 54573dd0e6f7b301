"""Quantities derived from a posterior's parameters or paths."""

import contextlib
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._core.errors import InputError, require_float64, suggestion
from ..model.expansion import free_indices, in_place
from ..model.formula import Formula
from ..model.indices import Scope
from ..model.names import entry_name, head_of
from ..paths import counting
from ..problem.parameters import of_parameters

if TYPE_CHECKING:
    from .posterior import Posterior

MAX_DERIVED = 2**27  # a gigabyte for each name that is read


class Peak(NamedTuple):
    size: Int[np.ndarray, "chain kept"]
    time: Float[np.ndarray, "chain kept"]  # on the problem's clock; `problem.to_dates` gives dates


def all_parameters(posterior: "Posterior") -> dict[str, Float[np.ndarray, "chain draw ..."]]:
    shape = posterior.positions.shape[:2]
    fixed = {name: np.broadcast_to(value, shape) for name, value in posterior.labels.fixed.items()}
    entries, remainders = posterior.labels.entries(posterior.draws), posterior.labels.structure.remainders
    return fixed | {name: values for name, values in entries.items() if name not in remainders}


def derive(posterior: "Posterior", quantity: str | Callable[..., Any]) -> Float[np.ndarray, "chain draw ..."]:
    shape, entries = _derived_entries(posterior, "", quantity)
    whole = np.stack(list(entries.values()), axis=2)
    return whole.reshape(*whole.shape[:2], *shape, *whole.shape[3:])


def _derived_entries(
    posterior: "Posterior", name: str, quantity: str | Callable[..., Any]
) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """One for each combination of the indices that it names; with their sizes."""
    require_float64()
    structure, formulas = posterior.labels.structure, {}
    axes = free_indices(quantity, structure.indices) if isinstance(quantity, str) else ()
    for scope in Scope(structure.indices).over([(index, index) for index in axes]):
        entry = entry_name(head_of(name), (p.label for p in scope.places.values())) if axes else name
        with in_place("a derived quantity") if structure else contextlib.nullcontext():
            formulas[entry] = structure.formula(of_parameters(quantity), scope)
    shape = tuple(len(structure.indices[index]) for index in axes)
    return shape, dict(zip(formulas, derive_each(posterior, formulas.values()), strict=True))


def derive_each(
    posterior: "Posterior", formulas: Iterable[Formula]
) -> list[Float[np.ndarray, "chain draw ..."]]:
    """Of formulas in the names of single entries."""
    known = all_parameters(posterior)
    known |= {name: column[None, None] for name, column in posterior.labels.constants.items()}
    return [_derived(posterior, known, formula) for formula in formulas]


def _derived(
    posterior: "Posterior", known: Mapping[str, np.ndarray], formula: Formula
) -> Float[np.ndarray, "chain draw ..."]:
    if formula.is_distribution:
        raise InputError(f"{formula.text!r} is a distribution; a derived quantity must be a number.")
    usage = formula.usage(())
    for name in sorted(usage.parameters | ({"t"} if usage.time else set())):
        if name not in known:
            raise InputError(
                f"A derived quantity uses {name!r}, which is no parameter. {suggestion(name, known)}"
            )
    read = {name: np.atleast_3d(known[name]) for name in usage.parameters}
    shape = np.broadcast_shapes((*posterior.positions.shape[:2], 1), *(v.shape for v in read.values()))
    if np.prod(shape) > MAX_DERIVED:
        raise InputError(
            f"A derived quantity for each of {shape[2]:,} groups in every draw would pass the limit of "
            f"{MAX_DERIVED:,} numbers. Write numbers in place of the groups' columns."
        )
    flat = {name: np.broadcast_to(value, shape).ravel() for name, value in read.items()}
    values = jax.vmap(lambda one: jnp.asarray(formula(0.0, {}, one), float), axis_size=int(np.prod(shape)))(
        flat
    )
    if values.ndim > 1:
        raise InputError(f"A derived quantity has shape {values.shape[1:]}; derive one number at a time.")
    if undefined := int(np.isnan(np.asarray(values)).sum()):
        raise InputError(f"A derived quantity is NaN in {undefined} draws; check its formula.")
    is_pooled = any(known[name].ndim == 3 for name in read)
    return np.asarray(values).reshape(shape if is_pooled else shape[:2])


def read(posterior: "Posterior", name: str, source: Any) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
    """Extra rows of a summary."""
    if name in posterior.draws or head_of(name) in posterior.labels.structure.arrays:
        raise InputError(f"{name!r} is already a parameter; give the derived quantity another name.")
    if isinstance(source, str) or callable(source):
        return _derived_entries(posterior, name, source)[1]
    values = np.asarray(source)
    shapes = [(len(posterior.positions),), (len(posterior.positions), len(posterior.labels.groups or ()))]
    if (
        values.dtype.kind not in "biuf"
        or values.ndim < 2
        or values.shape[:1] + values.shape[2:] not in shapes
    ):
        raise InputError(
            f"{name!r} has shape {values.shape}; give text, a function, or numbers (chain, draw)."
        )
    return {name: values.astype(float)}


def peak(posterior: "Posterior", species: str, group: Any) -> Peak:
    weights, paths = posterior.labels.species_weights(species), posterior.paths_of(group)
    first = np.asarray(paths.initial, int) @ weights
    counts = first[..., None] + counting.visited(paths, posterior.labels.changes @ weights)
    times = np.concatenate([np.asarray(paths.start)[..., None], paths.times], axis=-1)
    # A state between tied events lasts no time, and is never the state at any time.
    lasts = times < np.concatenate([times[..., 1:], np.full_like(times[..., :1], np.inf)], axis=-1)
    first = np.argmax(np.where(lasts, counts, -1), axis=-1)[..., None]
    return Peak(*(np.take_along_axis(values, first, -1)[..., 0] for values in (counts, times)))
