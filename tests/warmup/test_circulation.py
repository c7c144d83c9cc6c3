"""Where warm-up chooses the circulation: along a thin ring, and for an observable."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gmala_jax as gj
from gmala_jax._maps.linear.ring import find_ring
from gmala_jax._warmup import search
from gmala_jax._warmup.schedule import suits_rotation

SHEAR, CENTRE, WIDTH = np.array([[2.0, 1.0], [0.0, 0.5]]), np.array([1.0, -0.5]), 0.01


def ellipse(x):
    """A thin ring, sheared and moved, beside Gaussians that are exactly round."""
    radius = jnp.linalg.norm(SHEAR @ (x[:2] - CENTRE))
    return -(((radius - 1) / WIDTH) ** 2 + x[2:] @ x[2:]) / 2


def ring_among(logdensity, x):
    return find_ring(x, np.asarray(jax.vmap(jax.grad(logdensity))(x)), x.dtype)


def test_an_arc_is_enough_to_find_the_whole_ring():
    rng = np.random.default_rng(0)
    angles, radii = rng.uniform(0, 2, 200), rng.normal(1, WIDTH, 200)
    plane = np.linalg.solve(SHEAR, radii * [np.cos(angles), np.sin(angles)]).T + CENTRE
    ring = ring_among(ellipse, np.hstack([plane, rng.normal(size=(200, 2))]))
    assert suits_rotation(ring)
    np.testing.assert_allclose(ring.map.centre[:2], CENTRE, atol=WIDTH / 10)


def test_a_gaussian_a_banana_and_a_sphere_are_no_rings():
    z = np.random.default_rng(0).normal(size=(300, 3))
    shell = z / np.linalg.norm(z, axis=1, keepdims=True) * (1 + WIDTH * z[::-1, :1])
    for logdensity, x in [
        (lambda x: -x @ x / 2, z),
        (
            lambda x: -(x[0] ** 2 + ((x[1] - x[0] ** 2) / WIDTH) ** 2) / 2,
            np.column_stack([z[:, 0], z[:, 0] ** 2 + WIDTH * z[:, 1]]),
        ),
        (lambda x: -(((jnp.linalg.norm(x) - 1) / WIDTH) ** 2) / 2, shell),
    ]:
        ring = ring_among(logdensity, x)
        assert ring is None or not suits_rotation(ring)
    assert ring_among(ellipse, np.ones((50, 2))) is None


@pytest.mark.parametrize("key", range(3))
def test_the_call_with_no_option_goes_round_a_ring_in_a_field(key):
    def tilted(x):
        return ellipse(x) + 0.5 * SHEAR[0] @ x

    result = gj.sample(tilted, np.ones(2), key=key)
    # The radius has the mean 1 + 2·WIDTH², which the error bars cannot tell from 1.
    exact = CENTRE + np.linalg.solve(SHEAR, [special.iv(1, 0.5) / special.iv(0, 0.5), 0])
    np.testing.assert_array_less(np.abs(result.mean - exact), 4.5 * result.standard_error)
    assert result.settings["integrator"] == "Rotation" and not result.warnings
    assert result.num_gradients + result.num_warmup_gradients < 100_000


@pytest.mark.parametrize("key", range(4))
def test_chains_that_start_on_a_crest_do_not_take_its_narrowness_for_a_jump(key):
    def sphere(x):
        return -(((jnp.linalg.norm(x) - 1) / 0.02) ** 2) / 2

    sampler, _ = gj.tune(sphere, np.ones(3), key=key, learn_map=False)
    assert isinstance(sampler, gj.HMC)


def test_the_search_for_an_observable_starts_from_the_skew_that_was_fitted_to_it():
    scales = np.array([0.5, 3.0, 1.0, 2.0])

    def logdensity(x):
        return -jnp.sum((x / scales) ** 2) / 2

    with mock.patch.object(search, "_measure", wraps=search._measure) as measure:
        options = {"observable": lambda x: x[1], "method": "gmala", "precondition": np.ones(4)}
        gj.tune(logdensity, np.zeros(4), **options)
    skew = measure.call_args_list[0].args[1].sampler(logdensity).skew.matrix

    def variance(skew):
        return np.linalg.inv(np.eye(4) + skew)[1, 1]

    assert variance(skew) < variance(np.kron(np.eye(2), [[0, 1], [-1, 0]])) / 5
