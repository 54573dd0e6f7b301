"""What the examples that recover known rates have in common."""

import sys
import time

import jax

import jaxmjp as mjp


def recover(design: mjp.Problem, truth: dict[str, float], seed: int) -> mjp.Posterior:
    """Simulate the design's data under `truth`, fit them with the default sampler, and print both."""
    problem, path = mjp.simulate_data(design, truth, key=jax.random.key(seed))
    began = time.perf_counter()
    posterior = mjp.sample(
        problem, key=jax.random.key(0), draws=500, target_ess=400, progress=sys.stderr.isatty()
    )
    print(f"{int(path.count)} events; {posterior.sampler}")
    print(posterior.summary().assign(truth=truth).to_string(float_format="{:.4g}".format))
    print(f"{time.perf_counter() - began:.0f} s")
    return posterior
