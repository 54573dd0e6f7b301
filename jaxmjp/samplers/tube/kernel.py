"""The default kernel: tube moves, and on a fixed schedule the moves that can leave the tube."""

from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from ...target import Target
from ..base import AbstractKernel, Info, State
from ..rates import update_parameters
from .move import TubeMove


class TubeKernel(AbstractKernel):
    """One move for the whole path, or one for each block of reactions.

    Every `period`-th sweep the moves roam, and so does `joint`, which frees all blocks at once. Every
    `rates_period`-th sweep the parameters are updated given the path. The schedule ignores where the path
    is, and each of these keeps the posterior, so a bad tube costs speed only.
    """

    target: Target
    moves: tuple[TubeMove, ...]
    joint: TubeMove | None
    scales: Float[Array | np.ndarray, " size"]
    period: Int[Array | np.ndarray, ""]
    rates_period: Int[Array | np.ndarray, ""]

    def step(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        return self._sweep(key, state, move_parameters=True)

    def update_path(self, key: PRNGKeyArray, state: State) -> tuple[State, Info]:
        """A sweep that holds `state.position`: a Gibbs step for the path within a sampler of your own."""
        return self._sweep(key, state, move_parameters=False)

    def memory(self, capacity: int) -> float:
        return sum(move.memory(capacity) for move in (*self.moves, self.joint) if move is not None)

    def _sweep(self, key: PRNGKeyArray, state: State, move_parameters: bool) -> tuple[State, Info]:
        target, infos = self.target, []
        *move_keys, joint_key, parameter_key = jax.random.split(key, len(self.moves) + 2)
        roaming = state.sweep % self.period == self.period - 1
        for move, move_key in zip(self.moves, move_keys, strict=True):
            state, info = move(move_key, target, state, roaming, move_parameters)
            infos.append(info)

        def roam_jointly(state: State) -> tuple[State, Array]:
            state, info = cast(TubeMove, self.joint)(joint_key, target, state, True, False)
            return state, info.status

        def update_given_path(state: State) -> tuple[State, Array]:
            scales = jnp.asarray(self.scales)
            position, path, status = update_parameters(
                parameter_key, target, state.position, state.path, scales
            )
            return State(position, path, state.sweep), status

        schedule = [(roaming, roam_jointly)] if self.joint is not None else []
        if move_parameters and target.space.size:
            schedule.append((state.sweep % self.rates_period == self.rates_period - 1, update_given_path))
        status = jnp.int32(0)
        for due, update in schedule:
            state, fault = jax.lax.cond(due, update, lambda state: (state, jnp.int32(0)), state)
            status |= fault
        for info in infos:
            status |= info.status
        accepted, outside = jnp.stack([i.accepted for i in infos]), jnp.stack([i.outside for i in infos])
        info = Info(jnp.nanmean(accepted), outside.any(), status, [i.tuning for i in infos])
        return State(state.position, state.path, state.sweep + 1), info
