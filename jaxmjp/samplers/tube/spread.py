"""How far paths stray from the guide's, given the data: the first tube is as wide as this says."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...approximation.axes import Axes
from ...approximation.modes import Landscape
from ...approximation.surface import Figures
from ...filtering.lattice import Lattice
from ...problem.parameters import START


class Spread(NamedTuple):
    """The covariance of the free coordinates where each of the guide's cells ends."""

    times: list[Float[np.ndarray, " cell"]]  # by group
    covariances: list[Float[np.ndarray, "cell axis axis"]]

    def sds(self, group: int, knots: Float[np.ndarray, " slab"]) -> Float[np.ndarray, "slab axis"]:
        """The greatest within each slab."""
        times, sds = self.times[group], np.sqrt(np.diagonal(self.covariances[group], 0, 1, 2).clip(0))
        lasts = np.searchsorted(times, knots).clip(max=len(times) - 1)
        firsts = np.append(0, lasts[:-1])
        return np.array(
            [sds[first : last + 1].max(axis=0) for first, last in zip(firsts, lasts, strict=True)]
        )

    @property
    def mean(self) -> Float[np.ndarray, "axis axis"]:
        return np.concatenate(self.covariances).mean(axis=0)


def spread_of(landscape: Landscape, lattice: Lattice) -> Spread | None:
    """About the heaviest mode, from the linear noise and from the parameters. None if it is not finite."""
    surface, mode = landscape.surface, landscape.modes[0]
    target, cells, (position, _, figures) = surface.target, surface.cells, mode.peak
    counts, groups = np.asarray(cells.count), np.arange(target.groups)[:, None]
    tracked_resets = np.asarray(target.records.resets)[groups, cells.row] & (cells.row >= 0)[..., None]
    walk = _Walk(Axes(target), target.random_species, lattice, tracked_resets[:, : counts.max()])
    with np.errstate(all="ignore"):
        try:
            covariances = walk.covariances(figures)
        except np.linalg.LinAlgError:
            return None
        for nudge in np.linalg.cholesky(mode.covariance).T:
            ahead, behind = (surface.at(position + way * nudge, figures.path)[1] for way in (1, -1))
            shift = (walk.coordinates(ahead) - walk.coordinates(behind)) / 2
            covariances += shift[..., None] * shift[..., None, :]
    start = np.asarray(target.space.constrain(position)[START]) if target.unknown_start else 0.0  # type: ignore
    times = cells.times(start)[:, 1:]
    spread = Spread(
        *([own[:n] for own, n in zip(table, counts, strict=True)] for table in (times, covariances))
    )
    return spread if np.isfinite(spread.mean).all() else None


class _Walk:
    """Through the cells of all groups at once. Its state is the guide's axes, and then the coordinates."""

    def __init__(self, axes: Axes, random: tuple[int, ...], lattice: Lattice, tracked_resets: np.ndarray):
        self.axes, self.size = axes, len(axes)
        self.jumps = np.hstack([axes.changes, lattice.shifts])
        self.entries = np.hstack([np.eye(self.size)[axes.random], lattice.species_shifts[list(random)]])
        self.kept = ~np.concatenate([tracked_resets[..., axes.indices], lattice.resets(tracked_resets)], -1)

    def coordinates(self, figures: Figures) -> Float[np.ndarray, "group cell axis"]:
        state, ends = figures.path.begins[:, 0, self.axes.random] @ self.entries, []
        for cell in range(self.kept.shape[1]):
            ends.append(state + figures.path.firings[:, cell] @ self.jumps)
            state = ends[-1] * self.kept[:, cell]
        return np.stack(ends, axis=1)[..., self.size :]

    def covariances(self, figures: Figures) -> Float[np.ndarray, "group cell axis axis"]:
        length, jumps = self.kept.shape[1], self.jumps
        firings, gains = figures.path.firings[:, :length, :, None], figures.gains[:, :length]
        identity, padding = np.eye(jumps.shape[1]), [(0, 0)] * 3 + [(0, jumps.shape[1] - self.size)]
        elasticities, gains = (np.pad(table, padding) for table in (figures.elasticities[:, :length], gains))
        # By the midpoint rule, as in the guide: rates follow the cell's middle, and tilts its beginning.
        half = jumps.T @ (firings * elasticities) / 2
        implicit = np.linalg.inv(identity - half)
        transitions, effects = implicit @ (identity + half + jumps.T @ (firings * gains)), implicit @ jumps.T
        # The later data take away part of the firings' Poisson variance.
        taken = gains @ np.linalg.solve(identity + half, jumps.T) * firings.swapaxes(2, 3)
        scatter = firings * (np.eye(len(jumps)) + taken)
        noises = effects @ (scatter + scatter.swapaxes(2, 3)) @ effects.swapaxes(2, 3) / 2
        covariance, ends = self.entries.T @ figures.initial_covariance @ self.entries, []
        for cell in range(length):
            transition, kept = transitions[:, cell], self.kept[:, cell]
            ends.append(transition @ covariance @ transition.swapaxes(1, 2) + noises[:, cell])
            covariance = ends[-1] * kept[:, None] * kept[..., None]
        return np.stack(ends, axis=1)[..., self.size :, self.size :]
