"""The sweep of examples/gibbs.py is exact, and would not be if it restarted the direction."""

import jax
import numpy as np
import pytest
from scipy import stats

from examples import gibbs
from tests import laws

pytestmark = pytest.mark.slow


def exact_draws(count):
    rng = np.random.default_rng(0)
    precision = rng.gamma(gibbs.SHAPE, 1 / gibbs.RATE, (count, 1))
    return gibbs.SCALES * rng.standard_normal((count, 2)) / np.sqrt(precision)


def to_uniforms(x):
    """A standard Student's t has a uniform angle, and half its squared radius has an F law."""
    a, b = (x / gibbs.SCALES * np.sqrt(gibbs.SHAPE / gibbs.RATE)).T
    angle = np.arctan2(b, a) % np.pi  # Opposite points are alike, so half a turn is enough.
    return np.column_stack([angle / np.pi, stats.f.cdf((a**2 + b**2) / 2, 2, 2 * gibbs.SHAPE)])


STARTS = exact_draws(10_000)
SAMPLER = gibbs.sampler_given(1.0)  # Only for `init`: a sweep makes its own.


def states_after(sweep):
    def step(key, state):
        return sweep(key, state), None

    return laws.advance(SAMPLER, STARTS, laws.NUM_STEPS, step)[0]


def assert_exact(state):
    assert np.mean(state.position != STARTS) > 0.9  # Chains that stood still would pass too.
    assert laws.discrepancy(to_uniforms(state.position), state.direction) < 1


def test_a_sweep_that_carries_the_direction_is_exact():
    assert_exact(states_after(gibbs.sweep))


def test_a_sweep_that_draws_the_direction_again_is_exact():
    def sweep(key, state):
        init_key, key = jax.random.split(key)
        return gibbs.sweep(key, SAMPLER.init(state.position, init_key))

    assert_exact(states_after(sweep))


def test_a_sweep_that_restarts_the_direction_biases_the_position():
    state = states_after(lambda key, state: gibbs.sweep(key, SAMPLER.init(state.position)))
    assert laws.discrepancy(to_uniforms(state.position)) > 1
