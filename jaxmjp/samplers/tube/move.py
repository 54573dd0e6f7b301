"""One Metropolis-Hastings move of the parameters with the path summed out, then a fresh path."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...filtering.backward import backward
from ...filtering.boxes import Boxes
from ...filtering.forward import Filtered, empty_filtered, forward
from ...filtering.lattice import Lattice
from ...filtering.stencil import SEGMENT
from ...loops import at, fused, over, select
from ...model.formula import Values
from ...observations.record import Record
from ...parameters import START
from ...paths import streams
from ...paths.epochs import Epochs, drop_virtual
from ...paths.path import Path
from ...target import Target
from ..base import Info, State, Status, flag
from ..proposal import Proposal
from .chain import UniformizedChain
from .grid import draw_epochs, rate_bounds, slab_starts
from .survey import Layout, lay_out
from .tube import Tube


class Tuning(NamedTuple):
    """The chance of accepting a random-walk step or an independent draw, the integral of Ω, and the pinning."""

    walk: Float[Array, ""]
    independent: Float[Array, ""]
    epochs: Float[Array, ""]
    pinning: Float[Array, ""]


class _Scored(NamedTuple):
    """One group's epochs, and its forward passes under the current and the proposed parameters."""

    epochs: Epochs
    slab_ends: Int[Array, " slab"]
    pinning: Float[Array, ""]
    filtered: Filtered


class TubeMove(eqx.Module):
    """Resamples the events of `lattice.reactions`, given all the others.

    The dominating rate is `inflation` times a bound under both the current and the proposed parameters.
    Being symmetric in the two, it cancels from the acceptance ratio, and so does `most_epochs`, the cap on
    its integral. `proposal` moves the shared parameters at `moved`; `group_proposal` the pooled ones.
    """

    lattice: Lattice
    tube: Tube
    proposal: Proposal
    group_proposal: Proposal
    inflation: Float[Array | np.ndarray, ""]
    most_epochs: Float[Array | np.ndarray, ""]
    roaming_cells: Int[Array | np.ndarray, ""]
    moved: tuple[int, ...] = eqx.field(static=True)
    cells: int = eqx.field(static=True)

    def __call__(
        self, key: PRNGKeyArray, target: Target, state: State, roaming: Any, proposing: Any
    ) -> tuple[State, Info]:
        """With `roaming`, the tube is replaced by a random one around the path, and parameters are held."""
        move = jax.tree.map(jnp.asarray, self)
        return fused(
            lambda: move._run(key, target, state, jnp.asarray(roaming), proposing & ~jnp.asarray(roaming))
        )

    def memory(self, capacity: int) -> float:
        groups, slabs = self.tube.knots.times.shape
        rows = 2 * (slabs * (3 if self.lattice.counters else 1) + capacity / SEGMENT) * min(groups, 2)
        return 8.0 * (self.cells * (groups * rows + 4 * SEGMENT) + 12 * groups * capacity)

    def _run(
        self, key: PRNGKeyArray, target: Target, state: State, roaming: Array, proposing: Array
    ) -> tuple[State, Info]:
        space, groups = target.space, jnp.arange(target.groups)
        keys = jax.random.split(key, (target.groups, 3))
        layout_seeds, epoch_seeds, accept_seeds = jax.vmap(
            lambda key: streams.branch(streams.seed_of(key), jnp.arange(3)), out_axes=1
        )(keys[:, 0])
        layouts = over(
            lambda seed, *group: lay_out(seed, roaming, self.roaming_cells, self.lattice, *group),
            layout_seeds, self.tube, target.records, state.path,
        )  # fmt: skip
        # Pooled parameters take every other sweep, in which each group decides for itself.
        apart = jnp.asarray(bool(space.pooled_names)) & ((state.sweep % 2 == 1) | (not self.moved))

        def together(values: Array, combine: Any) -> Array:
            return jnp.where(apart, values, combine(values))

        proposed, log_ratios, independent = self._propose(keys[:, 1], target, state.position, apart)
        outside = layouts.held.any(axis=1)
        proposing = proposing & ~together(outside, jnp.any)
        plausible = proposing & together(log_ratios > -jnp.inf, jnp.all)
        stacked = jax.tree.map(lambda *two: jnp.stack(two), *map(space.constrain, (state.position, proposed)))

        def pair(group: Array, differ: Array) -> Values:
            both = jax.vmap(space.of_group, (0, None))(stacked, group)
            return {name: jnp.where(differ, values, values[0]) for name, values in both.items()}

        pairs = over(pair, groups, plausible)
        omegas, expected = over(lambda *group: self._dominate(target, *group), layouts, target.records, pairs)
        capped = ~(
            together(expected, jnp.sum) <= jnp.where(plausible, self.most_epochs, jnp.finfo(float).max)
        )
        passes = jnp.where(capped, 0, 1 + plausible)
        scored = over(
            lambda *group: self._score(target, *group),
            epoch_seeds,
            target.records,
            layouts,
            omegas,
            pairs,
            state.path,
            passes,
        )
        overflow = (scored.epochs.count > state.path.capacity).any()
        old, new = scored.filtered.log_total.T
        working = ~capped & ~overflow & together(jnp.isfinite(old), jnp.all)
        log_ratios = together(log_ratios + new - old, jnp.sum)
        chances = jnp.where(
            working & plausible & ~jnp.isnan(log_ratios), jnp.exp(jnp.minimum(log_ratios, 0)), 0.0
        )
        accepted = together(streams.uniform(accept_seeds, 0), lambda uniforms: uniforms[0]) < chances
        paths = over(
            lambda *group: self._redraw(target, *group),
            keys[:, 2],
            target.records,
            layouts,
            omegas,
            pairs,
            scored,
            accepted,
            working,
        )
        taken = jnp.concatenate(
            [jnp.full(len(space.names), accepted[0]), jnp.repeat(accepted, len(space.pooled_names))]
        )
        status = (
            flag(Status.EPOCH_OVERFLOW, overflow)
            | flag(Status.INVALID, jnp.isnan(old) | (capped & ~plausible))
            | flag(Status.INVALID_PROPOSAL, jnp.isnan(new))
            | flag(Status.CAPPED, capped & plausible)
        )
        state = State(
            jnp.where(taken, proposed, state.position), select(working, paths, state.path), state.sweep
        )
        chance = jnp.where(proposing.any(), chances.mean(), jnp.nan)
        tuning = Tuning(
            jnp.where(independent | apart, jnp.nan, chance),
            jnp.where(independent & ~apart, chance, jnp.nan),
            jnp.where(roaming, jnp.nan, expected.sum()),
            jnp.where(roaming | capped.any(), jnp.nan, scored.pinning.sum()),
        )
        return state, Info(chance, outside.any() & ~roaming, status, tuning)

    def _propose(
        self, keys: PRNGKeyArray, target: Target, position: Array, apart: Array
    ) -> tuple[Array, Float[Array, " group"], Array]:
        """A position, each group's share of the log prior and proposal ratios, and the kind of draw."""
        space = target.space
        shared, by_group = space.split(position)
        moved, log_ratio, independent = self.proposal.draw_with_kind(
            keys[0], jnp.array([shared[i] for i in self.moved])
        )
        shared = jnp.array(
            [moved[self.moved.index(i)] if i in self.moved else u for i, u in enumerate(shared)]
        )
        proposed = jnp.concatenate([shared, by_group.ravel()])
        log_ratios = (log_ratio + space.log_prior(proposed) - space.log_prior(position)) / target.groups
        if not space.pooled_names:
            return proposed, jnp.full(target.groups, log_ratios), independent
        by_group, group_ratios = jax.vmap(Proposal.draw)(self.group_proposal, keys, by_group)
        regrouped = jnp.concatenate([position[: len(shared)], by_group.ravel()])
        group_ratios += space.log_prior_by_group(regrouped) - space.log_prior_by_group(position)
        return jnp.where(apart, regrouped, proposed), jnp.where(apart, group_ratios, log_ratios), independent

    def _dominate(self, target: Target, layout: Layout, record: Record, pair: Values) -> tuple[Array, Array]:
        """Ω in each slab, and its integral."""
        begin = pair[START].min()
        bounds = rate_bounds(target.model, self.lattice, layout, begin, pair)
        # The floor keeps Ω positive where every state is absorbing.
        omega = jnp.maximum(
            self.inflation * bounds, 1 / jnp.where(record.end > begin, record.end - begin, 1.0)
        )
        lengths = jnp.maximum(layout.knots.times - slab_starts(layout, begin), 0)
        return omega, jnp.where(jnp.arange(len(omega)) < layout.knots.count, omega * lengths, 0.0).sum()

    def _score(
        self,
        target: Target,
        seed: streams.Seed,
        record: Record,
        layout: Layout,
        omega: Array,
        pair: Values,
        path: Path,
        passes: Array,
    ) -> _Scored:
        slabs = jnp.where(passes > 0, layout.knots.count, 0)
        epochs, slab_ends, pinning = draw_epochs(
            seed, target.model, self.lattice, layout, slabs, omega, pair[START].min(), path, _member(pair, 0)
        )

        def engine_input(member: Any) -> tuple[UniformizedChain, Boxes]:
            active = (member < passes) & (epochs.count <= path.capacity)
            return self._engine_input(
                target, record, layout, omega, _member(pair, member), epochs, slab_ends, active
            )

        def run(earlier: Filtered, member: Array) -> tuple[Filtered, tuple[Array, ...]]:
            chain, boxes = engine_input(member)
            filtered, possible = forward(chain, boxes, earlier), boxes.count > 0
            if target.unknown_start:
                possible &= ~((epochs.reactions >= 0) & (epochs.times < chain.parameters[START])).any()
            return filtered, (
                jnp.where(possible, filtered.log_total, -jnp.inf),
                filtered.segments,
                filtered.exits,
            )

        empty = empty_filtered(engine_input(0)[1], path.capacity, passes=2)
        filtered, (log_totals, segments, exits) = jax.lax.scan(run, empty, jnp.arange(2))
        return _Scored(
            epochs,
            slab_ends,
            pinning,
            filtered._replace(log_total=log_totals, segments=segments, exits=exits),
        )

    def _redraw(
        self,
        target: Target,
        key: PRNGKeyArray,
        record: Record,
        layout: Layout,
        omega: Array,
        pair: Values,
        scored: _Scored,
        accepted: Array,
        active: Array,
    ) -> Path:
        member = accepted.astype(jnp.int32)
        parameters = _member(pair, member)
        chain, boxes = self._engine_input(
            target, record, layout, omega, parameters, scored.epochs, scored.slab_ends, active
        )
        both = scored.filtered
        kept = both._replace(segments=at(both.segments, member), exits=at(both.exits, member))
        initial, events = backward(key, chain, boxes, kept)
        return drop_virtual(
            scored.epochs, events, parameters[START], record.end, initial[: len(target.initial)]
        )

    def _engine_input(
        self,
        target: Target,
        record: Record,
        layout: Layout,
        omega: Array,
        parameters: Values,
        epochs: Epochs,
        slab_ends: Array,
        active: Array,
    ) -> tuple[UniformizedChain, Boxes]:
        first = jnp.pad(slab_ends[:-1], (1, 0))
        if target.unknown_start:
            # Epochs before the start have weight one, so the filter skips them.
            early = (epochs.times < parameters[START]) & (jnp.arange(len(epochs.times)) < epochs.count)
            first = jnp.maximum(first, early.sum(dtype=jnp.int32))
        last, count = jnp.where(layout.held, first, slab_ends), jnp.where(active, layout.knots.count, 0)
        boxes = Boxes(
            self.lattice,
            layout.origins,
            layout.widths,
            layout.shifts,
            layout.resets,
            first,
            last,
            count,
            self.cells,
        )
        return UniformizedChain(target, record, parameters, self.lattice, layout, epochs, 1 / omega), boxes


def _member(pair: Any, member: Any) -> Any:
    return jax.tree.map(lambda leaf: at(leaf, member), pair)
