"""Checkpoints: a posterior so far, in a file that is replaced atomically."""

import os
import time
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..buffers import take
from ..errors import InputError
from ..io.archive import read_archive, write_archive
from ..io.description import describe, differences
from ..paths.path import Path as JumpPath
from ..target import Target
from .fit import Fit
from .posterior import Posterior
from .resuming import PATH_FIELDS, sampler_digest

KIND, VERSION = "checkpoint", 1
LEAST_SECONDS_APART = 2.0
# Writing takes at most about this share of a run.
WRITING_SHARE = 0.05


class Checkpoint:
    def __init__(self, path: str | os.PathLike, fit: Fit):
        self.path, self.fit, self.due = Path(path), fit, 0.0
        self.description, self.identity = describe(fit.problem), _identity(fit)
        if not self.path.parent.is_dir():
            raise InputError(f"The folder of the checkpoint {self.path} does not exist; create it.")

    def load(self) -> Posterior | None:
        """The draws so far, or None if there is no file yet. A file that does not fit is left as it is."""
        if not self.path.exists():
            return None
        header, arrays = read_archive(self.path, KIND, VERSION)

        def section(prefix: str) -> dict:
            return {name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)}

        stored = section("identity/")
        changed = differences(header["problem"], self.description)
        changed += [name for name, value in self.identity.items() if not _same(stored[name], value)]
        if changed:
            raise InputError(
                f"The checkpoint {self.path} is from a run that differs in its {changed[0]}. Repeat the call "
                "that made it, or name another file."
            )
        return Posterior(
            self.fit.problem,
            arrays["positions"],
            JumpPath(**section("paths/")),
            arrays["path_draws"],
            header["seconds"],
            header["sampler"],
            section("stats/"),
            header["thin"],
            section("resume/"),
        )

    def save(self, when_due: bool = False) -> None:
        began = time.perf_counter()
        if when_due and began < self.due:
            return
        posterior = self.fit.posterior()
        sections = {
            "identity": self.identity,
            "paths": {name: getattr(posterior.paths, name) for name in PATH_FIELDS},
            "stats": posterior.stats,
            "resume": posterior.resume or {},
        }
        arrays = {
            f"{section}/{name}": a for section, members in sections.items() for name, a in members.items()
        }
        header = {
            "problem": self.description,
            "seconds": posterior.seconds,
            "sampler": posterior.sampler,
            "thin": posterior.thin,
        }
        arrays |= {"positions": posterior.positions, "path_draws": posterior.path_draws}
        write_archive(self.path, KIND, VERSION, header, arrays)
        self.due = time.perf_counter() + max(
            LEAST_SECONDS_APART, (time.perf_counter() - began) / WRITING_SHARE
        )


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first, second, rtol=1e-9, atol=0, equal_nan=True)


def _identity(fit: Fit) -> dict[str, np.ndarray]:
    """Numbers that tell one run from another, and that mean the same in every release."""
    parts = {
        "rate, noise or prior functions": _probe(fit.problem.target),
        "key": (jax.random.key_data(fit.key),),
        "number of chains": (fit.settings.chains,),
        "sampler": (sampler_digest(fit.settings.sampler),),
    }
    return {
        name: np.concatenate([np.ravel(a).astype(float) for a in arrays]) for name, arrays in parts.items()
    }


@eqx.filter_jit
def _probe(target: Target) -> list[Array]:
    """The model's factors at some fixed points. Python functions can be compared in no other way."""
    space, record, points = target.space, take(target.records, 0), 64

    def at(point: Array) -> list[Array]:
        position = 2 * jnp.sin((point + 1) * (1.0 + jnp.arange(space.size)))
        parameters = space.of_group(space.constrain(position), 0)
        counts = jnp.floor(jnp.abs(jnp.sin(point * (1.0 + jnp.arange(target.changes.shape[1])))) * point)
        t = parameters["start"] + (record.end - parameters["start"]) * point / points
        row, state = point % record.rows, list(counts)
        columns = [
            c.log_likelihood(record.values[row, i], t, state, target.model.with_covariates(t, parameters))
            for i, c in enumerate(target.columns)
        ]
        exact = [
            c.formula.over(t, c.named(state), target.model.with_covariates(t, parameters))
            for c in target.columns
            if c.exact
        ]
        seen = [target.seen_weight(r, record.event_marks[0], t, state, parameters) for r in target.reported]
        initial = [
            target.initial_distribution(i, parameters).log_prob(counts[i]) for i in target.random_species
        ]
        values = (
            t,
            space.log_prior(position),
            *target.model.rates(t, state, parameters),
            *columns,
            *exact,
            *seen,
            *initial,
        )
        return [jnp.asarray(value, float) for value in values]

    return jax.vmap(at)(jnp.arange(points))
