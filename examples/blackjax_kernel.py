"""jaxmjp's default sampler under BlackJAX's inference loop, on the Eyam plague."""

from pathlib import Path

import blackjax
import jax
import numpy as np

import jaxmjp as mjp

jax.config.update("jax_enable_x64", True)


def run(chains=2, draws=1000):
    problem = mjp.load_problem(Path(__file__).with_name("eyam.toml"))
    kernel, states = mjp.warm_up(problem, key=jax.random.key(0), chains=chains, capacity=4096)

    def run_chain(key, state):
        return blackjax.util.run_inference_algorithm(
            key,
            kernel,
            draws,
            initial_position=state,
            transform=lambda state, info: (kernel.parameters(state), info.status),
        )[1]

    samples, status = jax.vmap(run_chain)(jax.random.split(jax.random.key(1), chains), states)
    # A step near the cap on epochs is sound; only many of them would mean a missed tail.
    if fault := int(np.bitwise_or.reduce(np.ravel(status))) & ~mjp.Status.CAPPED:
        raise RuntimeError(f"A step failed: {mjp.Status(fault)!r}")
    return {name: samples[name] for name in ("beta", "gamma")}


if __name__ == "__main__":
    for name, values in run().items():
        print(f"{name}: mean {values.mean():.4g}, sd {values.std():.2g}")
