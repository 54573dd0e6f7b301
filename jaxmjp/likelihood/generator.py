"""The forward equation of one slab, on its box: by a series if its rates are constant, else by diffrax."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from .._core.jax_internals import imported_late
from .._core.loops import at, when
from ..filtering.boxes import Cells, grid
from ..model.formula import Values
from ..paths.features import Features
from ..paths.moves import Transfer, log_binomial
from ..problem.parameters import START
from ..problem.target import Target
from .series import Row, Step, series, shifted, steps_needed
from .slabs import Slab, Slabs

EVOLVED = "evolved"  # the name by which `jax.checkpoint` keeps the row after each slab
SOLVER_CHECKPOINTS = 64  # about the steps of a slab, so that a gradient seldom solves twice


class Rates(NamedTuple):
    total: Row
    moves: list[Row]  # unseen firings of each free reaction that stay in the box
    invalid: Bool[Array, " cell"]


class Evolved(NamedTuple):
    row: Row
    invalid: Bool[Array, ""]  # mass reached a negative or NaN rate
    too_fast: Bool[Array, ""]


@jax.custom_jvp
def _tidy(values: Row) -> Row:
    """For second derivatives: where a rate, a log density or a slope is zero or infinite, it stays so."""
    return values


@_tidy.defjvp
def _tidy_jvp(primals: tuple[Row], tangents: tuple[Row]) -> tuple[Row, Row]:
    (values,), (nudges,) = primals, tangents
    stays = (values == 0) | ~jnp.isfinite(values)
    return values, jnp.where(stays & ~jnp.isfinite(nudges), 0.0, nudges)


@jax.custom_vjp
def _without_nan_slopes(values: Row) -> Row:
    return values


_without_nan_slopes.defvjp(
    lambda values: (_tidy(values), None), lambda _, slope: (_tidy(jnp.where(jnp.isnan(slope), 0.0, slope)),)
)


class Generator:
    """`watch` is zero. Its gradient is the expected number of times that the path enters each margin."""

    def __init__(self, target: Target, slabs: Slabs, slab: Slab, parameters: Values, watch: Any = None):
        self.target, self.slabs, self.slab, self.watch = target.for_group(slab.group), slabs, slab, watch
        self.parameters = target.space.of_group(parameters, slab.group)
        lattice, origin = slabs.boxes.lattice, at(slabs.boxes.origins, slab.number)
        self.grid = box = grid(slabs.boxes, slab.number)
        self.states = [origin[i] + offset for i, offset in enumerate(box.offsets(lattice))]
        self.live = box.real & self.target.model.admits(self.states)
        shifts = [list(lattice.shifts[reaction]) for reaction in lattice.reactions]
        self.offsets = [box.index(shift) for shift in shifts]
        self.kept = [
            self._kept([c + s for c, s in zip(box.coordinates, shift, strict=True)]) for shift in shifts
        ]
        begin = jnp.where(jnp.isnan(slab.begin), self.parameters.get(START, 0.0), slab.begin)
        self.begin = begin + slab.shares[0] * (slab.end - begin)
        self.length = (slab.shares[1] - slab.shares[0]) * (slab.end - begin)

    def cellwise(self, function: Callable[[Cells, Values], Any]) -> Row:
        """`function(state, parameters)`, where an impossible cell cannot spoil the gradient with NaN."""
        spread = {
            name: _without_nan_slopes(jnp.broadcast_to(value, self.live.shape))
            for name, value in self.parameters.items()
        }
        values = jax.vmap(function)([jnp.where(self.live, jnp.maximum(x, 0), 0) for x in self.states], spread)
        return _without_nan_slopes(jnp.asarray(values, float)) if self.slabs.method.twice else values

    def watched(self, coordinates: Cells | None = None) -> Any:
        """One, as a factor for being in a margin or, given the cells moved to, for entering one."""
        if self.watch is None:
            return 1.0
        inside = self._in_margins(self.grid.coordinates)
        inside = inside if coordinates is None else self._in_margins(coordinates) & ~inside
        return 1 + (inside * self.watch[..., None]).sum(axis=(0, 1))

    def _in_margins(self, coordinates: Cells) -> Bool[Array, "axis 2 cell"]:
        walls = zip(coordinates, self.grid.widths, self.slab.margins, strict=True)
        return jnp.array([[c < margins[0], c >= width - margins[1]] for c, width, margins in walls])

    def _kept(self, coordinates: Cells) -> Row:
        return self.grid.holds(coordinates) * self.watched(coordinates)

    def rates(self, t: Any) -> Rates:
        target, free = self.target, self.slabs.boxes.lattice.reactions
        rates = [
            self.cellwise(lambda x, p, r=r: target.model.rate(r, t, x, p))
            for r in range(len(target.reporting))
        ]
        unseen = [
            rates[r] * (1 - self.cellwise(lambda x, p, r=r: target.seen_probability(r, t, x, p)))
            if r in target.reported
            else rates[r]
            for r in free
        ]
        valid = jnp.array([(rate >= 0) & (rate < jnp.inf) for rate in (*rates, *unseen)]).all(axis=0)
        usable = self.live & valid
        moves = [jnp.where(usable, rate, 0.0) * kept for rate, kept in zip(unseen, self.kept, strict=True)]
        return Rates(jnp.where(usable, sum(rates), 0.0), moves, self.live & ~valid)

    def most_events(self) -> Float[Array, ""]:
        """The greatest total rate in the middle of the slab, times its length."""
        return jax.lax.stop_gradient(self.rates(self.begin + self.length / 2).total.max() * self.length)

    def evolve(self, row: Row) -> Evolved:
        events = self.most_events()
        too_fast = events > self.slabs.most_events
        length, events = (jnp.where(too_fast, 0.0, x) for x in (self.length, events))
        row, invalid, failed = (self._solve if self.slabs.method.solved else self._sum)(row, length, events)
        return Evolved(row, invalid | (length < 0), too_fast | failed)

    def transferred(self, row: Row) -> tuple[Row, Bool[Array, ""]]:
        """The row after the move that ends the slab, if there is one; and whether its share is invalid."""
        model, longest = self.target.model, self.slabs.method.longest_move
        if model.schedule is None or not longest:
            return row, jnp.array(False)
        transfer = Transfer.of(model, self.slab.move, self.parameters)
        free = at(
            np.cumsum(np.isin(np.arange(len(model.reactions)), self.slabs.boxes.lattice.reactions)) - 1,
            transfer.reaction,
        )
        offset, kept = (at(jnp.stack(table), free) for table in (self.offsets, self.kept))
        size = jnp.where(self.live, transfer.size(model, self.states), 0.0)
        share = jnp.where(jnp.isnan(transfer.share), 0.0, transfer.share)

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def one_more(carry: tuple[Row, Row, Row], count: Array) -> tuple[tuple[Row, Row, Row], None]:
            """All the mass goes one step at a time, with the size that it set out with, and some settles."""
            going, size, settled = carry
            settled += going * jnp.exp(log_binomial(count, size, share))
            return (shifted(going * kept, offset), shifted(size, offset), settled), None

        @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
        def spread(row: Row) -> Row:
            return jax.lax.scan(one_more, (row, size, jnp.zeros_like(row)), jnp.arange(longest + 1.0))[0][2]

        due = self.slab.move >= 0
        return when(due, spread, row), due & jnp.isnan(transfer.share)

    def _sum(self, row: Row, length: Array, events: Array) -> tuple[Row, Array, Array]:
        total, moves, invalid = self.rates(self.begin + self.length / 2)
        mean = jnp.where(length > 0, jnp.maximum(events * (1 + 1e-12), 1e-6), 0.0)
        scale = length / jnp.where(length > 0, mean, 1.0)
        steps = jnp.where(length > 0, steps_needed(mean, sum(self.grid.widths) - len(self.grid.widths)), 0)
        step = Step(1 - scale * total, [scale * move for move in moves], self.offsets)
        row = checkpoint_name(
            series(self.slabs.method.room, row, step, mean, (steps / 2).astype(jnp.int32)), EVOLVED
        )
        return row, (invalid & (row > 0)).any() & (length > 0), jnp.array(False)

    def _solve(self, row: Row, length: Array, events: Array) -> tuple[Row, Array, Array]:
        def drift(t: Array, state: tuple[Row, Array]) -> tuple[Row, Array]:
            (total, moves, invalid), row = self.rates(t), state[0]
            arrivals = sum(
                shifted(row * move, offset) for move, offset in zip(moves, self.offsets, strict=True)
            )
            return arrivals - total * row, jnp.where(invalid, row, 0.0).sum()

        stepping, model = imported_late("..approximation.stepping", __package__), self.target.model
        formulas = [*(reaction.rate for reaction in model.reactions), *self.target.chance_formulas]
        longest = 1 / jnp.maximum(1, jnp.maximum(events, length / self.slabs.longest_step))
        control = {
            "rtol": self.slabs.rtol,
            "atol": self.slab.floor,
            "dtmax": jax.lax.stop_gradient(longest),
            "norm": lambda errors: jnp.abs(errors[0]).max(),  # every cell counts: the data may pick out any
        }
        solution, solved = stepping.solve(
            drift,
            (row, jnp.zeros(())),
            Features(model, formulas, self.parameters, self.begin, length, self.slabs.rtol),
            lambda _: [jnp.where(self.live, jnp.maximum(x, 0), 0) for x in self.states],
            {**control, "dtmin": 1e-11},
            twice=self.slabs.method.twice,
            adjoint=stepping.diffrax.RecursiveCheckpointAdjoint(SOLVER_CHECKPOINTS),
            max_steps=2**17,
        )
        row, spoiled = (final[0] for final in solution.ys)
        return jnp.where(solved, jnp.abs(row), 0.0), solved & (spoiled != 0), ~solved
