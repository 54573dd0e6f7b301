"""A reaction network: species, reactions, and their rates on any set of states."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.errors import InputError, require_float64, suggestion
from .._core.fields import with_fields
from .._core.jax_internals import UnknownOperationError
from .covariate import Covariate
from .formula import Formula, Usage, Values, as_floats
from .indices import read_indices
from .intervals import Interval, enclose
from .move import Move
from .names import check_name
from .parsing import parse_reactions
from .reaction import Reaction
from .schedule import Schedule
from .scheduling import flows_of, scheduled
from .structure import Structure, View
from .unrolling import Network, rewritten, unrolled

# One count, or one array of counts, for each species in turn. Entries past the species are ignored.
Counts = Sequence[Any] | Float[Array, "species ..."]


class Model(eqx.Module):
    """A population Markov jump process: species, and the reactions that change their counts.

    A reaction has rate zero where it lacks its reactants or would take a species past its `capacity`.
    `Model.parse` builds a model from text. Indices and stages are written out, under names such as
    `S[child]` and `E.stage2`.

    Args:
        reactions: At least one.
        species: Their order, and any that no reaction changes. By default, as the reactions name them.
        capacity: The greatest count of some species. The others are unbounded, and never truncated. Text
            names columns of a problem's `Groups`.
        covariates: Functions of time, under the names that rates use.
        indices: For each, its labels or their number, such as `{"age": ["child", "adult"], "town": 12}`.
        stages: How many an Erlang stay in some species has, such as `{"E": 3}`.
        moves: Interventions at known times, by name. Each counts as a reaction, whose rate is zero.

    Raises:
        InputError: A name is reserved or used twice, a capacity is no count, or float64 is switched off.

    Examples:
        >>> model = mjp.Model([mjp.Reaction("death", {"X": 1}, {}, "mu * X")])
        >>> model.species, model.reaction_names, model.parameter_names
        (('X',), ('death',), ('mu',))
    """

    reactions: tuple[Reaction, ...]
    capacity: dict[str, Float[Array, "*group"]]  # or text, until a problem reads its groups
    covariates: dict[str, Covariate]
    schedule: Schedule | None
    species: tuple[str, ...] = eqx.field(static=True)
    usage: tuple[Usage, ...] = eqx.field(static=True, repr=False)
    structure: Structure = eqx.field(static=True, repr=False)

    def __init__(
        self,
        reactions: Sequence[Reaction],
        *,
        species: Sequence[str] | None = None,
        capacity: Mapping[str, int | str] | None = None,
        covariates: Mapping[str, Any] | None = None,
        indices: Mapping[str, Any] | None = None,
        stages: Mapping[str, int] | None = None,
        moves: Mapping[str, Move] | None = None,
    ):
        require_float64()
        reactions = tuple(reactions)
        if not all(isinstance(reaction, Reaction) for reaction in reactions):
            raise InputError("Model takes a list of Reaction; for text, use Model.parse.")
        network = Network(reactions, tuple(species or ()), capacity or {}, covariates or {})
        labels = read_indices(indices)
        flows = flows_of(moves, labels)
        network = unrolled(network, labels, stages or {}, [end for flow in flows for end in flow.ends if end])
        for name, value in _fields(*scheduled(_checked(network), flows)).items():
            setattr(self, name, value)

    @classmethod
    def parse(
        cls,
        text: str,
        *,
        species: Sequence[str] | None = None,
        capacity: Mapping[str, int | str] | None = None,
        covariates: Mapping[str, Any] | None = None,
        indices: Mapping[str, Any] | None = None,
        stages: Mapping[str, int] | None = None,
        moves: Mapping[str, Move] | None = None,
    ) -> "Model":
        """Read a model from text, which is never executed.

        Args:
            text: A line `name: reactants -> products @ rate` for each reaction. The rate is the whole
                propensity, in species, parameters, covariates and the time `t`. `0` stands for no species,
                and `#` begins a comment.
            species: Their order, and any that no reaction changes. By default, as the reactions name them.
            capacity: The greatest count of some species. The others are unbounded, and never truncated. Text
                names columns of a problem's `Groups`.
            covariates: Functions of time, under the names that rates use.
            indices: For each, its labels or their number, such as `{"age": ["child", "adult"], "town": 12}`.
            stages: How many an Erlang stay in some species has, such as `{"E": 3}`.
            moves: Interventions at known times, by name. Each counts as a reaction, whose rate is zero.

        Returns:
            The model.

        Raises:
            InputError: A line cannot be read; the message gives its number.

        Examples:
            >>> model = mjp.Model.parse('''
            ...     infection: S + I -> 2 I @ beta * S * I
            ...     removal:   I -> R       @ gamma * I
            ... ''')
            >>> model.changes.tolist()
            [[-1, 1, 0], [0, -1, 1]]
            >>> line = "move[i in town, j in town if i != j]: X[i] -> X[j] @ m * X[i]"
            >>> mjp.Model.parse(line, indices={"town": 2}).reaction_names
            ('move[1, 2]', 'move[2, 1]')
        """
        parts = {"capacity": capacity, "covariates": covariates, "indices": indices, "stages": stages}
        return cls(parse_reactions(text), species=species, moves=moves, **parts)

    @property
    def reaction_names(self) -> tuple[str, ...]:
        """In the order of the reactions, by which paths number them."""
        return tuple(reaction.name for reaction in self.reactions)

    @property
    def scheduled(self) -> range:
        """The positions of the reactions that stand for moves. They are the last."""
        return range(
            len(self.reactions) if self.schedule is None else self.schedule.first, len(self.reactions)
        )

    @property
    def parameter_names(self) -> tuple[str, ...]:
        """The parameters that the rates and the shares of moves read, sorted."""
        return tuple(sorted({name for use in self.usage for name in use.parameters} - self.covariates.keys()))

    @property
    def time_varying(self) -> bool:
        """Whether any rate reads the time or a covariate."""
        return any(use.time or use.parameters & self.covariates.keys() for use in self.usage)

    @property
    def needs(self) -> Int[np.ndarray, "reaction species"]:
        """How many of each species each reaction needs in order to fire."""
        return _counts(self.species, tuple(r.reactants for r in self.reactions)).copy()

    @property
    def changes(self) -> Int[np.ndarray, "reaction species"]:
        """What each reaction adds to each species."""
        return _counts(self.species, tuple(r.products for r in self.reactions)) - self.needs

    def with_covariates(self, t: ArrayLike, parameters: Values) -> Values:
        """What a formula finds among its parameters at one time.

        Args:
            t: The time.
            parameters: Values by name.

        Returns:
            Those values, and the current value of each covariate.
        """
        return {**parameters, **{name: covariate(t) for name, covariate in self.covariates.items()}}

    def rate(self, reaction: int, t: ArrayLike, state: Counts, parameters: Values) -> Float[Array, "*cells"]:
        """One reaction's rate.

        Args:
            reaction: Its position in `reaction_names`.
            t: A single time.
            state: For each species in turn a count, or arrays of counts that broadcast together.
            parameters: Values by name.

        Returns:
            The rate in each state; zero where the reaction cannot fire.
        """
        counts = {name: as_floats(state[i]) for i, name in enumerate(self.species)}
        allowed = jnp.array(True)
        for count, (least, most) in zip(counts.values(), self.firing_range(reaction), strict=True):
            allowed = allowed & (count >= least) if least else allowed
            allowed = allowed if most is None else allowed & (count <= most)
        rate = self.reactions[reaction].rate.over(t, counts, self.with_covariates(t, parameters))
        return jnp.where(allowed, rate, 0.0)

    def rates(self, t: ArrayLike, state: Counts, parameters: Values) -> list[Float[Array, "*cells"]]:
        """The rate of every reaction.

        Args:
            t: A single time.
            state: For each species in turn a count, or arrays of counts that broadcast together.
            parameters: Values by name.

        Returns:
            For each reaction in turn, its rate in each state.

        Examples:
            >>> [float(rate) for rate in mjp.models.birth_death().rates(0.0, [10], {"lam": 0.5, "mu": 2.0})]
            [5.0, 20.0]
        """
        state = [as_floats(state[i]) for i in range(len(self.species))]
        return [self.rate(reaction, t, state, parameters) for reaction in range(len(self.reactions))]

    def admits(self, state: Counts) -> Bool[Array, "*cells"]:
        """Which states the process can be in.

        Args:
            state: For each species in turn a count, or arrays of counts that broadcast together.

        Returns:
            True where no count is negative or above its capacity.
        """
        valid = jnp.array(True)
        for i, name in enumerate(self.species):
            valid = valid & (state[i] >= 0)
            valid = valid & (state[i] <= self.capacity[name]) if name in self.capacity else valid
        return valid

    def rate_range(
        self, reaction: int, t0: ArrayLike, t1: ArrayLike, lower: Counts, upper: Counts, parameters: Values
    ) -> Interval:
        """Bound one rate over a span of time and a box of states.

        Args:
            reaction: Its position in `reaction_names`.
            t0: The start of a span of time.
            t1: Its end.
            lower: The least count of each species in turn.
            upper: The greatest.
            parameters: Values by name.

        Returns:
            Two numbers, `low` and `high`, between which the rate stays.

        Raises:
            InputError: A rate uses an operation that cannot be bounded, and its reaction has no `bound`.
        """
        counts, some, every = [], jnp.array(True), jnp.array(True)
        for i, (least, most) in enumerate(self.firing_range(reaction)):
            most = self.capacity.get(self.species[i], jnp.inf) if most is None else most
            low, high = jnp.maximum(lower[i], least), jnp.minimum(upper[i], most)
            some, every = some & (low <= high), every & (low == lower[i]) & (high == upper[i])
            counts.append(Interval(low, jnp.maximum(low, high)))
        low, high = self._enclose(self.reactions[reaction], Interval(t0, t1), counts, parameters)  # type: ignore
        return Interval(jnp.where(every, low, jnp.minimum(low, 0)), jnp.where(some, jnp.maximum(high, 0), 0))

    def total_rate_bound(
        self, t0: ArrayLike, t1: ArrayLike, lower: Counts, upper: Counts, parameters: Values
    ) -> Float[Array, ""]:
        """Bound the sum of the rates over a span of time and a box of states.

        Args:
            t0: The start of a span of time.
            t1: Its end.
            lower: The least count of each species in turn.
            upper: The greatest.
            parameters: Values by name.

        Returns:
            A number that the sum never exceeds.

        Raises:
            InputError: A rate uses an operation that cannot be bounded, and its reaction has no `bound`.
        """
        ranges = (self.rate_range(r, t0, t1, lower, upper, parameters) for r in range(len(self.reactions)))
        return sum((interval.high for interval in ranges), jnp.zeros(()))

    def firing_range(self, reaction: int) -> list[tuple[int, Array | None]]:
        """The counts at which a reaction can fire.

        Args:
            reaction: Its position in `reaction_names`.

        Returns:
            For each species the least count, and the greatest or None.
        """
        return [
            (int(need), self.capacity[name] - int(change) if change > 0 and name in self.capacity else None)
            for name, need, change in zip(
                self.species, self.needs[reaction], self.changes[reaction], strict=True
            )
        ]

    def _enclose(
        self, reaction: Reaction, span: Interval, counts: list[Interval], parameters: Values
    ) -> Interval:
        if reaction.bound is not None:
            lower, upper = (dict(zip(self.species, ends, strict=True)) for ends in zip(*counts, strict=True))
            if self.structure:
                lower, upper, parameters = (View(x, self.structure) for x in (lower, upper, parameters))
            return Interval(
                jnp.zeros(()), jnp.asarray(reaction.bound(*span, lower, upper, parameters), float)
            )

        def rate(t: Array, *values: Array) -> Array:
            state = dict(zip(self.species, values, strict=False))
            covariates = dict(zip(self.covariates, values[len(state) :], strict=True))
            return reaction.rate.over(t, state, {**parameters, **covariates})

        covariates = [Interval(*covariate.extremes(*span)) for covariate in self.covariates.values()]
        try:
            return enclose(rate, span, *counts, *covariates)
        except UnknownOperationError as error:
            raise InputError(
                f"Cannot derive a bound on the rate of {reaction.name!r}, which uses the operation "
                f"'{error}'. Pass Reaction(..., bound=function of (t0, t1, lower, upper, parameters))."
            ) from error


@functools.lru_cache(maxsize=32)
def _counts(species: tuple[str, ...], sides: tuple[Any, ...]) -> Int[np.ndarray, "reaction species"]:
    return np.array([[counts.get(name, 0) for name in species] for counts in map(dict, sides)])


def _checked(network: Network) -> Network:
    """With all its species."""
    if not network.reactions:
        raise InputError("The model has no reactions; write one like 'death: X -> 0 @ mu * X'.")
    if not all(isinstance(covariate, Covariate) for covariate in network.covariates.values()):
        raise InputError("Give each covariate as Covariate(times, values).")
    mentioned = [name for r in network.reactions for name, _ in (*r.reactants, *r.products)]
    species = tuple(dict.fromkeys([*network.species, *mentioned]))
    names = [*species, *(reaction.name for reaction in network.reactions), *network.covariates]
    for name in names:
        check_name(name, "species, reaction or covariate")
        if names.count(name) > 1 or name in network.structure.curves:
            raise InputError(f"{name!r} names two things in the model; rename one.")
    if not species:
        raise InputError("The model has no species; give a reaction some reactants or products.")
    for name, limit in network.capacity.items():
        if name not in species:
            raise InputError(f"Capacity of unknown species {name!r}. {suggestion(name, species)}")
        if not (isinstance(limit, str) or is_count(limit)):
            raise InputError(f"The capacity of {name} is {limit!r}; use a whole number, or leave it out.")
    return network._replace(species=species)


def _fields(network: Network, schedule: Schedule | None) -> dict[str, Any]:
    species, formulas = tuple(network.species), [reaction.rate for reaction in network.reactions]
    if schedule is not None:  # a move reads what its share does
        formulas[schedule.first :] = [factor or Formula("0") for factor in schedule.factors]
    return {
        "reactions": tuple(network.reactions),
        # Text stays until a problem reads it from its groups.
        "capacity": {name: x if isinstance(x, str) else as_leaf(x) for name, x in network.capacity.items()},
        "covariates": dict(network.covariates),
        "schedule": schedule,
        "species": species,
        "usage": tuple(formula.usage(species) for formula in formulas),
        "structure": network.structure,
    }


def network_of(model: Model) -> Network:
    return Network(model.reactions, model.species, model.capacity, model.covariates, model.structure)


def written_out(network: Network, schedule: Schedule | None) -> Model:
    """The model of a network that is in the names of single entries already."""
    return with_fields(object.__new__(Model), **_fields(_checked(network), schedule))


def with_structure(model: Model, structure: Structure) -> Model:
    """With more arrays and definitions, which its rates and shares are then held to."""
    network = network_of(model)._replace(reactions=rewritten(model.reactions, structure), structure=structure)
    if (schedule := model.schedule) is not None:
        factors = tuple(factor and structure.formula(factor) for factor in schedule.factors)
        schedule = with_fields(schedule, factors=factors)
    return with_fields(model, **_fields(network, schedule))


def first_move(model: Model) -> float:
    return np.inf if model.schedule is None else float(model.schedule.columns[0][0])


def own_parts(model: Model) -> list[str]:
    """The species and covariates whose capacities and tables differ between groups."""
    species = [name for name, limit in model.capacity.items() if isinstance(limit, str) or limit.ndim]
    return species + [name for name, covariate in model.covariates.items() if covariate.times.ndim > 1]


def model_of_group(model: Model, group: Any) -> Model:
    """`group` may be traced, or an array of indices."""
    if not (own := own_parts(model)):
        return model
    parts: list[dict[str, Any]] = [
        {n: jax.tree.map(lambda x: jnp.asarray(x)[group], x) if n in own else x for n, x in part.items()}
        for part in (model.capacity, model.covariates)
    ]
    return with_parts(model, *parts)


def with_parts(model: Model, capacity: Mapping[str, Any], covariates: Mapping[str, Covariate]) -> Model:
    return with_fields(model, capacity=dict(capacity), covariates=dict(covariates))


def is_count(value: Any) -> bool:
    number = np.asarray(value)
    return number.shape == () and number.dtype.kind in "iuf" and bool(0 <= number < 2**53 and number % 1 == 0)


def as_leaf(value: Any) -> Float[Array, "..."]:
    """A float64 array that is not weakly typed, so that equal shapes share one compilation."""
    return value.astype(float) if isinstance(value, Array) else jnp.asarray(np.asarray(value, float))
