"""GHMALA as the move inside BlackJAX's adaptive tempered SMC. Needs the `blackjax` extra.

The likelihood bends a Gaussian prior into a banana. Quadrature gives the answers to compare with.
"""

from collections.abc import Callable

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling

import gmala_jax as gj

NUM_PARTICLES = 10_000
NUM_MOVES = 20


def logprior(x: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(x, scale=2).sum()


def loglikelihood(x: jax.Array) -> jax.Array:
    return jax.scipy.stats.norm.logpdf(3.0, x[1] + x[0] ** 2 / 2, 0.3)


def ghmala(logdensity_fn: Callable) -> gj.GHMALA:
    return gj.GHMALA(logdensity_fn, step_size=0.02, skew=[[0, 3], [-3, 0]])


def init(position: jax.Array, logdensity_fn: Callable) -> gj.State:
    return ghmala(logdensity_fn).init(position)


def move(key: jax.Array, state: gj.State, logdensity_fn: Callable) -> tuple[gj.State, gj.Info]:
    """All the steps at one temperature.

    BlackJAX gives `init` no key, and particles that all set out in one direction can drift off the
    target. So the state is made again here, with a random direction.
    """
    state, (_, infos) = blackjax.util.run_inference_algorithm(
        key, ghmala(logdensity_fn), NUM_MOVES, initial_position=state.position
    )
    return state, infos


smc = blackjax.adaptive_tempered_smc(
    logprior, loglikelihood, move, init, {}, resampling.systematic, 0.7, num_mcmc_steps=1
)
step = jax.jit(smc.step)


def by_smc(key: jax.Array) -> tuple[float, float]:
    """Return the posterior mean of x[1], and the log evidence."""
    key, prior_key = jax.random.split(key)
    state = smc.init(2 * jax.random.normal(prior_key, (NUM_PARTICLES, 2)))
    state = state._replace(tempering_param=jnp.zeros(()))  # As an array, `step` compiles once.
    log_evidence = 0.0
    while state.tempering_param < 1:
        key, step_key = jax.random.split(key)
        state, info = step(step_key, state)
        log_evidence += float(info.log_likelihood_increment)
    return np.average(state.particles[:, 1], weights=state.weights), log_evidence


def by_quadrature() -> tuple[float, float]:
    axis, spacing = np.linspace(-10, 10, 401, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    density = np.exp(jax.jit(jax.vmap(lambda x: logprior(x) + loglikelihood(x)))(grid))
    return np.average(grid[:, 1], weights=density), np.log(density.sum() * spacing**2)


if __name__ == "__main__":
    for name, answers in ("SMC", by_smc(jax.random.key(0))), ("Quadrature", by_quadrature()):
        print(f"{name:10}  mean of x[1] {answers[0]:.3f}, log evidence {answers[1]:.3f}")
