"""The result of a run: draws of the parameters and of the hidden paths."""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int

from ..buffers import take
from ..errors import InputError
from ..parameters import ParameterSpace
from ..paths import tally
from ..paths.path import Path
from ..problem import Problem
from . import diagnostics
from .labels import Labels


@eqx.filter_jit
def _constrain(space: ParameterSpace, positions: Float[Array, "chain draw size"]) -> dict[str, Array]:
    return jax.vmap(jax.vmap(space.constrain))(positions)


class Posterior:
    """What `sample` returns. Every array is NumPy's, and begins with the axes (chain, draw).

    Paths are kept for the draws `path_draws` only, so that memory stays bounded. `positions` are the
    draws on the unconstrained scale, `thin` is the number of sweeps a draw, and `sampler` says what ran.
    """

    def __init__(
        self,
        problem: Problem,
        positions: Float[np.ndarray, "chain draw size"],
        paths: Path,
        path_draws: Int[np.ndarray, " kept"],
        seconds: dict[str, float],
        sampler: str,
        stats: dict[str, np.ndarray],
        thin: int,
        resume: dict[str, np.ndarray] | None = None,
    ):
        self.problem = problem
        self.positions, self.paths, self.path_draws = (
            np.asarray(positions),
            paths,
            np.asarray(path_draws, int),
        )
        self.seconds, self.sampler, self.stats, self.thin, self.resume = seconds, sampler, stats, thin, resume

    @functools.cached_property
    def labels(self) -> Labels:
        return Labels.of(self.problem)

    @functools.cached_property
    def draws(self) -> dict[str, Float[np.ndarray, "chain draw ..."]]:
        """Each free parameter. A pooled one has a last axis of groups; a free start time is "start"."""
        space = self.problem.target.space
        values = _constrain(space, self.positions)
        return {name: np.asarray(values[name]) for name in (*space.names, *space.pooled_names)}

    def states(self, times: Any, group: Any = None) -> dict[str, Int[np.ndarray, "chain kept time"]]:
        """Each species after any events at `times`, which are numbers or dates.

        `group` is a label of the data. If the start is unknown, a path that has not begun is in its
        initial state.
        """
        paths = self.paths_of(group)
        times = self.labels.to_times(times)
        self.labels.check_span(times, float(np.max(paths.end)))
        counts = tally.states_at(paths, self.labels.changes, times)
        return {name: counts[..., i] for i, name in enumerate(self.labels.species)}

    def paths_of(self, group: Any = None) -> Path:
        """The kept paths of one group, with axes (chain, kept draw)."""
        if not len(self.path_draws):
            raise InputError("This posterior holds no paths; sample again and keep some.")
        return take(self.paths, np.s_[:, :, self.labels.group_index(group)])

    def summary(self, probability: float = 0.95) -> pd.DataFrame:
        """For each free parameter its mean, sd, equal-tailed interval, effective sample size and R-hat."""
        return diagnostics.summarize(self.labels.scalars(self.draws), probability)

    def mixing_problems(self) -> list[str]:
        """Reasons not to trust the draws: none, if the chains seem to have mixed."""
        quantities = self.labels.scalars(self.draws)
        discrete = set(self.labels.scalars({name: self.draws[name] for name in self.labels.discrete}))
        if not quantities and len(self.path_draws):
            # With every parameter fixed, only the paths can tell.
            times = np.asarray(self.paths.times)
            quantities = {"the sum of event times": np.where(np.isfinite(times), times, 0).sum(axis=(2, 3))}
            discrete = set(quantities)
        return diagnostics.mixing_problems(quantities, discrete)

    def __repr__(self) -> str:
        chains, draws = self.positions.shape[:2]
        lines = [
            f"Posterior: {chains} chains of {draws} draws, with paths for {len(self.path_draws)} of each",
            f"Sampler: {self.sampler}",
        ]
        if self.draws and draws:
            lines.append(self.summary().to_string(max_rows=20, float_format="{:.4g}".format))
        return "\n".join([*lines, *(f"Warning: {problem}" for problem in self.mixing_problems())])
