"""Effective draws per second of the default sampler: the worst parameter, one core, after warm-up.

python benchmarks/speed.py                       the paper's three families
python benchmarks/speed.py sir_200 my.toml       some simulated sizes, or problem files
python benchmarks/speed.py sir_200 --samplers auto tube particles    the default's choice against its rivals
"""

import argparse
import itertools

import jax
from datasets import named
from measuring import report, timed_fit, use_one_core

from jaxmjp.cli.commands import SAMPLERS

DEFAULT = [f"{family}_{size}" for family in ("birth_death", "sir") for size in (50, 200, 1000)]
DEFAULT += ["lotka_volterra_20", "lotka_volterra_50"]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("problems", nargs="*", default=DEFAULT)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=["auto"])
    arguments = parser.parse_args()
    use_one_core()
    jax.config.update("jax_enable_x64", True)
    for name, sampler in itertools.product(arguments.problems, arguments.samplers):
        options = {"draws": arguments.draws, "sampler": SAMPLERS[sampler]()}
        report(f"{name}, {sampler}", timed_fit(named(name, arguments.seed), arguments.seed, **options))
