"""Rerun one of Perez and Kypraios's comparisons, and draw the ratios of effective draws per CPU second.

python benchmarks/paper.py birth_death            the paper's sizes; hours
python benchmarks/paper.py sir --quick            two sizes and three data sets; minutes
python benchmarks/paper.py lotka_volterra --sizes 50 --datasets 1 --only preferred
"""

import argparse
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from datasets import FAMILIES
from matplotlib.figure import Figure
from measuring import report, use_one_core
from paper_samplers import (
    DEFAULT,
    EXPERIMENTS,
    METROPOLIS,
    kernels_and_schemes,
    library_chunks,
    measure,
    metropolis_chunks,
)
from scipy import stats

import jaxmjp as mjp

FULL = {"datasets": 10, "seconds": 30.0, "warm_up": 2000}
QUICK = {"datasets": 3, "seconds": 1.5, "warm_up": 300}
QUICK_SIZES = {"birth_death": (50, 200), "sir": (50, 200), "lotka_volterra": (12, 20)}


def one_data_set(family: str, size: int, seed: int, options) -> list[dict]:
    experiment, problem = EXPERIMENTS[family], FAMILIES[family](size, seed)
    xi = None if family == "lotka_volterra" else mjp.fit_mean_field(problem)
    runs = {
        name: library_chunks(problem, mjp.PathGibbs(*pair, warm_up_sweeps=options.warm_up), seed)
        for name, pair in kernels_and_schemes(family, size, xi).items()
    }
    runs[DEFAULT] = library_chunks(problem, None, seed)
    if family == "sir":
        runs[METROPOLIS] = metropolis_chunks(problem, size, seed, options.warm_up)
    rows = []
    for name, chunks in runs.items():
        wanted = options.only == "all" or name == experiment.preferred
        if wanted and size <= experiment.largest.get(name, size):
            figures = measure(chunks, options.seconds)
            report(f"N = {size}, data set {seed}, {name}", figures)
            rows.append({"size": size, "data set": seed, "sampler": name, **figures})
    return rows


def ratios(runs: pd.DataFrame, benchmark: str) -> pd.DataFrame:
    """Geometric means over the data sets, with 95% t intervals."""
    logs = np.log(runs.pivot(index=["size", "data set"], columns="sampler", values="ESS/s"))
    grouped = logs.sub(logs[benchmark], axis=0).stack().dropna().groupby(["sampler", "size"])
    mean, reach = grouped.mean(), grouped.sem() * stats.t.ppf(0.975, grouped.count() - 1)
    table = np.exp(pd.DataFrame({"ratio": mean, "low": mean - reach, "high": mean + reach}))
    return table.join(runs.groupby(["sampler", "size"])[["ESS/s", "ESS", "ms/sweep"]].median())


def draw(table: pd.DataFrame, title: str) -> Figure:
    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots()
    for place, (name, rows) in enumerate(table.reset_index().groupby("sampler")):
        errors = np.nan_to_num([rows.ratio - rows.low, rows.high - rows.ratio])
        axes.errorbar(rows["size"] * 1.01**place, rows.ratio, errors, marker="o", capsize=3, label=name)
    axes.set(
        xscale="log", yscale="log", xlabel="N", ylabel="ratio of effective draws per second", title=title
    )
    sizes = sorted(set(table.index.get_level_values("size")))
    axes.set_xticks(sizes, map(str, sizes))
    axes.set_xticks([], minor=True)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("family", choices=EXPERIMENTS)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--sizes", type=int, nargs="+")
    parser.add_argument("--datasets", type=int)
    parser.add_argument("--seconds", type=float, help="of sampling, for each sampler and data set")
    parser.add_argument("--warm-up", type=int, help="sweeps, for the paper's samplers")
    parser.add_argument("--only", choices=("all", "preferred"), default="all")
    parser.add_argument("--out", type=Path, default=Path("results"), help="folder for the table and the plot")
    parser.set_defaults(**(QUICK if parser.parse_args().quick else FULL))
    options = parser.parse_args()
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    family, experiment, rows = options.family, EXPERIMENTS[options.family], []
    options.out.mkdir(parents=True, exist_ok=True)
    for size in options.sizes or (QUICK_SIZES[family] if options.quick else experiment.sizes):
        for seed in range(options.datasets):
            rows += one_data_set(family, size, seed, options)
            pd.DataFrame(rows).to_csv(options.out / f"{family}.csv", index=False)
    if options.only == "all":
        table = ratios(pd.DataFrame(rows), experiment.benchmark)
        print(table.to_string(float_format="{:.3g}".format))
        draw(table, f"{family}, against {experiment.benchmark}").savefig(
            options.out / f"{family}.png", dpi=110
        )


if __name__ == "__main__":
    main()
