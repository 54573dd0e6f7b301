"""SEIR among 2,000 people, from the exact time of each removal and the number of onsets each day."""

import jax
import numpy as np
from recovery import recover

import jaxmjp as mjp

jax.config.update("jax_enable_x64", True)

days = np.arange(1.0, 101)
design = mjp.Problem(
    mjp.models.seir(population=2000),
    initial={"S": 1995, "E": 0, "I": 5, "R": 0},
    parameters=dict.fromkeys(["beta", "sigma", "gamma"], "LogNormal(-1, 1)"),
    observations=[mjp.EventObservations([], "removal"), mjp.IncidenceObservations(days, {"onset": 0 * days})],
)
recover(design, {"beta": 0.6, "sigma": 0.3, "gamma": 0.25}, seed=1)
