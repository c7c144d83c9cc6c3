"""Laws with exact draws, and the test that a kernel leaves one of them invariant.

A law maps its draws to independent uniforms. Products of Legendre polynomials in those, with and
without the direction, are bounded and have mean 0 and variance 1, so each gives a z-score.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

FALSE_ALARM_RATE = 1e-4  # Of one test, over all of its z-scores.
NUM_CHAINS = 60_000
NUM_STEPS = 10

slow = functools.partial(pytest.param, marks=pytest.mark.slow)


class Law(NamedTuple):
    logdensity_fn: Callable
    draw: Callable  # From a generator and a count to (count, d) draws.
    to_uniforms: Callable


def _bend(x):
    """What the earlier coordinates add to each coordinate of the banana."""
    shift = 0.4 * x[..., :1] ** 2 + 0.5 * x[..., :-1]
    return jnp.concatenate([jnp.zeros_like(x[..., :1]), shift], axis=-1)


def straighten(x):
    """Map the banana to N(0, I). The Jacobian determinant is 1."""
    return x - _bend(x)


def curve(z):
    """Undo `straighten`. Each pass settles one more coordinate."""
    x = z
    for _ in range(z.shape[-1] - 1):
        x = z + _bend(x)
    return x


def banana_logdensity(x):
    return -jnp.sum(straighten(x) ** 2) / 2


def banana(d):
    """A curved ridge that is not separable across any split of its coordinates."""
    return Law(
        banana_logdensity,
        lambda rng, count: np.asarray(jax.jit(curve)(rng.standard_normal((count, d)))),
        lambda x: special.ndtr(np.asarray(jax.jit(straighten)(x))),
    )


def two_bananas(d):
    """Independent bananas on the even and on the odd coordinates."""
    even, odd = banana((d + 1) // 2), banana(d // 2)

    def draw(rng, count):
        x = np.empty((count, d))
        x[:, ::2], x[:, 1::2] = even.draw(rng, count), odd.draw(rng, count)
        return x

    return Law(
        lambda x: banana_logdensity(x[::2]) + banana_logdensity(x[1::2]),
        draw,
        lambda x: np.hstack([even.to_uniforms(x[:, ::2]), odd.to_uniforms(x[:, 1::2])]),
    )


def gammas(d):
    """Independent Gamma(2) coordinates, whose log density is NaN outside the support."""
    return Law(
        lambda x: jnp.sum(jnp.log(x) - x),
        lambda rng, count: rng.gamma(2, size=(count, d)),
        stats.gamma(2).cdf,
    )


def dense_skew(d, strength=1.0):
    """A skew-symmetric matrix of that norm, which couples every pair of coordinates."""
    upper = np.triu(np.random.default_rng(0).uniform(0.5, 1, (d, d)), 1)
    return strength * (upper - upper.T) / np.linalg.norm(upper - upper.T, 2)


def swirl(x):
    """A field that is no skew gradient and has a divergence."""
    return jnp.sin(2 * x) + jnp.tanh(jnp.roll(x, 1))


def advance(sampler, positions, num_steps, step=None):
    """Return each chain's last state, and the info of every step."""
    step = step or sampler.step

    def chain(position, direction, keys):
        start = sampler.init(position)._replace(direction=direction)
        return jax.lax.scan(lambda state, key: step(key, state), start, keys)

    # Keys and directions come from NumPy, since each use of JAX's generator is slow to compile.
    rng, count = np.random.default_rng(1), len(positions)
    directions = rng.choice([-1, 1], count).astype(positions.dtype)
    keys = rng.integers(2**32, size=(count, num_steps, 2), dtype=np.uint32)
    return jax.tree.map(np.asarray, jax.jit(jax.vmap(chain))(positions, directions, keys))


def evolve(sampler, law, dtype=np.float64, num_chains=NUM_CHAINS, step=None):
    """`advance` from exact draws."""
    positions = law.draw(np.random.default_rng(0), num_chains).astype(dtype)
    return advance(sampler, positions, NUM_STEPS, step)


def z_limit(num_scores):
    """The |z| that one of so many scores exceeds with at most the false-alarm rate (Bonferroni)."""
    return stats.norm.isf(FALSE_ALARM_RATE / (2 * num_scores))


def discrepancy(uniforms, signs=None):
    """The largest |z| over its limit: below 1 if the columns and signs are independent and fair."""
    centred = 2 * np.asarray(uniforms, float).T - 1
    legendre = [np.sqrt(2 * n + 1) * special.eval_legendre(n, centred) for n in range(1, 5)]
    features = [row for degree in legendre for row in degree]
    for i, j in itertools.combinations(range(len(centred)), 2):
        features += [p[i] * q[j] for p, q in itertools.product(legendre[:2], repeat=2)]
    means = [feature.mean() for feature in features]
    if signs is not None:
        signs = np.asarray(signs, float)
        means += [signs.mean(), *((signs * feature).mean() for feature in features)]
    return np.abs(means).max() * np.sqrt(len(uniforms)) / z_limit(len(means))


def joint_discrepancy(law, state):
    """`discrepancy` of position and direction from the law times a fair sign."""
    return discrepancy(law.to_uniforms(state.position.astype(float)), state.direction)
