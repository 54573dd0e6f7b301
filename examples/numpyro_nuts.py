"""The Eyam plague inside a NumPyro model of your own, under NUTS. The path is summed out."""

from pathlib import Path

import jax
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS, init_to_value

import jaxmjp as mjp

jax.config.update("jax_enable_x64", True)


def run(warmup=200, draws=1000):
    problem = mjp.load_problem(Path(__file__).with_name("eyam.toml"))
    guess = {"beta": 0.02, "gamma": 3.0}
    likelihood = mjp.prepare_likelihood(problem, guess)

    def model():
        beta = numpyro.sample("beta", dist.LogNormal(-4, 2))
        gamma = numpyro.sample("gamma", dist.LogNormal(1, 2))
        numpyro.deterministic("R0", 254 * beta / gamma)
        numpyro.factor("outbreak", likelihood({"beta": beta, "gamma": gamma}))

    kernel = NUTS(model, step_size=0.05, init_strategy=init_to_value(values=guess))
    mcmc = MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0))
    return mcmc


if __name__ == "__main__":
    run().print_summary(exclude_deterministic=False)
