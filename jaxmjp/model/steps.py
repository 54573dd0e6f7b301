"""Rates that change only in a covariate's steps. They are constant in between, so they need no bounds."""

from collections.abc import Iterable

from .formula import Usage
from .network import Model


def varies_smoothly(model: Model, uses: Iterable[Usage]) -> bool:
    """Whether any of these formulas may change between two steps."""
    sloping = {name for name, covariate in model.covariates.items() if covariate.interpolation != "step"}
    return any(use.time or use.parameters & sloping for use in uses)
