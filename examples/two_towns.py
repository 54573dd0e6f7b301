"""SIR in two towns of 500 that infect each other, from exact weekly counts of susceptibles and infectives."""

import jax
import numpy as np
from recovery import recover

import jaxmjp as mjp

jax.config.update("jax_enable_x64", True)

model = mjp.Model.parse("""
    infection_a: Sa -> Ia @ (within * Ia + between * Ib) * Sa / 500
    infection_b: Sb -> Ib @ (within * Ib + between * Ia) * Sb / 500
    removal_a:   Ia -> Ra @ gamma * Ia
    removal_b:   Ib -> Rb @ gamma * Ib
""")
weeks = np.arange(7.0, 99, 7)
design = mjp.Problem(
    model,
    initial={"Sa": 495, "Ia": 5, "Ra": 0, "Sb": 500, "Ib": 0, "Rb": 0},
    parameters={"within": "LogNormal(-1, 1)", "between": "LogNormal(-4, 1)", "gamma": "LogNormal(-2, 1)"},
    observations=mjp.StateObservations(weeks, dict.fromkeys(["Sa", "Ia", "Sb", "Ib"], 0 * weeks)),
)
recover(design, {"within": 0.3, "between": 0.02, "gamma": 0.15}, seed=1)
