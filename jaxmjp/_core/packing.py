"""The package's own records as JSON and arrays. Unpacking only fills in fields: it calls nothing."""

import dataclasses
import functools
import hashlib
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import equinox as eqx
import numpy as np

from .fields import with_fields

PACKAGE = __name__.partition(".")[0]


class NotPackableError(Exception):
    """A tree holds a function or a foreign object; or a plan names a record that this code does not have."""


def pack(tree: Any, known: Sequence[Any]) -> tuple[Any, list[np.ndarray]]:
    """A plan for JSON, and the arrays that it numbers. `known` objects and their types go by their place."""
    arrays: list[np.ndarray] = []
    places = {id(part): place for place, part in enumerate(known)}
    types = {type(part): place for place, part in enumerate(known)}

    def plan(node: Any) -> Any:
        if eqx.is_array(node):
            arrays.append(np.asarray(node))
            return {"array": len(arrays) - 1, "scalar": isinstance(node, np.generic)}
        if node is None or type(node) in (bool, int, float, str):
            return node
        if id(node) in places:
            return {"known": places[id(node)]}
        if type(node) in (list, tuple):
            return {type(node).__name__: list(map(plan, node))}
        kind = type(node)
        is_own = kind.__module__.partition(".")[0] == PACKAGE
        if not (is_own or kind in types):
            raise NotPackableError(kind)
        name = f"{kind.__module__}:{kind.__qualname__}" if is_own else types[kind]
        return {"record": name, "fields": {field: plan(getattr(node, field)) for field in _fields(kind)}}

    return plan(tree), arrays


def unpack(plan: Any, arrays: Sequence[np.ndarray], known: Sequence[Any]) -> Any:
    def node(plan: Any) -> Any:
        match plan:
            case {"array": number, "scalar": scalar}:
                return arrays[number][()] if scalar else arrays[number]
            case {"known": place}:
                return known[place]
            case {"list": entries}:
                return list(map(node, entries))
            case {"tuple": entries}:
                return tuple(map(node, entries))
            case {"record": name, "fields": fields}:
                kind = _own_type(name) if isinstance(name, str) else type(known[name])
                if _fields(kind) != tuple(fields):
                    raise NotPackableError(kind)
                values = {field: node(value) for field, value in fields.items()}
                if issubclass(kind, tuple):
                    return tuple.__new__(kind, values.values())
                return with_fields(object.__new__(kind), **values)
        return plan

    try:
        return node(plan)
    except LookupError as error:
        raise NotPackableError(error) from error


@functools.cache
def source_digest() -> str:
    """Of the package's code, which gives a record's fields their meaning. Empty if that cannot be read."""
    files = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest() if files else ""


def _own_type(name: str) -> Any:
    """Among the modules that are already imported."""
    module, _, kind = name.partition(":")
    found = vars(sys.modules[module])[kind]
    if not isinstance(found, type) or found.__module__.partition(".")[0] != PACKAGE:
        raise NotPackableError(name)
    return found


def _fields(kind: Any) -> tuple[str, ...]:
    if issubclass(kind, eqx.Module):
        return tuple(field.name for field in dataclasses.fields(kind))
    if issubclass(kind, tuple) and hasattr(kind, "_fields"):
        return kind._fields  # pyright: ignore[reportAttributeAccessIssue]
    raise NotPackableError(kind)
