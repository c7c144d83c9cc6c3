"""Functions of many positions keep their values and dtypes, and share their compiled code."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._density.evaluate_once import evaluate_once
from gmala_jax._density.layout import Layout
from gmala_jax._density.model_values import ModelValues
from gmala_jax._density.over_draws import over_draws

DRAWS = np.random.default_rng(0).normal(size=(3, 200, 2))


def values_of(constrain, dtype=np.float64):
    start = np.zeros(2, dtype)
    return ModelValues.of(gj.Model(jnp.sum, start, constrain), Layout.of(start))


def test_other_data_and_other_numbers_of_draws_compile_nothing(compilations):
    for number, (chains, draws) in enumerate([(3, 200), (1, 1), (2, 129), (3, 0)]):
        shift, some = np.full(2, float(number)), DRAWS[:chains, :draws]
        np.testing.assert_array_equal(over_draws(lambda x, s=shift: x + s, some), some + shift)
        assert number == 0 or not compilations
        compilations.clear()


def test_draws_are_constrained_by_the_program_for_rows(compilations):
    values = values_of(lambda x: {"x": x, "up": x[0] > 0, "n": (9 * x).astype(int), "no": x[:0]})
    values.of_rows(DRAWS[0, :64])
    compilations.clear()
    exact = {
        "x": DRAWS,
        "up": DRAWS[..., 0] > 0,
        "n": (9 * DRAWS).astype(int),
        "no": DRAWS[..., :0],
    }
    for name, leaf in values.of_draws(DRAWS).items():
        np.testing.assert_array_equal(leaf, exact[name], strict=True)
    assert not compilations


@pytest.mark.parametrize("offset", [np.int32(2**24 + 1), np.float64(1e-12)])
def test_values_that_a_float32_cannot_hold_keep_their_digits(offset):
    draws = DRAWS.astype(np.float32)
    found = values_of(lambda x: (x > 0) + offset, np.float32).of_draws(draws)
    np.testing.assert_array_equal(found, (draws > 0) + offset, strict=True)


def test_data_that_are_only_handed_on_are_copied_without_compiling(compilations):
    data = np.arange(5.0)
    found = evaluate_once(lambda x: (data, jnp.asarray(data), 2, jnp.exp(x))[:3], np.zeros(2))
    data[:] = 0
    np.testing.assert_equal(found, (np.arange(5.0), np.arange(5.0), 2))
    assert not compilations
