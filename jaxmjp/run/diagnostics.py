"""Summaries of draws, and signs that chains have not mixed.

ESS and R-hat are NumPyro's, on split chains of normal scores, so that heavy tails do not mislead them.
"""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Float
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri

from ..errors import InputError

MAX_R_HAT = 1.05
MIN_ESS = 100
MIN_DRAWS = 4
# Paths are kept for few draws, so their R-hat is noisier.
MIN_PATHS, MAX_PATH_R_HAT = 50, 1.1

Draws = Float[np.ndarray, "chain draw"]


def ess_and_r_hat(draws: Draws) -> tuple[float, float]:
    """Both are NaN if the draws are too few, or all equal."""
    half = draws.shape[1] // 2
    if draws.shape[1] < MIN_DRAWS or np.ptp(draws) == 0:
        return np.nan, np.nan
    halves = np.concatenate([draws[:, :half], draws[:, -half:]])
    ranks = pd.Series(halves.ravel()).rank().to_numpy().reshape(halves.shape)
    scores = ndtri((ranks - 3 / 8) / (halves.size + 1 / 4))
    with np.errstate(all="ignore"):
        ess, r_hat = float(effective_sample_size(scores)), float(gelman_rubin(scores))
    # Short anticorrelated chains give estimates that are huge or negative.
    most = halves.size * max(np.log10(halves.size), 1)
    return (most if ess < 0 or ess > most else ess), r_hat


def interval_ends(probability: float) -> tuple[float, float]:
    if not 0 < probability < 1:
        raise InputError(f"An interval's probability is {probability}; give a number such as 0.95.")
    return (1 - probability) / 2, (1 + probability) / 2


def summarize(quantities: Mapping[str, Draws], probability: float = 0.95) -> pd.DataFrame:
    ends = interval_ends(probability)
    rows = [
        (x.mean(), x.std(ddof=min(1, x.size - 1)), *np.quantile(x, ends), *ess_and_r_hat(x))
        for x in quantities.values()
    ]
    columns = ["mean", "sd", *(f"{100 * end:g}%" for end in ends), "ess", "r_hat"]
    return pd.DataFrame(rows, pd.Index(list(quantities), name="parameter"), columns, float)


def mixing_problems(quantities: Mapping[str, Draws], discrete: Collection[str]) -> list[str]:
    """One sentence for each kind of trouble. A quantity in `discrete` may rightly keep one value."""
    if any(x.shape[1] < MIN_DRAWS for x in quantities.values()):
        return [f"With under {MIN_DRAWS} draws a chain, mixing cannot be judged; take more draws."]
    measures = {name: ess_and_r_hat(x) for name, x in quantities.items()}
    stuck = {
        name: "chain " + ", ".join(map(str, chains))
        for name, x in quantities.items()
        if name not in discrete and len(chains := np.flatnonzero(np.ptp(x, axis=1) == 0))
    }
    apart = {name: f"{r_hat:.2f}" for name, (_, r_hat) in measures.items() if r_hat > MAX_R_HAT}
    few = {name: f"{ess:.0f}" for name, (ess, _) in measures.items() if ess < MIN_ESS}
    sentences = (
        (stuck, "Some chains never moved in {}; check the priors, or try another sampler."),
        (apart, f"The chains disagree: R-hat is above {MAX_R_HAT} for {{}}; take more draws."),
        (few, f"There are under {MIN_ESS} effective draws of {{}}; take more draws."),
    )
    return [sentence.format(_listed(found)) for found, sentence in sentences if found]


def path_problems(statistic: Draws) -> list[str]:
    """Parameters can mix while a part of the path, on which they hardly depend, does not."""
    if statistic.shape[1] < MIN_PATHS or not (r_hat := ess_and_r_hat(statistic)[1]) > MAX_PATH_R_HAT:
        return []
    return [f"The chains disagree on the hidden path (R-hat {r_hat:.2f}); draw more, or try another sampler."]


def _listed(found: Mapping[str, str], most: int = 5) -> str:
    shown = ", ".join(f"{name} ({detail})" for name, detail in list(found.items())[:most])
    return shown if len(found) <= most else f"{shown} and {len(found) - most} more"
