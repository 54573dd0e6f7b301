"""Copies of frozen modules."""

import copy
from typing import Any, TypeVar

Module = TypeVar("Module")


def with_fields(module: Module, /, **fields: Any) -> Module:
    """With some fields replaced. Unlike `eqx.tree_at` it reaches static ones, and `__init__` does not run."""
    module = copy.copy(module)
    for name, value in fields.items():
        object.__setattr__(module, name, value)
    return module
