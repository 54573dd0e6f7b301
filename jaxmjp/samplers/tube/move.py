"""One Metropolis-Hastings move of the parameters with the path summed out, then a fresh path."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...filtering.lattice import Lattice
from ...filtering.stencil import SEGMENT
from ...loops import fused, over, select
from ...model.formula import Values
from ...parameters import ParameterSpace
from ...paths import streams
from ...target import Target
from ..base import Info, State, Status, flag
from ..proposal import Proposal
from .passes import Group, Passes
from .survey import lay_out
from .tube import Tube


class Tuning(NamedTuple):
    """The chances of accepting each kind of proposal, the integral of Ω, and the pinning."""

    walk: Float[Array, ""]
    independent: Float[Array, ""]
    epochs: Float[Array, ""]
    pinning: Float[Array, ""]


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
        space, passes = target.space, Passes(target, self.lattice, self.inflation, self.cells)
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
        pairs = _pairs(space, state.position, proposed, plausible)
        groups = Group(target.records, state.path, layouts, pairs)
        omegas, expected = over(passes.dominate, groups)
        capped = ~(
            together(expected, jnp.sum) <= jnp.where(plausible, self.most_epochs, jnp.finfo(float).max)
        )
        scored = over(passes.score, epoch_seeds, groups, omegas, jnp.where(capped, 0, 1 + plausible))
        overflow = (scored.epochs.count > state.path.capacity).any()
        old, new = scored.filtered.log_total.T
        working = ~capped & ~overflow & together(jnp.isfinite(old), jnp.all)
        log_ratios = together(log_ratios + new - old, jnp.sum)
        chances = jnp.where(
            working & plausible & ~jnp.isnan(log_ratios), jnp.exp(jnp.minimum(log_ratios, 0)), 0.0
        )
        accepted = together(streams.uniform(accept_seeds, 0), lambda uniforms: uniforms[0]) < chances
        paths = over(passes.redraw, keys[:, 2], groups, omegas, scored, accepted, working)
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


def _pairs(space: ParameterSpace, position: Array, proposed: Array, differ: Array) -> Values:
    """Each group's current and proposed parameters, or the current twice where they must not `differ`."""
    current, candidate = space.constrain(position), space.constrain(proposed)
    return {
        name: jnp.stack(
            [jnp.broadcast_to(value, differ.shape), jnp.where(differ, candidate[name], value)], axis=1
        )
        for name, value in current.items()
    }
