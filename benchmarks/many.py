"""Many small SIR outbreaks (N from 30 to 100), each to an ESS of 200: as removal times, and as weekly cases.

It runs unchanged on whatever devices JAX finds, a GPU included, and on earlier releases.

python benchmarks/many.py --counts 100 1000
"""

import argparse
import itertools
import json
import time

import jax
import numpy as np
from datasets import sir
from measuring import compile_seconds, in_own_process, peak_gigabytes, report

import jaxmjp as mjp


def weekly_cases(size: int, seed: int) -> mjp.Problem:
    """R0 = 2.5 from 3 infectives, who stay so for a week. New cases are counted exactly for 8 to 12 weeks."""
    weeks = np.arange(1.0, 9 + seed % 5)
    design = mjp.Problem(
        mjp.Model.parse("infection: S + I -> 2 I @ beta * S * I / N\nremoval: I -> R @ gamma * I"),
        initial={"S": size - 3, "I": 3, "R": 0},
        parameters={"beta": "LogNormal(1, 0.5)", "gamma": "LogNormal(0, 0.5)", "N": size},
        observations=mjp.IncidenceObservations(weeks, {"infection": 0 * weeks}),
    )
    return mjp.simulate_data(design, {"beta": 2.5, "gamma": 1.0}, key=jax.random.key(seed))[0]


KINDS = {"removals": sir, "cases": weekly_cases}
MOST_DISTINCT = 1000  # more outbreaks repeat these, since simulating takes a third as long as fitting


def timed_on_host() -> list[float]:
    """Gets the processor's seconds for each laying out of a data set, and each judging of its fit."""
    seconds = []

    def timed(method):
        def call(*arguments):
            began, result = time.thread_time(), method(*arguments)
            seconds.append(time.thread_time() - began)
            return result

        return call

    if hasattr(mjp, "FitPlan"):
        from jaxmjp.run.buckets import Bucket

        mjp.FitPlan._arrays, Bucket._judged = timed(mjp.FitPlan._arrays), timed(Bucket._judged)
    return seconds


def fit(kind: str, count: int, at_once: int) -> dict[str, float]:
    jax.config.update("jax_enable_x64", True)
    began = time.perf_counter()
    distinct = [KINDS[kind](30 + 37 * seed % 71, seed) for seed in range(min(count, MOST_DISTINCT))]
    problems = [distinct[index % len(distinct)] for index in range(count)]
    simulated, compiled = time.perf_counter(), compile_seconds()
    on_host, processor = timed_on_host(), time.process_time()
    fits = mjp.sample_many(
        problems, key=jax.random.key(0), draws=200, target_ess=200, at_once=at_once, progress=False
    )
    fitted, processor = time.perf_counter(), time.process_time() - processor
    return {
        "simulating s": simulated - began,
        "fitting s": fitted - simulated,
        "of which compile s": compile_seconds() - compiled,
        "host ms each": 1e3 * sum(on_host) / count,
        "host share": sum(on_host) / processor,
        "least ESS": float(fits.summary()["ess"].min(skipna=False)),
        "failed": len(fits.failures),
        "pure fits": sum("pure fit" in posterior.sampler for posterior in fits.values()),
        "with caveats": len(fits.caveats),
        "peak GB": peak_gigabytes(),
        f"{jax.default_backend()} devices": jax.device_count(),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--counts", type=int, nargs="+", default=[100, 1000])
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS))
    parser.add_argument("--at-once", type=int, default=32, help="raise it on a GPU")
    parser.add_argument("--one", type=int, help="fit this many in this process")
    arguments = parser.parse_args()
    if arguments.one:
        print(json.dumps(fit(arguments.kinds[0], arguments.one, arguments.at_once)))
    else:
        for kind, count in itertools.product(arguments.kinds, arguments.counts):
            options = "--kinds", kind, "--one", count, "--at-once", arguments.at_once
            report(f"{count} outbreaks, as {kind}", in_own_process(__file__, *options))
