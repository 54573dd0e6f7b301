"""One reaction."""

from collections.abc import Callable, Mapping
from numbers import Integral
from typing import Any

import equinox as eqx

from .._core.errors import InputError
from .formula import Formula
from .names import check_name


class Reaction(eqx.Module):
    """`reactants -> products`, at a rate that is the whole propensity.

    Args:
        name: What data and results call the reaction. With indices, as in `onset[a in age]`, it stands for
            one reaction for each label.
        reactants: How many of each species it takes.
        products: How many of each it gives.
        rate: Text, or a JAX function of `(t, state, parameters)` that sees one state at a time.
        bound: Needed only where interval arithmetic cannot bound `rate`. A function of
            `(t0, t1, lower, upper, parameters)` that is at least the rate at every time from `t0` to `t1`
            and every state between the two dictionaries of counts.

    Raises:
        InputError: A name is reserved, a count is not a whole number from 1, or the rate cannot be read.

    Examples:
        >>> def crowded(t, state, parameters):
        ...     return parameters["mu"] * state["X"] * jnp.log1p(state["X"])
        >>> mjp.Model([mjp.Reaction("death", {"X": 1}, {}, crowded)]).parameter_names
        ('mu',)
    """

    name: str = eqx.field(static=True)
    reactants: tuple[tuple[str, int], ...] = eqx.field(static=True)
    products: tuple[tuple[str, int], ...] = eqx.field(static=True)
    rate: Formula
    bound: Callable[..., Any] | None = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        reactants: Mapping[str, int],
        products: Mapping[str, int],
        rate: str | Callable[..., Any],
        *,
        bound: Callable[..., Any] | None = None,
    ):
        check_name(name, "reaction")
        for species, count in (*reactants.items(), *products.items()):
            check_name(species, "species")
            if not isinstance(count, Integral) or count < 1:
                raise InputError(f"Reaction {name!r} has {count!r} of {species}; use a whole number from 1.")
        self.name = name
        self.reactants = tuple((species, int(count)) for species, count in reactants.items())
        self.products = tuple((species, int(count)) for species, count in products.items())
        self.rate = Formula(rate)
        self.bound = bound
        if self.rate.is_distribution:
            raise InputError(
                f"The rate of {name!r} is a distribution; name a parameter and give that a prior."
            )
