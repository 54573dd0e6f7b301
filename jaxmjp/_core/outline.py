"""A pytree without its arrays. Trees with equal outlines share compiled code."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax


class _Shape(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any


class Outline(NamedTuple):
    structure: Any
    leaves: tuple[Any, ...]

    @property
    def shapes(self) -> list[jax.ShapeDtypeStruct]:
        return [jax.ShapeDtypeStruct(*leaf) for leaf in self.leaves if isinstance(leaf, _Shape)]

    def filled(self, arrays: Iterable[Any]) -> Any:
        supply = iter(arrays)
        return self.structure.unflatten(next(supply) if isinstance(x, _Shape) else x for x in self.leaves)


def outlined(tree: Any) -> tuple[Outline, list[Any]]:
    """The outline, and the arrays that fill it."""
    leaves, structure = jax.tree.flatten(tree)
    outline = tuple(_Shape(leaf.shape, leaf.dtype) if eqx.is_array(leaf) else leaf for leaf in leaves)
    return Outline(structure, outline), [leaf for leaf in leaves if eqx.is_array(leaf)]
