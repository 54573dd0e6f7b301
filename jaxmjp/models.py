"""Built-in models. Each is plain text for `Model.parse`: copy one to change it.

Where `period` is given, the seasonal factor is that of Perez and Kypraios: 3/2 + cos(2 pi t / period) / 2.
"""

import math
from numbers import Real

from ._core.errors import InputError
from .model.network import Model

__all__ = ["birth_death", "immigration_death", "lotka_volterra", "seir", "sir"]


def birth_death(*, capacity: int | None = None) -> Model:
    """Each member of `X` gives birth at rate `lam` and dies at rate `mu`.

    Args:
        capacity: The count at which births stop. By default there is none.

    Returns:
        A model with the reactions `birth` and `death`.

    Raises:
        InputError: `capacity` is not a whole number.
    """
    text = """
        birth: X -> 2 X @ lam * X
        death: X -> 0   @ mu * X
    """
    return Model.parse(text, capacity=_capacities(capacity, "X"))


def immigration_death(*, capacity: int | None = None, period: float | None = None) -> Model:
    """Members of `X` arrive at rate `lam`, and each dies at rate `mu`.

    Args:
        capacity: The count at which arrivals stop. By default there is none.
        period: That of a seasonal factor on deaths. By default there are no seasons.

    Returns:
        A model with the reactions `immigration` and `death`.

    Raises:
        InputError: `capacity` is not a whole number, or `period` is not positive.
    """
    text = f"""
        immigration: 0 -> X @ lam
        death:       X -> 0 @ mu{_season(period)} * X
    """
    return Model.parse(text, capacity=_capacities(capacity, "X"))


def sir(*, population: float | None = None) -> Model:
    """An epidemic among `S`, `I` and `R`, with rates `beta * S * I` and `gamma * I`.

    Args:
        population: If given, it divides the rate of infection.

    Returns:
        A model with the reactions `infection` and `removal`.

    Raises:
        InputError: `population` is not positive.

    Examples:
        >>> mjp.models.sir(population=763).parameter_names
        ('beta', 'gamma')
    """
    return Model.parse(f"""
        infection: S + I -> 2 I @ beta * S * I{_per(population)}
        removal:   I -> R       @ gamma * I
    """)


def seir(*, population: float | None = None) -> Model:
    """As `sir`, with a latent stage `E` that each case leaves at rate `sigma`.

    Args:
        population: If given, it divides the rate of infection.

    Returns:
        A model with the reactions `infection`, `onset` and `removal`.

    Raises:
        InputError: `population` is not positive.
    """
    text = f"""
        infection: S + I -> E + I @ beta * S * I{_per(population)}
        onset:     E -> I         @ sigma * E
        removal:   I -> R         @ gamma * I
    """
    return Model.parse(text, species=("S", "E", "I", "R"))


def lotka_volterra(*, capacity: int | None = None, period: float | None = None) -> Model:
    """`prey` and `predator`, which are born and die by mass action.

    Args:
        capacity: The count at which the births of each species stop. By default there is none.
        period: That of a seasonal factor on all four rates. By default there are no seasons.

    Returns:
        A model with the reactions `prey_birth` (at `alpha`), `prey_death` (`beta`), `predator_birth`
            (`delta`) and `predator_death` (`gamma`).

    Raises:
        InputError: `capacity` is not a whole number, or `period` is not positive.
    """
    season = _season(period)
    text = f"""
        prey_birth:     prey -> 2 prey                       @ alpha{season} * prey
        prey_death:     prey + predator -> predator          @ beta{season} * prey * predator
        predator_birth: prey + predator -> prey + 2 predator @ delta{season} * prey * predator
        predator_death: predator -> 0                        @ gamma{season} * predator
    """
    return Model.parse(text, capacity=_capacities(capacity, "prey", "predator"))


def _capacities(capacity: int | None, *species: str) -> dict[str, int]:
    return {} if capacity is None else dict.fromkeys(species, capacity)


def _season(period: float | None) -> str:
    return "" if period is None else f" * (1.5 + 0.5 * cos(2 * pi * t / {_positive('period', period)}))"


def _per(population: float | None) -> str:
    return "" if population is None else f" / {_positive('population', population)}"


def _positive(name: str, value: float) -> float:
    if not (isinstance(value, Real) and 0 < float(value) < math.inf):
        raise InputError(f"The {name} is {value!r}; give a positive number, or leave it out.")
    return float(value)
