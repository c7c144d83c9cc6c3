"""BlackJAX's samplers as `External` ones, and one way to measure any sampler."""

import time
from collections.abc import Callable
from types import SimpleNamespace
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


def measure(sampler: gj.Sampler, positions: Any, observable: Any, num_steps: int) -> Cost:
    """Time a whole call of `run` by the clock, once a first call has compiled it."""
    gj.run(sampler, positions, key=0, num_steps=1, observable=observable, progress=False)
    began = time.perf_counter()
    result = gj.run(
        sampler, positions, key=1, num_steps=num_steps, observable=observable, progress=False
    )
    seconds, steps = time.perf_counter() - began, result.num_chains * num_steps
    variance = float(np.max(jax.tree.leaves(result.asymptotic_variance)[0]))
    return Cost(variance, result.num_gradients / steps, seconds / steps)


def mala(logdensity_fn: Function, step_size: float) -> gj.Sampler:
    return gj.External(logdensity_fn, lambda fn: blackjax.mala(fn, step_size))


def nuts(logdensity_fn: Function, positions: Any) -> tuple[gj.Sampler, Any]:
    """NUTS with the median step size and mass matrix of eight window adaptations."""
    adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity_fn)

    def adapt(key: Any, position: Any) -> Any:
        return adaptation.run(key, position, 1000)[0].parameters

    found = jax.vmap(adapt)(jax.random.split(jax.random.key(2), 8), positions[:8])
    parameters = jax.tree.map(lambda a: jnp.median(a, 0), found)
    return gj.External(logdensity_fn, lambda fn: blackjax.nuts(fn, **parameters)), positions


def chees(logdensity_fn: Function, positions: Any, num_steps: int) -> tuple[gj.Sampler, Any]:
    """ChEES-HMC after 1000 steps of its own adaptation across the chains."""
    adaptation = blackjax.chees_adaptation(logdensity_fn, len(positions))
    (states, parameters), _ = adaptation.run(
        jax.random.key(2), positions, 0.1, optax.adam(0.025), max_sampling_steps=num_steps
    )

    def build(fn: Function) -> SimpleNamespace:
        """All chains go on from the same place in its sequence of trajectory lengths."""
        return SimpleNamespace(
            init=lambda x: blackjax.dynamic_hmc.init(x, fn, states.random_generator_arg[0]),
            step=blackjax.dynamic_hmc(fn, **parameters).step,
        )

    return gj.External(logdensity_fn, build), states.position
