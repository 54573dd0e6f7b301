"""One group's share of a tube move: its dominating rate, two forward passes, and one backward."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from ...filtering.backward import backward
from ...filtering.boxes import Boxes
from ...filtering.forward import Filtered, empty_filtered, forward
from ...filtering.lattice import Lattice
from ...loops import at
from ...model.formula import Values
from ...observations.record import Record
from ...parameters import START
from ...paths import streams
from ...paths.epochs import Epochs, drop_virtual
from ...paths.path import Path
from ...target import Target
from .chain import UniformizedChain
from .grid import draw_epochs, rate_bounds, slab_starts
from .survey import Layout


class Group(NamedTuple):
    """Each value in `pair` has two members: the current one and the proposed one."""

    record: Record
    path: Path
    layout: Layout
    pair: Values


class Scored(NamedTuple):
    """The totals, segments and exits of `filtered` have an entry for each member of the pair."""

    epochs: Epochs
    slab_ends: Int[Array, " slab"]
    pinning: Float[Array, ""]
    filtered: Filtered


class Passes(NamedTuple):
    target: Target
    lattice: Lattice
    inflation: Any
    cells: int

    def dominate(self, group: Group) -> tuple[Float[Array, " slab"], Float[Array, ""]]:
        """Ω in each slab, and its integral."""
        layout, end, begin = group.layout, group.record.end, group.pair[START].min()
        bounds = rate_bounds(self.target.model, self.lattice, layout, begin, group.pair)
        # The floor keeps Ω positive where every state is absorbing.
        omega = jnp.maximum(self.inflation * bounds, 1 / jnp.where(end > begin, end - begin, 1.0))
        lengths = jnp.maximum(layout.knots.times - slab_starts(layout, begin), 0)
        return omega, jnp.where(jnp.arange(len(omega)) < layout.knots.count, omega * lengths, 0.0).sum()

    def score(self, seed: streams.Seed, group: Group, omega: Array, passes: Int[Array, ""]) -> Scored:
        """Filters under the first `passes` members of the pair. The others get a total of zero."""
        _, path, layout, pair = group
        slabs, begin = jnp.where(passes > 0, layout.knots.count, 0), pair[START].min()
        epochs, slab_ends, pinning = draw_epochs(
            seed, self.target.model, self.lattice, layout, slabs, omega, begin, path, _member(pair, 0)
        )

        def engine_input(member: Any) -> tuple[UniformizedChain, Boxes]:
            active = (member < passes) & (epochs.count <= path.capacity)
            return self._engine_input(group, omega, member, epochs, slab_ends, active)

        def run(earlier: Filtered, member: Array) -> tuple[Filtered, tuple[Array, ...]]:
            chain, boxes = engine_input(member)
            filtered, possible = forward(chain, boxes, earlier), boxes.count > 0
            if self.target.unknown_start:
                possible &= ~((epochs.reactions >= 0) & (epochs.times < chain.parameters[START])).any()
            log_total = jnp.where(possible, filtered.log_total, -jnp.inf)
            return filtered, (log_total, filtered.segments, filtered.exits)

        empty = empty_filtered(engine_input(0)[1], path.capacity, passes=2)
        filtered, (log_totals, segments, exits) = jax.lax.scan(run, empty, jnp.arange(2))
        both = filtered._replace(log_total=log_totals, segments=segments, exits=exits)
        return Scored(epochs, slab_ends, pinning, both)

    def redraw(
        self,
        key: PRNGKeyArray,
        group: Group,
        omega: Array,
        scored: Scored,
        accepted: Array,
        active: Bool[Array, ""],
    ) -> Path:
        member, both = accepted.astype(jnp.int32), scored.filtered
        chain, boxes = self._engine_input(group, omega, member, scored.epochs, scored.slab_ends, active)
        kept = both._replace(segments=at(both.segments, member), exits=at(both.exits, member))
        initial, events = backward(key, chain, boxes, kept)
        species = initial[: len(self.target.initial)]
        return drop_virtual(scored.epochs, events, chain.parameters[START], group.record.end, species)

    def _engine_input(
        self, group: Group, omega: Array, member: Any, epochs: Epochs, slab_ends: Array, active: Array
    ) -> tuple[UniformizedChain, Boxes]:
        layout, parameters = group.layout, _member(group.pair, member)
        first = jnp.pad(slab_ends[:-1], (1, 0))
        if self.target.unknown_start:
            # Epochs before the start have weight one, so the filter skips them.
            early = (epochs.times < parameters[START]) & (jnp.arange(len(epochs.times)) < epochs.count)
            first = jnp.maximum(first, early.sum(dtype=jnp.int32))
        last, count = jnp.where(layout.held, first, slab_ends), jnp.where(active, layout.knots.count, 0)
        geometry = (layout.origins, layout.widths, layout.shifts, layout.resets)
        chain = UniformizedChain(
            epochs.reactions, self.target, group.record, parameters, self.lattice, layout, epochs, 1 / omega
        )
        return chain, Boxes(self.lattice, *geometry, first, last, count, self.cells)


def _member(pair: Values, member: Any) -> Values:
    return {name: at(values, member) for name, values in pair.items()}
