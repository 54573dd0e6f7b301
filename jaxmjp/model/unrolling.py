"""From a network with indices, stages and unknown functions of time to one of single names."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from .._core.errors import InputError
from .._core.fields import with_fields
from .arrays import declaring, spread
from .covariate import Covariate
from .expansion import Reference, expanded, free_indices, in_place
from .indices import MAX_COMBINATIONS, Indices, Key, Scope
from .names import head_of
from .parsing import MAX_REACTIONS, MAX_SPECIES
from .reaction import Reaction
from .stages import stage_names, staged_reactions
from .structure import Curve, Structure, arrays_in
from .syntax import mention, parse


class Network(NamedTuple):
    reactions: Sequence[Reaction]
    species: Sequence[str]  # those that come first
    capacity: Mapping[str, Any]
    covariates: Mapping[str, Any]
    structure: Structure = Structure()


class _Copy(NamedTuple):
    """One of the reactions that a line stands for."""

    line: Reaction
    scope: Scope
    name: Reference
    reactants: list[tuple[Reference, int]]
    products: list[tuple[Reference, int]]


def unrolled(
    given: Network, indices: Indices, stages: Mapping[str, Any], ends: Sequence[Reference]
) -> Network:
    """The `ends` of moves tell the indices of listed species that no reaction changes."""
    if not (indices or stages or _has_structure(given)):
        return given
    copies = _copies(given.reactions, indices)
    structure, species = _structure(given, copies, indices, ends)
    structure, covariates = _covariates(structure, given.covariates)
    capacity = {
        name: structure.expanded(value, scope) if isinstance(value, str) else value
        for name, (value, scope) in spread(structure, given.capacity, "capacity of").items()
    }
    reactions = [_reaction(copy, structure) for copy in copies]
    network = Network(reactions, species, capacity, covariates, structure)
    rows = stage_names({n: x.value for n, x in spread(structure, stages, "stages of").items()}, species)
    return _in_stages(network, rows) if rows else network


def rewritten(reactions: Iterable[Reaction], structure: Structure) -> list[Reaction]:
    """With what a later structure says of their names."""
    found = []
    for reaction in reactions:
        with in_place(f"the rate of {reaction.name}"):
            found.append(with_fields(reaction, rate=structure.formula(reaction.rate)))
    return found


def _has_structure(given: Network) -> bool:
    sides = (name for r in given.reactions for name, _ in (*r.reactants, *r.products))
    names = (*sides, *(r.name for r in given.reactions), *given.species, *given.covariates)
    return (
        any(isinstance(name, str) and head_of(name) != name.strip() for name in names)
        or any(getattr(reaction.rate.static, "has_indices", False) for reaction in given.reactions)
        or any(getattr(covariate, "unknown", None) for covariate in given.covariates.values())
    )


def _copies(lines: Sequence[Reaction], indices: Indices) -> list[_Copy]:
    found = []
    for line in lines:
        with in_place(f"the reaction {line.name}"):
            key = Key.read(line.name, indices)
            if key.variables and line.rate.text is None:
                raise InputError("a Python function cannot know its labels; give each label a Reaction.")
            sides = [
                [(mention(parse(name)), n) for name, n in side] for side in (line.reactants, line.products)
            ]
            for scope in key.scopes(indices):
                parts = ([(Reference.of(named, scope), n) for named, n in side] for side in sides)
                found.append(_Copy(line, scope, Reference.of(key, scope), *parts))
                check_size(len(found), MAX_REACTIONS, "reactions")
    return found


def _structure(
    given: Network, copies: Sequence[_Copy], indices: Indices, ends: Sequence[Reference]
) -> tuple[Structure, list[str]]:
    """With all the species, array by array."""
    moved = [reference for copy in copies for reference, _ in (*copy.reactants, *copy.products)]
    idle = {*map(head_of, given.species)} - {reference.head for reference in moved}
    uses = [*moved, *(copy.name for copy in copies), *(end for end in ends if end.head in idle)]

    def note(reference: Reference) -> str:
        uses.append(reference)
        check_size(len(uses), 3 * MAX_COMBINATIONS, "terms in its rates")
        return reference.name

    for copy in copies:
        with in_place(f"the reaction {copy.line.name}"):
            expanded(copy.line.rate.text or "0", copy.scope, note)
    structure = declaring(Structure(indices, arrays_in(uses, indices)), given.species, "species")
    heads = dict.fromkeys([*map(head_of, given.species), *(reference.head for reference in moved)])
    sizes = (math.prod(structure.shape(head)) if head in structure.arrays else 1 for head in heads)
    check_size(sum(sizes), MAX_SPECIES, "species")
    totals = {head: tuple(structure.entries(head)) for head in heads if head in structure.arrays}
    species = [name for head in heads for name in totals.get(head, (head,))]
    names = {copy.name.name for copy in copies}
    for head in dict.fromkeys(copy.name.head for copy in copies if copy.name.places):
        if head in heads or head in names or head in map(head_of, given.covariates):
            raise InputError(f"{head!r} names two things in the model; rename one.")
        entries = structure.entries(head)
        totals |= {head: tuple(e for e in entries if e in names)} | {e: () for e in entries if e not in names}
    return dataclasses.replace(structure, totals=totals), species


def _covariates(structure: Structure, given: Mapping[str, Any]) -> tuple[Structure, dict[str, Covariate]]:
    structure, found, curves, uses = declaring(structure, given, "covariate"), {}, {}, []

    def note(reference: Reference) -> str:
        uses.append(reference)
        return reference.name

    for name, (covariate, scope) in spread(structure, given, "covariate").items():
        if (text := getattr(covariate, "unknown", None)) is None:
            found[name] = covariate
            continue
        with in_place(f"the covariate {name}"):
            values = [expanded(text, knot, note) for knot in _knots(text, scope, len(covariate.times))]
        order = np.asarray(covariate.values, int)
        curves[name] = Curve(covariate.interpolation, tuple(values[row] for row in order))
        found[f"{name}.knot"] = with_fields(
            covariate, values=jnp.arange(len(order), dtype=float), unknown=None
        )
    arrays = arrays_in(uses, structure.indices) | dict(structure.arrays)
    return dataclasses.replace(structure, arrays=arrays, curves=curves), found


def _knots(text: str, scope: Scope, count: int) -> list[Scope]:
    free = [index for index in free_indices(text, scope.indices) if index not in scope.places]
    if len(free) != 1:
        raise InputError(
            f"its values, {text!r}, must run over one index with a label for each time, as in 'weekly[week]'."
        )
    if count != len(labels := scope.labels(free[0])):
        raise InputError(
            f"it has {count} times, but the index {free[0]} has {len(labels)} labels; match them."
        )
    return list(scope.over([(free[0], free[0])]))


def _reaction(copy: _Copy, structure: Structure) -> Reaction:
    with in_place(f"the reaction {copy.line.name}"):
        sides: list[Counter[str]] = [Counter(), Counter()]
        for counts, side in zip(sides, (copy.reactants, copy.products), strict=True):
            for reference, count in side:
                if (name := structure.checked(reference)) in structure.totals or reference.ending:
                    raise InputError(f"{name} is no single species; give it a label for each of its indices.")
                counts[name] += count
        reaction = Reaction(structure.checked(copy.name), sides[0], sides[1], "0", bound=copy.line.bound)
        return with_fields(reaction, rate=structure.formula(copy.line.rate, copy.scope))


def _in_stages(network: Network, rows: Mapping[str, tuple[str, ...]]) -> Network:
    def leaves(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(stage for name in names for stage in rows.get(name, (name,)))

    check_size(len(species := leaves(network.species)), MAX_SPECIES, "species")
    totals = {name: leaves(parts) for name, parts in network.structure.totals.items()} | dict(rows)
    structure = dataclasses.replace(network.structure, totals=totals)
    reactions = staged_reactions(network.reactions, rows, network.capacity)
    check_size(len(reactions), MAX_REACTIONS, "reactions")
    return network._replace(reactions=rewritten(reactions, structure), species=species, structure=structure)


def check_size(size: int, most: int, things: str) -> None:
    if size > most:
        raise InputError(f"Written out, the model has over {most:,} {things}; use fewer labels or stages.")
