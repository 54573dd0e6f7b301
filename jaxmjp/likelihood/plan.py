"""The boxes of a likelihood, widened on the host until they hold the paths that explain the data."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.ndimage import maximum_filter1d

from .._core.buffers import bucket
from .._core.errors import InputError
from ..filtering.lattice import free_lattice
from ..initialisation import check_feasible, rough_start
from ..model.formula import Values
from ..paths.state import State
from ..problem import group_tables
from ..problem.definition import Problem
from ..problem.features import refuse_listed_only
from ..problem.target import Target
from .faults import raise_on_failure, refuse_if_too_large, warn_of_loss, warn_of_no_mass
from .forward import Audit, audit, most_events
from .generator import SOLVER_CHECKPOINTS
from .ranges import Ranges, cuts_along, proven_ranges, ranges_near
from .schedule import make_schedule
from .series import Room, steps_needed
from .slabs import Method, Pieces, Slabs, StartKind, lay_out, whole_pieces
from .start_times import first_panels

# These bear on cost alone: whatever they are, an audit says how much of the likelihood is lost.
ROUNDS = 40  # of widening; each compiles or audits again, so boxes that never suffice must end in a warning
ROUNDS_WITHOUT_MASS = 6  # each doubles every width blindly
CHEAP = 3e7  # updates of cells; below it, boxes hold every possible path and never need widening
FEW_CELLS = 256  # boxes no larger are not worth the search for a plausible path
SOLVER_COST = 30  # about how many times dearer a slab is if its rates vary
MOVE_COST = 30  # how many times dearer a step of a move is than one of the series

# Short slabs keep the solver within its checkpoints, and keep the series' rows from underflowing.
SOLVED_EVENTS, SUMMED_EVENTS = 24.0, 1024.0
WATCHED_EVENTS = 512.0  # where events are watched for, mass falls by as much as exp(-events)
CAUTIOUS_EVENTS = 256.0  # once all mass has been lost
# A prepared likelihood serves this many times the events of its busiest slab, and this many more.
HEADROOM, SPARE_EVENTS = 30, 1000
FEWEST_STEPS = 64  # of the solver over the whole span, so that it cannot stride over a quiet stretch

FIRST_FLOOR = 1e-6  # the solver's absolute tolerance, as a share of the relative one
LOWEST_FLOOR = 1e-280  # clear of underflow
MARGIN_PARTS = 16  # a margin is one such part of its box's width
# A wall that loses mass moves by this share of the width, and further for each power of ten too much.
LEAST_WIDENING, WIDENING_PER_DECADE, MOST_WIDENING = 0.08, 0.05, 0.5
MOST_CHECKPOINTS = 64  # rows that the series keeps for its adjoint; past them it recomputes more
# Each size of a box or of the adjoint's room compiles anew, so small ones are all alike.
FEWEST_CELLS, SMALL_BOX, SMALL_ROOM = 32, 1024, Room(checkpoints=32, segment=32)
SHORT_SEGMENT = 16  # for larger boxes, so that its rows stay in the cache


def check_tolerance(tolerance: float) -> None:
    if not 1e-12 <= tolerance < 1:
        raise InputError(f"The tolerance is {tolerance}; give a number from 1e-12 to below 1.")


class Plan:
    """The state is wanted at the times `queries`. With `filtered`, later data must not narrow the boxes."""

    def __init__(
        self,
        problem: Problem,
        start_given: bool,
        tolerance: float,
        max_memory: float,
        queries: Sequence[float] | np.ndarray = (),
        filtered: bool = False,
    ):
        check_tolerance(tolerance)
        refuse_listed_only(problem.target, "The likelihood on boxes of states")
        if len(queries) and min(queries) < (last := group_tables.starts(problem.target).max()):
            raise InputError(
                f"Some group has not begun before {problem.describe_time(last)}; ask for later times."
            )
        self.problem, self.filtered = problem, filtered
        self.tolerance, self.max_memory = tolerance, max_memory
        self.target = target = problem.target
        self.lattice = free_lattice(target)
        self.start: StartKind = "given" if start_given else "entering" if target.groups == 1 else "shared"
        self.panels = None if start_given else first_panels(target.space, float(self.guide.path.start[0]))
        self.solved = _varies_within_slabs(target)
        self._place_boxes(np.asarray(queries, float))
        self.floor = np.full(len(self.schedule.end), FIRST_FLOOR * tolerance)
        self.events_per_slab = (
            SOLVED_EVENTS if self.solved else WATCHED_EVENTS if target.reported else SUMMED_EVENTS
        )
        self.cells = 0

    @cached_property
    def guide(self) -> State:
        return rough_start(self.problem)

    def _place_boxes(self, queries: np.ndarray) -> None:
        target, lattice = self.target, self.lattice
        self.schedule = make_schedule(target, queries)
        self.box = self.limits = proven_ranges(target, lattice, self.schedule, not self.filtered)
        widths = self.limits.widths
        cells = widths.prod(axis=1).max()
        steps = (widths.sum(axis=1) + 30).sum()  # the way across each box, and a Poisson tail
        if cells > FEW_CELLS and cells * steps * (1 + SOLVER_COST * self.solved) > CHEAP:
            self.schedule = make_schedule(
                target, queries, cuts_along(self.guide.path, lattice, self.schedule)
            )
            self.limits = proven_ranges(target, lattice, self.schedule, not self.filtered)
            self.box = ranges_near(self.guide.path, lattice, self.schedule).within(self.limits)

    @property
    def exact(self) -> bool:
        """Whether nothing can be lost, whatever the parameters."""
        return not (self.solved or self.panels or self._margins().any())

    def settle(self, points: Sequence[Values]) -> tuple[Slabs, list[float]]:
        """Slabs that lose less than the tolerance at each of `points`, and the log-likelihoods there."""
        slabs, audits = self._audit(points)
        escalations = 0
        for _ in range(ROUNDS):
            if any(found.value == -np.inf for found in audits):
                if (escalations := escalations + 1) > ROUNDS_WITHOUT_MASS or not self._escalate():
                    break
            elif max(found.lost for found in audits) > self.tolerance:
                self._refine(slabs, audits)
            else:
                break
            slabs, audits = self._audit(points)
        worst = max(audits, key=lambda found: (found.value == -np.inf, found.lost))
        if worst.value == -np.inf:
            warn_of_no_mass(worst.outcome, slabs, self.problem)
        elif worst.lost > self.tolerance:
            remedy = "Widening did not cure it: give the species capacities, or the start a bounded prior."
            warn_of_loss(float(worst.lost), remedy, stacklevel=3)
        return slabs, [float(found.value) for found in audits]

    def _audit(self, points: Sequence[Values]) -> tuple[Slabs, list[Audit]]:
        slabs = self._slabs(points)
        audits = [jax.device_get(audit(self.target, slabs, point, self.exact)) for point in points]
        for found, point in zip(audits, points, strict=True):
            raise_on_failure(found.outcome, slabs, self.problem.describe_time, (self.target, point))
        return slabs, audits

    def _margins(self) -> np.ndarray:
        """No jump can pass over a margin, and a wide law falls off across it."""
        longest = np.abs(np.vstack([self.lattice.shifts, self.lattice.species_shifts])).max(axis=0)
        margins = np.maximum(np.maximum(longest, 1), self.box.widths // MARGIN_PARTS)
        is_open = np.stack([self.box.low > self.limits.low, self.box.high < self.limits.high], axis=-1)
        return (margins[..., None] * is_open).astype(np.int32)

    def _refine(self, slabs: Slabs, audits: list[Audit]) -> None:
        """Widen boxes, lower floors and split panels, wherever an audit lost more than its share."""
        losses = zip(
            *((found.margins, found.floors, found.panels, found.tail) for found in audits), strict=True
        )
        margins, floors, panels, tail = (np.max(parts, axis=0) for parts in losses)
        margins, floors = (self._by_source(slabs, shares) for shares in (margins, floors))
        allowed = _cutoff(np.concatenate([margins.ravel(), floors, panels, [tail]]), self.tolerance / 4)
        # Mass reaches a wall only as far as the neighbouring boxes let it, so they grow with it.
        excess = maximum_filter1d(np.log10(np.maximum(margins / allowed, 1)), 3, axis=0)
        shares = np.minimum(LEAST_WIDENING + WIDENING_PER_DECADE * excess, MOST_WIDENING)
        self._widen(np.where(excess > 0, shares, 0))
        # Floors fall by far more than seems needed, since another round is dearer than a tighter solve.
        fall = np.where(floors > allowed, (allowed / (floors + allowed)) ** 2 / 100, 1)
        self.floor = np.maximum(self.floor * fall, LOWEST_FLOOR)
        self.panels = self.panels and self.panels.refined(panels, float(tail), allowed)

    def _escalate(self) -> bool:
        """With no mass left there is no smoother to say what is missing, so try everything."""
        check_feasible(self.problem)
        can_help = not self.exact or self.events_per_slab > CAUTIOUS_EVENTS
        self._widen(np.full((*self.box.low.shape, 2), MOST_WIDENING))
        self.floor = np.maximum(self.floor**2, LOWEST_FLOOR)
        self.events_per_slab = min(self.events_per_slab, CAUTIOUS_EVENTS)
        self.panels = self.panels and self.panels.refined(np.zeros(len(self.panels.edges) - 1), 1.0, 0.0)
        return can_help

    def _widen(self, shares: np.ndarray) -> None:
        steps = np.where(
            shares > 0, np.maximum(np.ceil(shares * self.box.widths[..., None]), self._margins() + 1), 0
        )
        self.box = Ranges(self.box.low - steps[..., 0], self.box.high + steps[..., 1]).within(self.limits)

    def _by_source(self, slabs: Slabs, shares: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(self.schedule.end), *shares.shape[1:]))
        np.add.at(totals, np.asarray(slabs.each.source), shares)
        return totals

    def _slabs(self, points: Sequence[Values]) -> Slabs:
        self._choose_cells()
        pieces = whole_pieces(self.schedule, self.panels, self.start)
        self._check_size(len(pieces.source), 0.0)
        whole = self._packed(pieces, Method(self.start, self.solved), np.inf)
        events = np.max([most_events(self.target, whole, point) for point in points], axis=0)[
            : len(pieces.source)
        ]
        parts = np.maximum(np.ceil(events / self.events_per_slab), 1)
        steps = steps_needed(events / parts, self.box.widths.sum(axis=1)[pieces.source])
        checkpoints = min(bucket(steps.max() / SHORT_SEGMENT, least=4), MOST_CHECKPOINTS)
        room = SMALL_ROOM if self.cells <= SMALL_BOX else Room(checkpoints, SHORT_SEGMENT)
        room = Room(1, 1) if self.solved else room
        moves = self._longest_moves()
        self._check_size(parts.sum() + moves.max(initial=0), (parts * steps).sum() + MOVE_COST * moves.sum())
        held = 8 * self.cells * parts.sum() * (2 * SOLVER_CHECKPOINTS if self.solved else room.checkpoints)
        method = Method(self.start, self.solved, room, bool(held > self.max_memory / 8))
        method = method._replace(longest_move=bucket(moves.max(), steps_per_doubling=2) if len(moves) else 0)
        limit = SPARE_EVENTS + HEADROOM * (events / parts).max()
        return self._packed(pieces.divided(parts.astype(int)), method, limit)

    def _longest_moves(self) -> np.ndarray:
        """Of each move, how many individuals can go before the state leaves its box."""
        slabs = np.flatnonzero(self.schedule.move >= 0)
        if self.target.model.schedule is None:
            return slabs
        _, reactions, numbers, _ = (
            column[self.schedule.move[slabs]] for column in self.target.model.schedule.columns
        )
        across = np.where(np.asarray(self.lattice.shifts)[reactions] != 0, self.box.widths[slabs] - 1, np.inf)
        return np.minimum(across.min(axis=1), numbers)

    def _choose_cells(self) -> None:
        """A new number of cells compiles again. So small boxes get room to grow, and spare cells are used."""
        needed = self.box.widths.prod(axis=1).max()
        if needed > self.cells:
            roomy = min(max(min(1.5 * needed, needed + 2000), 128), self.limits.widths.prod(axis=1).max())
            self.cells = bucket(roomy, FEWEST_CELLS, steps_per_doubling=4)
        for _ in range(4):
            steps = np.ceil(self.box.widths / 20)
            wider = Ranges(self.box.low - steps, self.box.high + steps).within(self.limits)
            self.box = Ranges(*np.where((wider.widths.prod(axis=1) <= self.cells)[:, None], wider, self.box))

    def _packed(self, pieces: Pieces, method: Method, limit: float) -> Slabs:
        schedule, panels = self.schedule, self.panels
        counts = schedule.query >= 0 if self.filtered else schedule.last
        per_source = {"counts": counts, "margins": self._margins(), "floor": self.floor}
        each, boxes = lay_out(schedule, pieces, self.lattice, self.box, per_source, self.cells)
        times, log_weights = panels.nodes() if panels else (np.zeros(1), np.zeros(1))
        longest_step = (schedule.end.max() - schedule.begin.min()) / FEWEST_STEPS or 1.0
        open_tail = bool(panels and panels.open)
        numbers: Any = times, log_weights, open_tail, limit, longest_step, self.tolerance / 2
        return Slabs(each, boxes, *(jnp.asarray(np.asarray(number)) for number in numbers), method=method)  # type: ignore

    def _check_size(self, slabs: float, steps: float) -> None:
        """The gradient holds a few rows for each slab, and the working rows of one."""
        reactions, tracked = self.target.changes.shape
        working = 3 * SOLVER_CHECKPOINTS + 40 if self.solved else 140
        memory = (
            8.0 * self.cells * (4 * slabs + working + 6 * reactions + 2 * tracked + 4 * self.lattice.rank)
        )
        runs = len(self.panels.nodes()[0]) if self.panels and self.start == "shared" else 1
        refuse_if_too_large(self.box.widths, memory, self.max_memory, self.cells * steps * runs)


def _cutoff(shares: np.ndarray, budget: float) -> float:
    """A level such that the shares at or below it add up to no more than `budget`."""
    ordered = np.sort(shares)
    fitting = ordered[np.cumsum(ordered) <= budget]
    return max(0.99 * fitting.max(initial=0.0), budget / len(shares))


def _varies_within_slabs(target: Target) -> bool:
    """Slabs end where covariates change, except before the latest start."""
    model = target.model
    uses = [*model.usage, *(chance.usage(model.species) for chance in target.chance_formulas)]
    varying = {
        name for name, c in model.covariates.items() if c.interpolation != "step" or target.unknown_start
    }
    return any(use.time or use.parameters & varying for use in uses)
