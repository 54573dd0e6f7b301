"""What warm-up learns about one move, round by round: its tube, its dominating rate and its proposal.

The move keeps the posterior whatever it is given. But see `cap` for the tail that a short run could miss.
"""

import jax
import numpy as np
from jaxtyping import Float

from ..._core.buffers import stack, take
from ...approximation.modes import Landscape, has_few, is_settled
from ...filtering.lattice import Lattice
from ...paths.path import Path
from ...paths.state import State
from ...problem import group_tables
from ...problem.target import Target
from ..adaptation.learner import Learner
from . import cap, fitting
from .move import MoveFigures, TubeMove
from .spread import spread_of
from .walls import wall_distance

# Ω over the bound on the rates. Near 1 no virtual times are left, and each rise adds epochs to every pass.
LEAST_INFLATION, FIRST_INFLATION, MOST_INFLATION = 1.05, 1.2, 3.0
# With few virtual times the epochs pin the path and the rates. Ω is raised until the odds of a jump to a
# virtual time, averaged over the free events, are down to this.
PINNING = 0.9
INFLATION_GAIN = 0.25  # the odds are noisy and answer steeply to Ω, so a round corrects only this power
# A slab costs more to set up than this many epochs, so sparse data get them whatever the pinning.
CHEAP_EPOCHS_PER_SLAB = 9.0
MOST_SPARE_EPOCHS = 20_000  # past this, growing the buffer on overflow is cheaper than holding it ready

FIRST_BOX_CELLS = 600  # a guess that is wrong anyway had better be cheap
MOST_GUIDED_AXES, MOST_GUIDED_SIZE = 2, 12  # of a tube, and of a position, that start from the guide
GUIDED_INDEPENDENT = 0.5  # the share of the first proposals
MOST_ROAMING_CELLS = 256  # the rare roaming move may not lengthen every row past this

# A rough model of a move's cost, in nanoseconds.
EPOCH_NANOSECONDS, SLAB_NANOSECONDS = 200, 1000
REACTION_NANOSECONDS = 0.6  # for each cell at each epoch, beside 1 for staying
KNOT_NANOSECONDS = 20  # for each cell at each knot, padding included
IDLE_NANOSECONDS = 0.4  # for each cell of padding at each epoch


class Tuner:
    """Tunes the move of the reactions in `lattice` and of the shared parameters at `moved`."""

    def __init__(self, landscape: Landscape, starts: State, lattice: Lattice, moved: tuple[int, ...]):
        target = landscape.surface.target
        self.target, self.starts, self.lattice, self.moved = target, starts, lattice, moved
        self.records = jax.tree.map(np.asarray, target.records)
        self.capacities = group_tables.capacities(target)
        self.inflation, self.headroom, self.guided = FIRST_INFLATION, cap.LEAST_HEADROOM, False
        paths = take(starts.path, np.sort(np.unique(starts.position, axis=0, return_index=True)[1]))
        self._count_events(paths)
        # A generous guess, since the first boxes are wide and so the first bounds loose.
        self.epochs = 2.5 * self.free_events + 0.5 * self.events + 20
        if len(landscape.modes) > 1:
            self.learner = Learner.guided(landscape)
        else:
            covariance = np.diag(_first_variances(target, take(paths, 0)))
            self.learner = Learner(
                target.space, np.array(starts.position[:1]), covariance[None], np.ones(1), False
            )
        # A first guess at the spread: the root of a count, but no more than a small box in many dimensions.
        spread = 2 + 0.75 * np.sqrt(self.free_events / target.groups)
        margin = min(spread, max(FIRST_BOX_CELLS ** (1 / lattice.rank) / 2, 1))
        self.tubes = fitting.fit_tubes(lattice, self.records, self.capacities, paths, 2 * margin, margin, 0.0)

    def follow_guide(self, landscape: Landscape) -> None:
        """Take the first tube and proposal from it, if it can be trusted. The chains start at its mode."""
        space, modes, lattice = self.target.space, landscape.modes, self.lattice
        if len(modes) != 1 or has_few(modes[0].peak) or not is_settled(modes[0].peak):
            return
        learner = Learner(space, modes[0].peak.position[None], modes[0].covariance[None], np.ones(1), False)
        if lattice.rank > MOST_GUIDED_AXES or space.size > MOST_GUIDED_SIZE or learner.may_have_plateau:
            return
        spread = spread_of(landscape, lattice)
        if spread and (sheared := fitting.straightened(lattice, spread.mean)) is not lattice:
            lattice, spread = sheared, spread_of(landscape, sheared)
        if not spread:
            return
        width = 2 * fitting.GUIDED_REACH * np.sqrt(np.diag(spread.mean).clip(0)).mean()
        path = take(self.starts.path, np.s_[:1])
        self.tubes = fitting.fit_tubes(lattice, self.records, self.capacities, path, width, 2, 0.0, spread)
        self.lattice, self.learner, self.guided = lattice, learner, True
        learner.independent = GUIDED_INDEPENDENT

    def learn(
        self, paths: Path, positions: Float[np.ndarray, "... size"], tuning: MoveFigures, margin: float
    ) -> None:
        """Fit the tube to `paths`, with `margin` jumps to spare, and the proposal to `positions`."""
        figures = MoveFigures(*(values[~np.isnan(values)] for values in map(np.asarray, tuning)))
        self._count_events(paths)
        self._learn_inflation(figures)
        walks, jumps = np.asarray(figures.walk), np.asarray(figures.independent)
        self.learner.learn(positions, np.array(self.moved, int), walks, jumps)
        self._learn_tubes(paths, margin)

    @property
    def width(self) -> float:
        """Of a typical box along a typical axis."""
        return float(np.mean([np.exp(np.log(tube.widths).mean(axis=1)).mean() for tube in self.tubes]))

    @property
    def cells_needed(self) -> int:
        boxes = max(np.prod(tube.widths, axis=1, dtype=float).max() for tube in self.tubes)
        windows = max(np.prod(fitting.window(tube, self.lattice), dtype=float) for tube in self.tubes)
        return int(max(boxes, min(windows, MOST_ROAMING_CELLS)))

    @property
    def slabs_needed(self) -> int:
        return max(map(fitting.slabs_needed, self.tubes))

    @property
    def nanoseconds(self) -> float:
        """A rough cost of one move. It depends on the tube alone, never on a clock."""
        cells = np.concatenate([np.prod(tube.widths, axis=1, dtype=float) for tube in self.tubes])
        epochs = self.epochs + self.events - self.free_events
        stencil = EPOCH_NANOSECONDS + cells.mean() * (1 + REACTION_NANOSECONDS * len(self.lattice.reactions))
        return epochs * stencil + len(cells) * (SLAB_NANOSECONDS + KNOT_NANOSECONDS * self.cells_needed)

    def padding_nanoseconds(self, cells: int) -> float:
        """What a move wastes in rows of so many cells."""
        return (cells - self.cells_needed) * (KNOT_NANOSECONDS * self._slabs + IDLE_NANOSECONDS * self.epochs)

    @property
    def most_epochs(self) -> float:
        return cap.cap_at(self.epochs, self.headroom)

    @property
    def epoch_room(self) -> float:
        """Enough for the epochs of a typical group: even at the cap, unless that would waste much memory."""
        free_epochs = min(self.most_epochs, 1.2 * self.epochs + MOST_SPARE_EPOCHS)
        epochs = (free_epochs + self.events - self.free_events) / self.target.groups
        return epochs + 6 * np.sqrt(epochs)  # their number is nearly Poisson

    def move(self, cells: int, slabs: int, most_proposals: int = 1) -> TubeMove:
        """The move as it is now tuned, padded to `cells` and `slabs`."""
        space, moved = self.target.space, np.array(self.moved, int)
        by_group = len(space.names) + np.arange(space.size - len(space.names)).reshape(
            space.groups, len(space.pooled_names)
        )
        # With no pooled parameters every group's proposal is the same empty one.
        proposals = [
            self.learner.proposal(indices, 1.0, 0.5 * (self.learner.independent > 0))
            for indices in by_group[: None if space.pooled_names else 1]
        ]
        return TubeMove(
            lattice=self.lattice,
            tube=fitting.padded(self.tubes, self.lattice, slabs),
            proposal=self.learner.proposal(moved, self.learner.step, self.learner.independent),
            group_proposal=stack(proposals),
            inflation=np.asarray(self.inflation),
            most_epochs=np.asarray(self.most_epochs),
            roaming_cells=np.asarray(self.cells_needed, np.int32),
            moved=self.moved,
            cells=cells,
            most_proposals=most_proposals,
        )

    @property
    def _slabs(self) -> int:
        return sum(len(tube.times) for tube in self.tubes)

    def _count_events(self, paths: Path) -> None:
        real = np.isfinite(np.asarray(paths.times))
        free = real & (paths.seen < 0) & np.isin(paths.reactions, self.lattice.reactions)
        self.events, self.free_events = real.sum() / len(real), free.sum() / len(real)

    def _learn_inflation(self, figures: MoveFigures) -> None:
        if not len(figures.epochs):
            return
        # Rounded, so that the order of a padded sum cannot change the draws.
        bound = float(np.float32(np.median(figures.epochs))) / self.inflation
        if len(figures.pinning):
            odds = float(np.float32(figures.pinning.mean())) / max(self.free_events, 1)
            cheap = CHEAP_EPOCHS_PER_SLAB * self._slabs / max(bound, 1)
            wanted = max(self.inflation * (odds / PINNING) ** INFLATION_GAIN, cheap)
            self.inflation = float(np.clip(wanted, LEAST_INFLATION, MOST_INFLATION))
        self.epochs, self.headroom = self.inflation * bound, round(float(cap.headroom_for(figures.needed)), 2)

    def _learn_tubes(self, paths: Path, margin: float) -> None:
        """Fit the tubes, and again after each shear of the axes that promises smaller boxes."""
        width, rank = self.width, self.lattice.rank
        distance = wall_distance(rank, np.asarray(self.headroom))
        for fits_left in reversed(range(rank)):
            self.tubes = fitting.fit_tubes(
                self.lattice, self.records, self.capacities, paths, width, margin, distance
            )
            sheared = fitting.straightened(
                self.lattice, np.mean([tube.spread for tube in self.tubes], axis=0)
            )
            if sheared is self.lattice or not fits_left:
                return
            self.lattice = sheared


def _first_variances(target: Target, path: Path) -> Float[np.ndarray, " size"]:
    """As if the path were known: about one over the number of events that speak of each parameter.

    It is doubled since the path is not known, and ten events are added so that it is modest with none.
    """
    space, real = target.space, np.isfinite(np.asarray(path.times))

    def events(name: str) -> np.ndarray:
        reactions = [r for r, use in enumerate(target.model.usage) if name in use.parameters]
        return (real & np.isin(path.reactions, reactions)).sum(axis=1)

    shared = [2 / (events(name).sum() + 10) for name in space.names]
    pooled = np.array([2 / (events(name) + 10) for name in space.pooled_names])
    return np.concatenate([shared, pooled.T.ravel()])
