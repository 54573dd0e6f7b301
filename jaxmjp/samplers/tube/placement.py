"""Where the current path goes in each slab, and the boxes that a move will filter on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._core import streams
from ..._core.loops import at, store, table_of
from ...filtering.boxes import Course
from ...filtering.lattice import Lattice
from ...paths.path import Path
from ...problem.observations.record import Record
from .tube import Tube, TubeKnots, roaming_boxes, roaming_knots


class Placement(NamedTuple):
    """A slab is *held* if the path leaves its box. A move keeps it as it is, and keeps the others inside."""

    knots: TubeKnots
    held: Bool[Array, " slab"]
    origins: Float[Array, "slab tracked"]
    widths: Int[Array, "slab axis"]
    margins: Int[Array, "slab axis"]
    shifts: Int[Array, "slab axis"]
    resets: Bool[Array, "slab axis"]
    least_drift: Float[Array, "slab tracked"]  # how far the events that are kept carry the box
    most_drift: Float[Array, "slab tracked"]


def is_free(lattice: Lattice, reaction: Any, seen: Any) -> Bool[Array, ""]:
    """Whether a move may change an event."""
    return (seen < 0) & at(jnp.asarray(np.isin(range(len(lattice.changes)), lattice.reactions)), reaction)


def place_boxes(
    seed: streams.Seed,
    roaming: Array,
    most_cells: Any,
    lattice: Lattice,
    tube: Tube,
    record: Record,
    path: Path,
) -> Placement:
    knot_seed, box_seed = streams.branch(seed, jnp.arange(2))
    knots = jax.lax.cond(
        roaming, lambda: roaming_knots(knot_seed, tube.knots, record, path.start), lambda: tube.knots
    )
    resets = lattice.resets(_tracked_resets(record, knots))
    coordinates, bases = courses_of(lattice, knots, record, path)
    lower, widths, margins = jax.lax.cond(
        roaming,
        lambda: roaming_boxes(box_seed, tube.window, coordinates.entry, most_cells),
        lambda: (tube.lower, tube.widths, jnp.zeros_like(tube.lower)),
    )
    leaves = ((coordinates.least < lower) | (coordinates.most >= lower + widths)).any(axis=1)
    held = leaves & (jnp.arange(len(lower)) < knots.count)
    # A held slab has a box of one cell, which all its events carry along.
    keep = held[:, None]
    lower = jnp.where(keep, coordinates.entry, lower)
    strays = [
        jnp.where(keep, extreme - coordinates.entry, 0)[:, :, None] * lattice.basis
        for extreme in (coordinates.least, coordinates.most)
    ]
    return Placement(
        knots=knots,
        held=held,
        origins=bases.entry + (lower[:, :, None] * lattice.basis).sum(axis=1),
        widths=jnp.where(keep, 1, widths),
        margins=jnp.where(keep, 0, margins),
        shifts=jnp.where(resets, 0, jnp.where(keep, coordinates.exit, lower)) - jnp.roll(lower, -1, axis=0),
        resets=resets,
        least_drift=bases.least - bases.entry + jnp.minimum(*strays).sum(axis=1),
        most_drift=bases.most - bases.entry + jnp.maximum(*strays).sum(axis=1),
    )


def _tracked_resets(record: Record, knots: TubeKnots) -> Bool[Array, "slab tracked"]:
    return record.resets[jnp.maximum(knots.rows, 0)] & (knots.rows >= 0)[:, None]


def courses_of(lattice: Lattice, knots: TubeKnots, record: Record, path: Path) -> tuple[Course, Course]:
    """Of the free coordinates and of the base, in each slab. They are followed as one point."""
    tracked_resets = _tracked_resets(record, knots)
    resets = jnp.concatenate([lattice.resets(tracked_resets), tracked_resets], axis=1)
    changes, rank = np.array(lattice.changes, float), lattice.rank
    forced_steps = jnp.pad(changes, ((0, 0), (rank, 0)))
    steps = jnp.concatenate([forced_steps, jnp.pad(lattice.shifts, ((0, 0), (0, changes.shape[1])))])
    coordinates = (path.initial[:, None] * lattice.species_shifts).sum(axis=0)
    initial = jnp.pad(path.initial, (0, changes.shape[1] - len(path.initial)))
    point = jnp.concatenate([coordinates, initial - (coordinates[:, None] * lattice.basis).sum(axis=0)])

    def fire(carry: tuple[Array, Course]) -> tuple[Array, Course]:
        event, course = carry
        reaction = at(path.reactions, event)
        free = is_free(lattice, reaction, at(path.seen, event))
        return event + 1, course.moved(at(steps, reaction + len(changes) * free))

    def run_slab(slab: Array, carry: tuple[Array, Array, Course]) -> tuple[Array, Array, Course]:
        event, entry, courses = carry
        event, course = jax.lax.while_loop(
            lambda carry: (carry[0] < path.count) & (at(path.times, carry[0]) <= at(knots.times, slab)),
            fire,
            (event, Course.at(entry)),
        )
        return event, jnp.where(at(resets, slab), 0.0, course.exit), store(courses, slab, course)

    first = jnp.int32(0), point, table_of(Course.at(point), len(knots.times))
    courses = jax.lax.fori_loop(jnp.int32(0), knots.count, run_slab, first)[2]
    return (
        Course(*(table[:, :rank].astype(jnp.int32) for table in courses)),
        Course(*(table[:, rank:] for table in courses)),
    )
