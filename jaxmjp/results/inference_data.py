"""A posterior as xarray and ArviZ objects, with named dimensions and the data's own dates."""

import re
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

from .._core.errors import InputError
from .._core.matching import as_labels
from .._core.version import __version__
from ..model.arrays import gathered
from ..model.names import head_of
from ..model.structure import Structure
from .predictive import final_counts, observed
from .subject_likelihoods import subject_likelihoods

if TYPE_CHECKING:
    import xarray

    from .posterior import Posterior

_STATISTICS = {"accepted": "acceptance_rate", "outside": "outside_tube"}


def to_xarray(posterior: "Posterior", times: Any, group: Any) -> "xarray.Dataset":
    variables, coordinates = _parameters(posterior)
    states, at = _states(posterior, times, group, "path_draw")
    return _dataset(posterior, variables | states, coordinates | at)


def to_arviz(posterior: "Posterior", times: Any, group: Any, key: Any) -> Any:
    import xarray

    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install 'jaxmjp[arviz]'") from error

    statistics = {_STATISTICS.get(name, name): (("chain", "draw"), x) for name, x in posterior.stats.items()}
    parts = {
        "posterior": _parameters(posterior),
        "sample_stats": (statistics, _draw_coordinates(posterior)),
        "states": _states(posterior, times, group, "draw"),
        "log_likelihood": _log_likelihood(posterior),
        **(_data(posterior, key) if posterior.has_problem or key is not None else {}),
    }
    datasets: Any = {name: _dataset(posterior, *part) for name, part in parts.items() if part[0]}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)


Parts = tuple[dict[str, Any], dict[str, Any]]  # variables and coordinates


def _draw_coordinates(posterior: "Posterior") -> dict[str, Any]:
    return dict(zip(("chain", "draw"), map(np.arange, posterior.positions.shape[:2]), strict=True))


def _parameters(posterior: "Posterior") -> Parts:
    labels, variables, coordinates = posterior.labels, {}, _draw_coordinates(posterior)
    for name, values in posterior.draws.items():
        axes = _index_coordinates(labels.structure, name)
        axes |= {"group": list(labels.groups or (0,))} if values.ndim > 2 + len(axes) else {}
        is_whole = {*labels.entries({name: values})} <= {*labels.discrete} and _is_whole(values)
        variables[name] = ("chain", "draw", *axes), values.astype(int) if is_whole else values
        coordinates |= axes
    return variables, coordinates


def _index_coordinates(structure: Structure, name: str) -> dict[str, Any]:
    """An array's second axis along `age` is `age_2`, since xarray needs distinct names."""
    found, indices = {}, structure.arrays.get(name, ())
    for place, index in enumerate(indices):
        if index in ("chain", "draw", "path_draw", "time", "group"):
            raise InputError(f"The index {index!r} has the name of another dimension; rename it.")
        count = indices[: place + 1].count(index)
        found[f"{index}_{count}" if count > 1 else index] = as_labels(structure.indices[index])
    return found


def _states(posterior: "Posterior", times: Any, group: Any, draw: str) -> Parts:
    """Without `times`: at the data's, unless no group is named or there is nothing to go by."""
    labels = posterior.labels
    if times is None:
        if not (posterior.has_problem and len(posterior.path_draws)) or (labels.groups and group is None):
            return {}, {}
        records, index = posterior.problem.target.records, labels.group_index(group)
        times = np.union1d(np.asarray(records.times)[index], np.asarray(records.event_times)[index])
        times = times[np.isfinite(times)]
    counts, structure, variables = posterior.states(times, group), labels.structure, {}
    coordinates = {"chain": np.arange(len(posterior.positions)), draw: posterior.path_draws}
    heads = dict.fromkeys(map(head_of, labels.species))
    entries = [
        entry for head in heads for entry in (structure.entries(head) if head in structure.arrays else [head])
    ]
    for name, whole in gathered(structure, {entry: counts[entry] for entry in entries}, {}, 3).items():
        axes = _index_coordinates(structure, name)
        variables[name] = ("chain", draw, "time", *axes), whole
        coordinates |= axes
    return variables, coordinates | {"time": labels.to_dates(labels.to_times(times))}


def _log_likelihood(posterior: "Posterior") -> Parts:
    if not posterior.has_problem or (found := subject_likelihoods(posterior)) is None:
        return {}, {}
    labels = {"subject_group": ("subject", as_labels(posterior.problem.groups or ())[found[1]])}
    coordinates = _draw_coordinates(posterior) | {"subject": np.arange(len(found[1]))} | labels
    return {"subjects": (("chain", "draw", "subject"), found[0])}, coordinates


def _data(posterior: "Posterior", key: Any) -> dict[str, Parts]:
    """ArviZ tells counts by their type, and integers cannot be NaN, so missing cells are left out."""
    problem, values, replicas, rows = posterior.problem, {}, {}, {}
    drawn = {} if key is None else posterior.predictive(key=key)
    continuous = _continuous_columns(posterior)
    for name, series in observed(problem).items():
        if not (seen := ~np.isnan(series.values)).any():
            continue
        arrays = [series.values[seen], *([drawn[name][..., seen]] if drawn else [])]
        if (series.block, series.column) not in continuous and all(map(_is_whole, arrays)):
            arrays = [array.astype(int) for array in arrays]
        dimension = f"{name}_time"
        values[name], rows[dimension] = (dimension, arrays[0]), series.dates(problem)[seen]
        if drawn:
            replicas[name] = ("chain", "draw", dimension), arrays[1]
        if problem.groups:
            rows[f"{name}_group"] = (dimension, np.asarray(problem.observations[series.block].group)[seen])
    for name, counts in final_counts(problem).items():
        if (seen := ~np.isnan(counts)).any():
            dimension = f"{name}_group"
            values[name], rows[dimension] = (
                (dimension, counts[seen].astype(int)),
                as_labels(problem.groups or (0,))[seen],
            )
            if drawn:
                replicas[name] = ("chain", "draw", dimension), drawn[name][..., seen].astype(int)
    kept = _draw_coordinates(posterior) | {"draw": posterior.path_draws}
    return {"observed_data": (values, rows), "posterior_predictive": (replicas, rows | kept)}


def _is_whole(values: np.ndarray) -> bool:
    return bool(np.all((values == np.round(values)) & (np.abs(values) < 2.0**63)))


def _continuous_columns(posterior: "Posterior") -> set[tuple[int | None, str]]:
    """Those with continuous noise, whose data may still happen to be whole numbers."""
    target, found = posterior.problem.target, set()

    def trace(position: Array, count: Array) -> None:
        values = target.for_group(0).model.with_covariates(
            count, target.space.of_group(target.space.constrain(position), 0)
        )
        for column in target.columns:
            law = column.formula(count, {name: count for name, _ in column.reads}, values)
            if isinstance(law, dist.Distribution) and not law.is_discrete:
                found.add((column.block, column.name))

    jax.eval_shape(trace, np.zeros(target.space.size), np.ones(()))
    return found


def _dataset(
    posterior: "Posterior", variables: dict[str, Any], coordinates: dict[str, Any]
) -> "xarray.Dataset":
    import xarray

    if clashes := variables.keys() & coordinates.keys():
        raise InputError(f"{min(clashes)!r} is also the name of a dimension; rename it in the problem.")
    attributes = {
        "inference_library": "jaxmjp",
        "inference_library_version": __version__,
        "sampler": posterior.sampler,
        "sweeps_per_draw": posterior.thin,
    }
    if posterior.labels.origin is not None:
        attributes["date_of_time_zero"] = posterior.labels.describe_time(0.0)
    if tuple(map(int, re.findall(r"\d+", xarray.__version__)[:3])) < (2025, 1, 2):
        coordinates = {name: _in_nanoseconds(values) for name, values in coordinates.items()}
    return xarray.Dataset(variables, coordinates, attributes)


def _in_nanoseconds(values: Any) -> Any:
    """Older releases of xarray hold dates in no other unit."""
    if not (isinstance(values, np.ndarray) and values.dtype.kind == "M"):
        return values
    if ((values < np.datetime64("1678")) | (values >= np.datetime64("2262"))).any():
        raise InputError("This xarray holds only dates from 1678 to 2261; install xarray 2025.1.2 or later.")
    return values.astype("datetime64[ns]")
