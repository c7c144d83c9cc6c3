"""Whitening is exact for a Gaussian, from points that need not follow it."""

import jax
import numpy as np
import pytest

from gmala_jax._maps.fisher import fisher_divergence, fisher_whitening
from gmala_jax._maps.linear.fit import LARGEST_DENSE, fit_linear
from gmala_jax._maps.linear.map import LowRankMap
from tests.maps.test_curved import history


def test_any_few_points_whiten_a_gaussian():
    rng = np.random.default_rng(0)
    root, x = rng.normal(size=(5, 5)), rng.uniform(3, 4, (6, 5))
    whitening = fisher_whitening(x, -x @ root @ root.T)
    np.testing.assert_allclose(whitening.T @ whitening, root @ root.T, rtol=1e-6)


def test_refits_reach_scales_beyond_the_bound_of_one_and_then_change_nothing():
    rng, scale, map = np.random.default_rng(0), np.geomspace(1e-4, 1e4, 4), None
    root = scale[:, None] * (np.eye(4) + np.tri(4, k=-1))
    z = rng.normal(size=(200, 4))
    z -= z.mean(axis=0)
    x, g = z @ root.T, -z @ np.linalg.inv(root)
    for _ in range(6):
        map, previous = fit_linear(history(x, g), map), map
    assert fisher_divergence(map, x, g).max() < 1e-8
    np.testing.assert_allclose(map.dual_basis @ previous.basis, np.eye(4), atol=1e-4)


def test_a_wide_target_gets_the_direction_that_stands_out():
    rng, d = np.random.default_rng(0), LARGEST_DENSE + 44
    direction, z = np.full(d, d**-0.5), rng.normal(size=(2000, d))
    x, g = (z + (factor - 1) * np.outer(z @ direction, direction) for factor in (20, 1 / 20))
    map = fit_linear(history(x, -g), fit_linear(history(x, -g), None))
    assert isinstance(map, LowRankMap)
    assert np.std(jax.vmap(map.forward)(x) @ direction) == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("d", [100, LARGEST_DENSE + 44])
def test_few_noisy_points_invent_no_direction(d):
    """The coordinates are independent, so the right map is diagonal."""
    x = np.log(np.random.default_rng(0).gamma(3.0, size=(150, d)))
    map = fit_linear(history(x, 3 - np.exp(x)), None)
    stretches = np.linalg.svdvals(map.score_rows(np.eye(d)))
    assert stretches.max() < 1.6 * stretches.min()


@np.errstate(all="ignore")
def test_points_on_a_line_with_one_gradient_widen_the_map():
    x = np.outer(np.arange(40.0), [1, 2, 3])
    assert fit_linear(history(x, np.ones_like(x)), None).diagonal_scale.min() > 10


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_points_give_no_map(count):
    assert fit_linear(history(np.ones((count, 2)), np.ones((count, 2))), None) is None
