"""GMALA as one step of a Gibbs sweep, with its direction carried from each density to the next.

The model is precision ~ Gamma(SHAPE, RATE), and x[i] ~ N(0, SCALES[i]² / precision). A sweep draws
the precision exactly given x, then moves x given the precision. So x has a Student's t law, whose
standard deviations are SCALES.
"""

import jax
import jax.numpy as jnp
import numpy as np

import gmala_jax as gj

SHAPE, RATE = 5.0, 4.0
SCALES = np.array([1.0, 0.5])
NUM_CHAINS, NUM_SWEEPS = 2000, 50


def squared_norm(x: jax.Array) -> jax.Array:
    return jnp.sum((x / SCALES) ** 2)


def draw_precision(key: jax.Array, x: jax.Array) -> jax.Array:
    return jax.random.gamma(key, SHAPE + x.size / 2) / (RATE + squared_norm(x) / 2)


def sampler_given(precision: jax.Array | float) -> gj.GMALA:
    return gj.GMALA(lambda x: -precision * squared_norm(x) / 2, 0.3, skew=[[0, 2], [-2, 0]])


def sweep(key: jax.Array, state: gj.State) -> gj.State:
    precision_key, step_key = jax.random.split(key)
    sampler = sampler_given(draw_precision(precision_key, state.position))
    # The density has changed, so `init` computes its value and gradient again. The direction must
    # stay as it was: a chain that restarts at +1 in every sweep is biased.
    state = sampler.init(state.position)._replace(direction=state.direction)
    state, _ = sampler.step(step_key, state)
    return state


def last_position(key: jax.Array) -> jax.Array:
    """Run one chain from the origin."""
    start = sampler_given(1.0).init(jnp.zeros(2))
    keys = jax.random.split(key, NUM_SWEEPS)
    last, _ = jax.lax.scan(lambda state, key: (sweep(key, state), None), start, keys)
    return last.position


if __name__ == "__main__":
    x = jax.jit(jax.vmap(last_position))(jax.random.split(jax.random.key(0), NUM_CHAINS))
    for i, j, exact in (0, 0, SCALES[0] ** 2), (1, 1, SCALES[1] ** 2), (0, 1, 0):
        products = x[:, i] * x[:, j]
        error = products.std() / NUM_CHAINS**0.5
        print(f"E[x[{i}] x[{j}]] = {products.mean():6.3f} ± {error:.3f}, exactly {exact:g}")
