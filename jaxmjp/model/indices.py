"""Indices, and the variables that run over them: what `a + 1` is, and when `i != j` holds."""

import ast
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._core.errors import InputError, suggestion
from .._core.matching import ABSENT, LabelIndex, distinct
from .names import Label, as_label, check_name, masked
from .syntax import MAX_DEPTH, mention, parse, tidied

MAX_LABELS = 1000  # of one index
MAX_COMBINATIONS = 100_000  # of labels, over a line or a key and the sums within it

Indices = Mapping[str, tuple[Label, ...]]
_ARITHMETIC: dict[type, Callable[[int, int], int]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Mod: operator.mod,
    ast.FloorDiv: operator.floordiv,
}
_ORDERS: dict[type, Callable[[Any, Any], bool]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


class Place(NamedTuple):
    label: Label
    of_index: str | None = None  # None for a label that was written out


class Scope:
    """The labels at which some variables stand. `copies` counts the scopes like it, to limit the work."""

    def __init__(self, indices: Indices, places: Mapping[str, Place] | None = None, copies: int = 1):
        self.indices, self.places, self.copies = indices, dict(places or {}), copies

    def over(self, variables: Sequence[tuple[str, str]], tests: Sequence[ast.expr] = ()) -> Iterator["Scope"]:
        """One for each combination that passes the tests. Each variable comes with its index."""
        copies = self.copies * math.prod(len(self.labels(index)) for _, index in variables)
        if copies > MAX_COMBINATIONS:
            raise InputError(
                f"its indices and sums make {copies:,} combinations of labels, and the limit is "
                f"{MAX_COMBINATIONS:,}. Use fewer or coarser labels."
            )
        if len({name for name, _ in variables}) < len(variables):
            raise InputError("a variable runs over two indices; give each its own, as in i and j.")
        for labels in itertools.product(*(self.indices[index] for _, index in variables)):
            new = {name: Place(x, index) for (name, index), x in zip(variables, labels, strict=True)}
            inner = Scope(self.indices, self.places | new, copies)
            if all(map(inner.holds, tests)):
                yield inner

    def labels(self, index: str) -> tuple[Label, ...]:
        if index not in self.indices:
            raise InputError(f"there is no index {index!r}. {suggestion(index, self.indices)}")
        return self.indices[index]

    def place(self, node: ast.expr) -> Place:
        match node:
            case ast.Name(id=name) if name in self.places:
                return self.places[name]
            case ast.Name(id=name) if name in self.indices:
                raise InputError(
                    f"the index {name} stands at no one label here. Name a label, or sum over it as in "
                    f"sum(X[a] for a in {name}); for a long table, say with `by` which column holds it."
                )
            case ast.Name(id=label) | ast.Constant(value=int() | str() as label):
                return Place(as_label(label))
            case ast.Call(ast.Name(id="abs"), [inner], []) if isinstance(x := self.place(inner).label, int):
                return Place(abs(x))
            case ast.UnaryOp(ast.USub(), inner) if isinstance(x := self.place(inner).label, int):
                return Place(-x)
            case ast.BinOp(left, op, right) if type(op) in _ARITHMETIC:
                if found := self._combined(self.place(left), type(op), self.place(right)):
                    return found
        raise InputError(
            f"{ast.unparse(node)!r} is no label. Write a variable, a label or a step such as a + 1; a label "
            "that is no plain word goes in quotation marks."
        )

    def holds(self, node: ast.expr) -> bool:
        match node:
            case ast.BoolOp(op, tests):
                return (all if isinstance(op, ast.And) else any)(map(self.holds, tests))
            case ast.UnaryOp(ast.Not(), test):
                return not self.holds(test)
            case ast.Compare(left, [ast.In() | ast.NotIn() as op], [ast.Name(id=index)]):
                return (self.place(left).label in self.labels(index)) == isinstance(op, ast.In)
            case ast.Compare(left, ops, rights) if all(type(op) in _ORDERS for op in ops):
                places = itertools.pairwise(map(self.place, (left, *rights)))
                return all(_ORDERS[type(op)](*self._ranks(*two)) for op, two in zip(ops, places, strict=True))
        raise InputError(f"{ast.unparse(node)!r} is no condition on labels; write one such as i != j.")

    def _combined(self, left: Place, kind: type, right: Place) -> Place | None:
        if not isinstance(right.label, int) or (kind in (ast.Mod, ast.FloorDiv) and not right.label):
            return None
        if self._is_numbered(left):
            return Place(_ARITHMETIC[kind](int(left.label), right.label), left.of_index or right.of_index)
        if left.of_index is None or kind not in (ast.Add, ast.Sub):
            return None
        labels = self.indices[left.of_index]
        if not 0 <= (rank := _ARITHMETIC[kind](labels.index(left.label), right.label)) < len(labels):
            raise InputError(
                f"a step from {left.label!r} leaves the index {left.of_index}; leave it out with `if`."
            )
        return Place(labels[rank], left.of_index)

    def _is_numbered(self, place: Place) -> bool:
        return all(isinstance(label, int) for label in self.indices.get(place.of_index or "", [place.label]))

    def _ranks(self, left: Place, right: Place) -> tuple[Any, Any]:
        """Numbers compare by size, and words by their order in the index."""
        if self._is_numbered(left) and self._is_numbered(right):
            return left.label, right.label
        for index in filter(None, (left.of_index, right.of_index)):
            if {left.label, right.label} <= {*(labels := self.indices[index])}:
                return labels.index(left.label), labels.index(right.label)
        stray, known = (left, right) if left.of_index is None else (right, left)
        hint = suggestion(str(stray.label), map(str, self.indices.get(known.of_index or "", ())))
        raise InputError(
            f"a condition compares {known.label!r} with {stray.label!r}, which is no label of its index. "
            f"{hint} Conditions read labels alone; for data, multiply the rate by a comparison."
        )


class Key(NamedTuple):
    """What `move[i in town, j in town if i != j]`, `beta[age]` or `S[child]` stands for."""

    head: str
    subscripts: tuple[ast.expr, ...]
    variables: tuple[tuple[str, str], ...]
    tests: tuple[ast.expr, ...]
    ending: str

    @classmethod
    def read(cls, text: str, indices: Indices) -> "Key":
        text, tests = tidied(text), ()
        if found := re.search(r" if (.*)\]$", masked(text)):
            text, tests = f"{text[: found.start()]}]", (_shallow(text[found.start(1) : -1]),)
        if (named := mention(_shallow(text))) is None:
            raise InputError("write a name, such as beta, beta[age] or beta[a in age].")
        subscripts, variables = [], []
        for part in named.subscripts:
            match part:
                case ast.Compare(ast.Name(id=name), [ast.In()], [ast.Name(id=index)]):
                    variables.append((name, index))
                case ast.Name(id=index) if index in indices:
                    is_repeated = any(name == index for name, _ in variables)
                    variables.append((name := f"{index}.{len(variables)}" if is_repeated else index, index))
                case _:
                    subscripts.append(part)
                    continue
            subscripts.append(ast.Name(name, ast.Load()))
        return cls(named.head, tuple(subscripts), tuple(variables), tests, named.ending)

    def scopes(self, indices: Indices) -> list[Scope]:
        return list(Scope(indices).over(self.variables, self.tests))


def places_of(index: str, cells: np.ndarray, labels: Sequence[Any], describe: Any) -> Int[np.ndarray, " row"]:
    """Of each row's label in an index."""
    own, rows = distinct(cells)
    places = LabelIndex(labels).find_all(own)[rows]
    if (places == ABSENT).any():
        label = str(cells[row := int(np.argmax(places == ABSENT))])
        raise InputError(
            f"{describe(row)} has {label!r}, which is no label of the index {index}. "
            f"{suggestion(label, map(str, labels))}"
        )
    return places


def read_indices(given: Mapping[str, Any] | None) -> dict[str, tuple[Label, ...]]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError("Give the indices as a dictionary, such as {'age': ['child', 'adult'], 'town': 12}.")
    indices = {name: _labels(name, labels) for name, labels in (given or {}).items()}
    for name, labels in indices.items():
        if clash := [label for label in labels if label in indices]:
            raise InputError(f"{clash[0]!r} is both an index and a label of {name}; rename one.")
    return indices


def _labels(name: str, given: Any) -> tuple[Label, ...]:
    check_name(name, "index")
    is_size = isinstance(given, int | np.integer) and not isinstance(given, bool)
    if not name.isidentifier() or not (is_size or hasattr(given, "__len__")) or isinstance(given, str | set):
        raise InputError(f"The index {name} is {repr(given)[:80]}; give a list of labels, or their number.")
    listed: Any = range(1, min(int(given), 10**18) + 1) if is_size else given
    if not 1 <= (size := len(listed)) <= MAX_LABELS:
        raise InputError(f"The index {name} has {size:,} labels; give from 1 to {MAX_LABELS:,}.")
    labels = tuple(map(as_label, listed))
    for place, label in enumerate(labels):
        if label in labels[:place]:
            raise InputError(f"The index {name} has the label {label!r} twice; keep one.")
        text = str(label)
        if not text or not text.isprintable() or "\\" in text or {"'", '"'} <= set(text):
            raise InputError(
                f"The index {name} has the label {label!r}; a label is not empty, and has no backslash and "
                "only one kind of quotation mark."
            )
    return labels


def _shallow(text: str) -> ast.expr:
    if len(list(ast.walk(tree := parse(text)))) > MAX_DEPTH:
        raise InputError("its labels and conditions are too long; simplify them.")
    return tree
