"""BlackJAX's samplers under `vmap`, `scan` and `jit`, and one way to measure any sampler."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import optax

import gmala_jax as gj

Function = Callable[[Any], Any]


class Cost(NamedTuple):
    """The asymptotic variance per step, and what one step of one chain takes."""

    variance: float
    gradients: float
    seconds: float


def measure_ours(sampler: gj.Sampler, positions: Any, observable: Any, num_steps: int) -> Cost:
    """Time a whole call of `run` by the clock, once a first call has compiled it."""
    gj.run(sampler, positions, key=0, num_steps=1, observable=observable, progress=False)
    began = time.perf_counter()
    result = gj.run(
        sampler, positions, key=1, num_steps=num_steps, observable=observable, progress=False
    )
    seconds, steps = time.perf_counter() - began, result.num_chains * num_steps
    variance = float(np.max(jax.tree.leaves(result.asymptotic_variance)[0]))
    return Cost(variance, result.num_gradients / steps, seconds / steps)


def measure(algorithm: Any, states: Any, observable: Function, num_steps: int) -> Cost:
    """The same for a BlackJAX algorithm. It keeps one running sum a chain, and no draws."""
    num_chains = len(jax.tree.leaves(states)[0])

    def step(carry: Any, key: Any) -> Any:
        states, sums, gradients = carry
        states, info = jax.vmap(algorithm.step)(jax.random.split(key, num_chains), states)
        sums = jax.tree.map(jnp.add, sums, jax.vmap(observable)(states.position))
        # Under `vmap` every chain goes on evaluating until the longest trajectory is done.
        return (states, sums, gradients + jnp.max(getattr(info, "num_integration_steps", 1))), None

    def chains(key: Any, states: Any) -> Any:
        sums = jax.tree.map(jnp.zeros_like, jax.vmap(observable)(states.position))
        return jax.lax.scan(step, (states, sums, 0.0), jax.random.split(key, num_steps))[0][1:]

    key = jax.random.key(1)
    compiled = jax.jit(chains).lower(key, states).compile()
    began = time.perf_counter()
    sums, gradients = jax.block_until_ready(compiled(key, states))
    seconds = time.perf_counter() - began
    variance = float(np.max(np.var(jax.tree.leaves(sums)[0], axis=0, ddof=1))) / num_steps
    return Cost(variance, float(gradients) / num_steps, seconds / (num_chains * num_steps))


def mala(logdensity_fn: Function, positions: Any, step_size: float) -> tuple[Any, Any]:
    algorithm = blackjax.mala(logdensity_fn, step_size)
    return algorithm, jax.vmap(algorithm.init)(positions)


def nuts(logdensity_fn: Function, positions: Any) -> tuple[Any, Any]:
    """NUTS with the median step size and mass matrix of eight window adaptations."""
    adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity_fn)

    def adapt(key: Any, position: Any) -> Any:
        return adaptation.run(key, position, 1000)[0].parameters

    found = jax.vmap(adapt)(jax.random.split(jax.random.key(2), 8), positions[:8])
    algorithm = blackjax.nuts(logdensity_fn, **jax.tree.map(lambda a: jnp.median(a, 0), found))
    return algorithm, jax.vmap(algorithm.init)(positions)


def chees(logdensity_fn: Function, positions: Any, num_steps: int) -> tuple[Any, Any]:
    """ChEES-HMC after 1000 steps of its own adaptation across the chains."""
    adaptation = blackjax.chees_adaptation(logdensity_fn, len(positions))
    (states, parameters), _ = adaptation.run(
        jax.random.key(2), positions, 0.1, optax.adam(0.025), max_sampling_steps=num_steps
    )
    return blackjax.dynamic_hmc(logdensity_fn, **parameters), states
