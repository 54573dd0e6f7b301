"""A small neural network learns a death rate from yearly counts, through the likelihood."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxmjp as mjp

jax.config.update("jax_enable_x64", True)
COLONIES, YEARS, CAPACITY = 12, 20, 30


def true_death_rate(t, state, parameters):
    """Each individual is safest in a colony of middling size."""
    return state["X"] * (0.25 + 0.01 * (state["X"] - 10) ** 2)


class NeuralDeathRate(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, t, state, parameters):
        return state["X"] * jax.nn.softplus(self.network(state["X"] / 5 - 2))


def colony(death_rate):
    reactions = [mjp.Reaction("arrival", {}, {"X": 1}, "4"), mjp.Reaction("death", {"X": 1}, {}, death_rate)]
    return mjp.Model(reactions, capacity={"X": CAPACITY})


def census(model, counts):
    years, labels = np.meshgrid(np.arange(1, YEARS + 1), np.arange(COLONIES))
    data = mjp.StateObservations(years.ravel(), {"X": counts}, group=labels.ravel())
    return mjp.Problem(model, initial={"X": 2}, parameters={}, observations=data)


def run(steps=300):
    """The trained model, and the log-likelihoods of the untrained, the trained and the true one."""
    template = census(colony(true_death_rate), np.zeros(COLONIES * YEARS))
    simulated, _ = mjp.simulate_data(template, {}, key=jax.random.key(0))
    model = colony(NeuralDeathRate(eqx.nn.MLP("scalar", "scalar", 8, 1, jnp.tanh, key=jax.random.key(1))))
    likelihood = mjp.prepare_likelihood(census(model, simulated.observations[0].values["X"]), {})
    optimiser = optax.adam(0.05)

    @eqx.filter_jit
    def train(model, memory):
        gradient = eqx.filter_grad(lambda model: -likelihood({}, model))(model)
        updates, memory = optimiser.update(gradient, memory)
        return eqx.apply_updates(model, updates), memory

    before, memory = likelihood({}), optimiser.init(eqx.filter(model, eqx.is_inexact_array))
    for _ in range(steps):
        model, memory = train(model, memory)
    return model, (before, likelihood({}, model), mjp.log_likelihood(simulated, {}))


if __name__ == "__main__":
    model, scores = run()
    print("log-likelihood: untrained {:.1f}, trained {:.1f}, true {:.1f}".format(*scores))
    for count in (4, 7, 10, 13, 16):
        learnt, true = (rate(0, {"X": count}, {}) for rate in (model.reactions[1].rate, true_death_rate))
        print(f"death rate at {count}: learnt {learnt:.2f}, true {true:.2f}")
