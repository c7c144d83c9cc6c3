"""A density of your own, with constrained parameters and no Jacobian to write.

Counts decay from a height towards a background, and are shared out among three channels.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gmala_jax as gj

jax.config.update("jax_enable_x64", True)

times = np.arange(30.0)


def expected_counts(parameters: dict) -> jax.Array:
    total = parameters["height"] * parameters["survival"] ** times + parameters["background"]
    return jnp.outer(total, parameters["shares"])


truth = {"height": 200, "survival": 0.8, "background": 5, "shares": np.array([0.6, 0.3, 0.1])}
counts = np.random.default_rng(0).poisson(expected_counts(truth))


def logdensity(parameters: dict) -> jax.Array:
    """A Poisson likelihood; exponential priors on the two sizes, and flat ones on the rest."""
    rates = expected_counts(parameters)
    logprior = -parameters["height"] / 500 - parameters["background"] / 50
    return logprior + jnp.sum(counts * jnp.log(rates) - rates)


def observable(parameters: dict) -> dict:
    return {**parameters, "half_life": jnp.log(0.5) / jnp.log(parameters["survival"])}


model = gj.constrained(
    logdensity,
    initial_position={"height": 1, "survival": 0.5, "background": 1, "shares": np.ones(3) / 3},
    constraints={
        "height": gj.Positive(),
        "survival": gj.Bounded(0, 1),
        "background": gj.Positive(),
        "shares": gj.Simplex(),
    },
)
result = gj.sample(model, observable=observable)
print(result.summary())
print("The data came from", truth)
