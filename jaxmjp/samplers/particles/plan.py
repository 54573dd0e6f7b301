"""The cells and pins of a filter, and what a run of it costs. Made on the host, from the guide's modes."""

import copy

import numpy as np
from jaxtyping import Float

from ..._core.buffers import bucket, stack, take
from ..._core.loops import on_cpu
from ...approximation.axes import Axes
from ...approximation.cells import Cells, Reference, trimmed
from ...approximation.hierarchy import felt_entries
from ...approximation.modes import Landscape, Peak, cell_nanoseconds, dynamic_needs, on_new_cells, turnovers
from ...approximation.surface import Surface
from ...problem.target import Target
from .filter import HALF_LANES, LANES, Filter
from .pins import PinPlanner, Pins
from .rates import needs_thinning

RECUTS = 3
# Holding a tilt through a cell adds about half the square of the cell's information to the variance of a log
# weight. A cell costs about as much as this many events, which sets the best number of cells.
EVENTS_PER_CELL = 170.0
DEAR_CELL = 500.0  # in steps of one particle; past this a cell is worth more events, as with many species
INFORMATION_PER_CELL = 0.02, 0.6
CAP_MARGIN, CAP_OFFSET = 4.0, 200  # the cap on steps in a cell, from the most that are expected
USUAL_PASSES, MOST_PASSES = 1.4, 8
DRIFT_STEP = 0.02  # of central differences, in a parameter's scale
LEAST_ROOM, ROOM_STRIDE = 256, 8
# A rough model of the cost of one particle, in nanoseconds.
STEP, STEP_PER_REACTION, THINNING_FACTOR, CELL_STEPS, STRETCH_STEPS = 4.0, 1.1, 1.7, 12, 25


class Plan:
    def __init__(self, landscape: Landscape):
        surface, self.modes = copy.copy(landscape.surface), landscape.modes
        self.target, peaks = surface.target, [mode.peak for mode in self.modes]
        self.planner = PinPlanner(self.target)
        with np.errstate(all="ignore"):
            for _ in range(RECUTS):
                pinned = self._pins(surface.cells, peaks[0]).pinned()
                needs = [
                    np.maximum(dynamic_needs(surface, p), self._steering_needs(p, pinned, surface.cells))
                    for p in peaks
                ]
                peaks = on_new_cells(surface, peaks, np.max(needs, axis=0))
            room = bucket(np.max(surface.cells.count) + 1, least=32)  # type: ignore
            self.cells = trimmed(surface.cells, room)
            self.pins = self._pins(self.cells, peaks[0])
            drifts = stack([_drifts(surface, peak, room) for peak in peaks])
        self.paths = take(stack([peak.figures.path for peak in peaks]), np.s_[:, :, :room])
        self.drifts = Reference(*(np.swapaxes(table, 0, 1) for table in drifts))
        real = np.arange(room) < np.asarray(self.cells.count)[:, None]
        firings = self.paths.firings.sum(axis=3) * real
        self.events: Float[np.ndarray, " group"] = firings.sum(axis=2).max(axis=0)  # unseen ones
        steps = firings * (self.cells.move < 0)  # a scheduled move of any size is none
        self.steps, self.first_cap = (
            steps.sum(axis=2).max(axis=0).sum(),
            self.cap_for(steps.max(), 0.0) + CAP_OFFSET,
        )

    @property
    def events_spread(self) -> float:
        """The sd of the log of the unseen events, from that of the parameters about the heaviest mode."""
        real = np.arange(self.cells.row.shape[1]) < np.asarray(self.cells.count)[:, None]
        firings = self.paths.firings[0] * real[..., None]
        slopes = np.einsum("gcr,gpcr->p", firings, self.drifts.firings[:, 0]) / max(firings.sum(), 1)
        return float(np.sqrt(slopes @ self.modes[0].covariance @ slopes))

    @property
    def guide_nanoseconds(self) -> float:
        return USUAL_PASSES * float(np.sum(self.cells.count)) * cell_nanoseconds(self.target)  # type: ignore

    @property
    def particle_nanoseconds(self) -> float:
        stretches = np.count_nonzero(self.pins.stretches.last >= 0)
        steps = self.steps + CELL_STEPS * np.sum(self.cells.count) + STRETCH_STEPS * stretches  # type: ignore
        return float(steps * step_nanoseconds(self.target))

    def cap_for(self, steps: float, least: float) -> float:
        return max(float(np.ceil(CAP_MARGIN * steps)), least)

    def filter(
        self, particles: int, cap: float | None = None, least_room: int = LEAST_ROOM, screens: bool = False
    ) -> Filter:
        room = least_room
        while room < particles:
            room *= ROOM_STRIDE
        space = self.target.space
        telling = felt_entries(self.target) & (np.arange(space.size) < len(space.names))
        return Filter(
            self.target,
            self.cells,
            self.pins,
            Reference(*(np.swapaxes(table, 0, 1) for table in self.paths)),
            self.drifts,
            np.array([mode.peak.position for mode in self.modes]),
            np.array([telling / np.diag(mode.covariance) for mode in self.modes]),
            np.asarray(1 + screens, np.int32),  # only a second pass vouches for the guide's likelihood
            np.asarray(MOST_PASSES, np.int32),
            np.asarray(particles, np.int32),
            np.asarray(cap or self.first_cap, float),
            room,
            (LANES if particles > HALF_LANES else HALF_LANES) if on_cpu() else room,
        )

    def _pins(self, cells: Cells, peak: Peak) -> Pins:
        return self.planner.place(cells, peak.figures.path.firings, turnovers(self.target, peak.figures))

    def _steering_needs(
        self, peak: Peak, pinned: np.ndarray, cells: Cells
    ) -> Float[np.ndarray, "group cell"]:
        real = np.arange(pinned.shape[1]) < np.asarray(cells.count)[:, None]
        events = (peak.figures.path.firings.sum(axis=2) * real).sum(axis=1, keepdims=True)
        dearness = max(cell_nanoseconds(self.target) / step_nanoseconds(self.target) / DEAR_CELL, 1)
        each = np.clip(np.sqrt(dearness * EVENTS_PER_CELL / events), *INFORMATION_PER_CELL)
        return np.where(pinned, 0.0, peak.figures.information).sum(axis=2) / each


def _drifts(surface: Surface, peak: Peak, room: int) -> Reference:
    """The derivatives of the log of the guide's path, with axes of groups, parameters and cells."""
    felt, path = felt_entries(surface.target), peak.figures.path
    tables = Reference(
        *(np.zeros((len(table), len(surface.directions), room, table.shape[2])) for table in path)
    )
    for number, direction in enumerate(surface.directions * felt):
        if direction.any():
            step = max(DRIFT_STEP * surface.scales[direction > 0][0], surface.steps[direction > 0][0])
            ahead, behind = (
                surface.at(peak.position + way * step * direction, path)[1].path for way in (1, -1)
            )
            for table, high, low in zip(tables, ahead, behind, strict=True):
                table[:, number] = np.nan_to_num(
                    np.log(high / low)[:, :room] / (2 * step), posinf=0, neginf=0
                )
    return tables


def step_nanoseconds(target: Target) -> float:
    step = STEP + STEP_PER_REACTION * max(len(target.model.reactions), len(Axes(target)))
    return step * (THINNING_FACTOR if needs_thinning(target) else 1)
