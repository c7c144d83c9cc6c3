"""The engine's counter-based noise has the right law, and no dependence along any axis."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from scipy import special, stats

from gmala_jax._engine.noise import draw_noise, threefry
from tests import laws

NUM_STEPS, NUM_CHAINS, DIMENSION, NUM_UNIFORMS = 200, 1000, 3, 3
each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def noise(steps, chains, dtype):
    """Keys that differ in a bit or two are the hardest case for independence."""
    keys = jnp.zeros(len(chains), jnp.uint32), jnp.asarray(chains, jnp.uint32)
    draw = jax.jit(draw_noise, static_argnums=(2, 3, 4))
    drawn = draw(keys, jnp.asarray(steps, jnp.uint32), DIMENSION, NUM_UNIFORMS, dtype)
    return drawn.normal, drawn.uniform


@functools.cache
def uniforms(dtype):
    """All of the noise, mapped to uniforms and shaped (step, coordinate, chain)."""
    normal, uniform = noise(np.arange(NUM_STEPS), np.arange(NUM_CHAINS), dtype)
    assert normal.dtype == uniform.dtype == dtype
    assert (normal.shape[1], uniform.shape[1]) == (DIMENSION, NUM_UNIFORMS)
    return np.concatenate([special.ndtr(np.asarray(normal, float)), uniform], axis=1)


def test_threefry_gives_the_same_words_as_jax():
    words = np.random.default_rng(0).integers(2**32, size=(3, 100), dtype=np.uint32)
    words[:, :2] = 0, 2**32 - 1
    for key in words[0, :6].reshape(3, 2):
        expected = threefry_2x32(tuple(key), words[1:])
        actual = threefry(tuple(jnp.asarray(key)), tuple(jnp.asarray(words[1:])))
        np.testing.assert_array_equal(actual, expected)


@each_dtype
def test_each_coordinate_has_its_law(dtype):
    columns = np.moveaxis(uniforms(dtype), 1, 0).reshape(DIMENSION + NUM_UNIFORMS, -1)
    assert 0 < columns.min() <= columns.max() < 1
    least = min(stats.kstest(column, "uniform", method="asymp").pvalue for column in columns)
    assert least > laws.FALSE_ALARM_RATE / len(columns)


@each_dtype
def test_normals_have_their_tails(dtype):
    normals = uniforms(dtype)[:, :DIMENSION]
    count = int((np.minimum(normals, 1 - normals) < 1e-4).sum())
    assert stats.binomtest(count, normals.size, 2e-4).pvalue > laws.FALSE_ALARM_RATE


@each_dtype
@pytest.mark.parametrize("axis", [0, 2], ids=["steps", "chains"])
def test_coordinates_are_independent_of_each_other_and_of_their_neighbours(dtype, axis):
    values = np.moveaxis(uniforms(dtype), (axis, 1), (1, 2))
    assert laws.discrepancy(values.reshape(-1, 2 * values.shape[2])) < 1


def test_both_dtypes_draw_the_same_numbers_up_to_rounding():
    # The radius √(−2 log u) near u = 1 keeps only half of the digits.
    tolerance = np.finfo(np.float32).eps ** 0.5
    np.testing.assert_allclose(uniforms(np.float32), uniforms(np.float64), atol=tolerance)


def test_noise_does_not_depend_on_how_steps_and_chains_are_grouped():
    whole = noise(np.arange(NUM_STEPS), np.arange(NUM_CHAINS), np.float64)
    part = noise([150, 7], [999, 3, 40], np.float64)
    for all_values, some in zip(whole, part, strict=True):
        np.testing.assert_array_equal(np.asarray(all_values)[[150, 7]][..., [999, 3, 40]], some)
