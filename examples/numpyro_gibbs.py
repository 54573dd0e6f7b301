"""The Eyam plague by turns: NumPyro's NUTS moves the rates, and jaxmjp's exact kernel moves the path."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, HMCGibbs, init_to_value

import jaxmjp as mjp

jax.config.update("jax_enable_x64", True)


def run(warmup=200, draws=1000):
    problem = mjp.load_problem(Path(__file__).with_name("eyam.toml"))
    kernel, states = mjp.warm_up(problem, key=jax.random.key(0), chains=1, capacity=4096)
    first = jax.tree.map(lambda leaf: leaf[0], states)
    # A NumPyro site holds one array, so the kernel's state and the union of its status codes are packed.
    packed, unpack = ravel_pytree((first, jnp.int32(0)))

    def model():
        priors = {"beta": dist.LogNormal(-4, 2), "gamma": dist.LogNormal(1, 2)}
        rates = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        holder = dist.Delta(packed, event_dim=1, validate_args=False).mask(False)
        state, _ = unpack(numpyro.sample("state", holder))
        path = jax.tree.map(lambda leaf: leaf[0], state.path)  # of the only group
        # The counts are exact, so given the path they say no more. Unknown noise would add its term here.
        numpyro.factor("path", mjp.path_log_density(problem.model, rates, path))

    def update_path(rng_key, gibbs_sites, hmc_sites):
        state, status = unpack(gibbs_sites["state"])
        state, info = kernel.update_path(rng_key, kernel.with_parameters(state, hmc_sites))
        return {"state": ravel_pytree((state, status | info.status))[0]}

    nuts = NUTS(model, init_strategy=init_to_value(values=kernel.parameters(first)))
    mcmc = MCMC(
        HMCGibbs(nuts, update_path, ["state"]), num_warmup=warmup, num_samples=draws, progress_bar=False
    )
    mcmc.run(jax.random.key(1))
    samples = mcmc.get_samples()
    if status := int(unpack(samples.pop("state")[-1])[1]):
        raise RuntimeError(f"A path update failed: {mjp.Status(status)!r}")
    return samples


if __name__ == "__main__":
    numpyro.diagnostics.print_summary(run(), group_by_chain=False)
