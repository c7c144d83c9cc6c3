"""A place that only warm-up reached is reported if it holds mass, and only then."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

import gmala_jax as gj
from gmala_jax._density.density import Point
from gmala_jax._maps.linear.map import DiagonalMap
from gmala_jax._maps.map import History
from gmala_jax._postchecks.lost_mass import Sample, is_far_above, lost_mass
from gmala_jax._warmup.tuned import Peak

NUM_DRAWS = 4000


def spike_on_a_slab(weight, width):
    def evaluate(x):
        slab = np.log1p(-weight) + stats.norm.logpdf(x).sum(axis=1)
        spike = np.log(weight) + stats.norm.logpdf(x, scale=width).sum(axis=1)
        height = np.logaddexp(slab, spike)
        precision = np.exp(slab - height) + np.exp(spike - height) / width**2
        return Point(x, height, -precision[:, None] * x)

    return evaluate


def funnel(x):
    v, effects = x[:, :1], x[:, 1:]
    squares, count = np.sum(effects**2, axis=1, keepdims=True), effects.shape[1]
    height = -(v**2) / 18 - squares * np.exp(-v) / 2 - count * v / 2
    slope = -v / 9 + squares * np.exp(-v) / 2 - count / 2
    return Point(x, height[:, 0], np.hstack([slope, -effects * np.exp(-v)]))


def verdict(evaluate, draws, position, map=None):
    """The warning for a run of these draws, after a warm-up that stood at `position`."""
    heights = evaluate(draws).logdensity
    peak = Peak(float(evaluate(position[None]).logdensity[0]), position)
    assert is_far_above(peak, heights)
    history = History.blank(len(position), draws.dtype, evaluate, np.random.default_rng(1))
    return lost_mass(peak, Sample(draws, heights, map), history)


def normal(dimension):
    return np.random.default_rng(0).standard_normal((NUM_DRAWS, dimension))


@pytest.mark.fires("lost_mass")
@pytest.mark.parametrize(
    ("dimension", "weight", "width"), [(5, 0.5, 0.1), (2, 0.1, 1e-6), (40, 0.3, 0.2)]
)
def test_a_spike_that_the_run_missed_is_weighed(dimension, weight, width):
    warning = verdict(spike_on_a_slab(weight, width), normal(dimension), np.zeros(dimension))
    percentage = int(warning.split("hold ")[1].split("%")[0])
    assert percentage == pytest.approx(100 * weight, rel=0.15)


class Doubling(gj.Map):
    def forward(self, x):
        return x / 2

    def inverse(self, z):
        return 2 * z, jnp.zeros(())  # A constant may be left out.


@pytest.mark.parametrize("map", [Doubling(), DiagonalMap(np.ones(5), np.full(5, 1e3))])
def test_the_weight_is_the_same_through_a_users_map_or_a_fitted_one(map):
    run = spike_on_a_slab(0.5, 0.1), normal(5), np.zeros(5)
    assert verdict(*run, map) == verdict(*run)


def test_a_spike_of_no_mass_a_summit_and_a_neck_are_passed_over():
    assert verdict(spike_on_a_slab(1e-6, 1e-5), normal(5), np.zeros(5)) is None
    assert verdict(spike_on_a_slab(0.5, 1.0), normal(200), np.zeros(200)) is None
    z = normal(10)
    draws = np.hstack([3 * z[:, :1], np.exp(1.5 * z[:, :1]) * z[:, 1:]])
    assert verdict(funnel, draws, np.append(-25.0, np.zeros(9))) is None


@pytest.mark.slow
@pytest.mark.fires("lost_mass")
def test_a_spike_on_a_slab_is_weighed_rightly_or_tempering_is_named():
    def logdensity(x):
        return jnp.logaddexp(norm.logpdf(x, scale=0.1).sum(), norm.logpdf(x).sum())

    for key in range(4):
        result = gj.sample(logdensity, np.zeros(5), key=key, min_ess=1000, learn_map=False)
        squares = np.mean(result.draws**2, axis=2)
        error = np.sqrt(gj.asymptotic_variance(squares) / squares.size)
        is_right = abs(squares.mean() - 0.505) < 4.5 * error
        assert is_right or any("tempering=True" in warning for warning in result.warnings)
