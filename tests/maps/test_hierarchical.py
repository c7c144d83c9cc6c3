"""Hierarchical maps and their fitters, on points whose gradients come from autodiff."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import contestants
from benchmarks.hierarchical_targets import Crossed, Groups
from gmala_jax._maps.hierarchical.crossed import Scale, expand
from gmala_jax._maps.hierarchical.fit import fit_crossed, fit_independent
from gmala_jax._maps.map import History

NUM_POINTS = 256


def history_of(logdensity_fn, x):
    def evaluate(rows):
        filled = np.resize(rows, (-(-len(rows) // NUM_POINTS), NUM_POINTS, x.shape[1]))
        parts = zip(*map(both, filled), strict=True)
        return rows, *(np.concatenate(part)[: len(rows)] for part in parts)

    both = jax.jit(jax.vmap(jax.value_and_grad(logdensity_fn)))
    return History(x, evaluate(x)[2], x.dtype, False, evaluate, np.random.default_rng(1))


def given_scales(logdensity_fn, h, size):
    """Exact draws of the other coordinates, where those are Gaussian."""

    @jax.jit
    @jax.vmap
    def expansion(x):
        return jax.grad(logdensity_fn)(x)[2:], -jax.hessian(logdensity_fn)(x)[2:, 2:]

    slopes, precisions = map(np.asarray, expansion(np.pad(h, ((0, 0), (0, size - 2)))))
    noise = (
        np.linalg.cholesky(precisions)
        @ np.random.default_rng(2).normal(size=slopes.shape)[..., None]
    )
    return np.hstack([h, np.linalg.solve(precisions, slopes[..., None] + noise)[..., 0]])


@functools.cache
def fitted(name):
    """The map, the history that it is fitted to, and the density."""
    if name == "groups":
        model, fitter, spreads = Groups(30), fit_independent, [0.5, 0.05]
    else:
        model, fitter, spreads = Crossed(), fit_crossed, [0.5, 0.5]
    is_centred = name != "crossed_noncentred"
    logdensity_fn = model.logdensity_fn if is_centred else contestants.load(name).logdensity_fn
    h = np.random.default_rng(0).normal([-1, 0], spreads, (NUM_POINTS, 2))
    history = history_of(logdensity_fn, given_scales(logdensity_fn, h, model.size))
    return fitter(history, None), history, logdensity_fn


each_map = pytest.mark.parametrize("name", ["groups", "crossed", "crossed_noncentred"])


@each_map
def test_the_map_is_a_bijection_with_the_log_volume_that_it_reports(name):
    map, history, _ = fitted(name)

    @jax.jit
    @jax.vmap
    def round_trip(z):
        x, log_volume = map.inverse(z)
        jacobian, _ = jax.jacfwd(map.inverse)(z)
        return map.forward(x), log_volume, jacobian

    z = np.random.default_rng(0).normal(0, 2, (4, history.positions.shape[1]))
    back, log_volumes, jacobians = round_trip(z)
    np.testing.assert_allclose(back, z, atol=1e-6)
    assert np.ptp(log_volumes - np.linalg.slogdet(jacobians)[1]) < 1e-6


@each_map
def test_effects_are_standard_normal_deep_in_a_neck_that_no_point_was_in(name):
    map, history, logdensity_fn = fitted(name)
    h = np.tile([-6.0, 0.0], (NUM_POINTS, 1))
    deep = history_of(logdensity_fn, given_scales(logdensity_fn, h, history.positions.shape[1]))
    z, _, score = map.hierarchy.transform_rows(deep.positions, deep.gradients)
    assert np.mean((z + score)[:, 3:] ** 2) < 0.05


def test_the_governors_are_found_and_named():
    names = ["tau", "sigma", "mu", *["effect"] * 30]
    assert "(scales: tau; other governors: mu" in fitted("groups")[0].describe(names)
    assert "effect" not in fitted("groups")[0].describe(names)
    for name, growth in ("crossed", 0), ("crossed_noncentred", 1):
        hierarchy = fitted(name)[0].hierarchy
        scales = hierarchy.governors.argmax(axis=1)
        members = Crossed().factor[:, None] == scales
        assert sorted(scales) == [0, 1]
        np.testing.assert_allclose(hierarchy.growths[3:] / hierarchy.unit[scales], growth * members)


@pytest.mark.parametrize("fitter", [fit_independent, fit_crossed])
def test_a_gaussian_or_chains_that_stood_still_give_no_map(fitter):
    x = np.random.default_rng(0).normal(size=(NUM_POINTS, 6))
    history = history_of(lambda x: -x @ x / 2, x)
    assert fitter(history, None) is None
    assert fitter(history._replace(positions=0 * x, gradients=0 * x), None) is None


def test_groups_with_much_data_are_standardised_in_the_neck_beside_groups_with_none():
    def logdensity_fn(x):
        prior = -x[:2] @ x[:2] / 2 - jnp.sum(x[2:] ** 2 * jnp.exp(-2 * x[0]) / 2 + x[0])
        return prior - 150 * jnp.sum((x[-3:] - 1) ** 2)

    h = np.random.default_rng(0).normal(0, 0.5, (NUM_POINTS, 2))
    map = fit_crossed(history_of(logdensity_fn, given_scales(logdensity_fn, h, 11)), None)
    deep = history_of(logdensity_fn, given_scales(logdensity_fn, h - 6, 11))
    z = map.hierarchy.forward_rows(deep.positions)
    np.testing.assert_allclose(z[:, 2:].std(axis=0), 1, atol=0.2)


def test_a_float32_factorisation_does_not_fail_however_deep_the_neck():
    hierarchy = jax.tree.map(np.float32, fitted("crossed")[0].hierarchy)
    x = np.zeros((30, len(hierarchy.centre)), np.float32)
    x[:, 0] = -np.arange(30)
    assert np.isfinite(jax.jit(jax.vmap(hierarchy.forward))(x)).all()


def test_a_scale_that_another_governs_is_left_as_it_is():
    _, history, _ = fitted("crossed")
    scales = [Scale(0, -2.0, np.eye(20)[1]), Scale(1, -2.0, np.zeros(20))]
    hierarchy, x = expand(history, scales), history.positions[0]
    np.testing.assert_allclose(hierarchy.inverse(hierarchy.forward(x))[0], x, atol=1e-8)


@pytest.mark.parametrize("fitter", [fit_independent, fit_crossed])
def test_probes_stay_near_a_funnel_that_is_far_from_the_origin(fitter):
    def logdensity_fn(x):
        return -x[:2] @ x[:2] / 2 - jnp.sum((x[2:] - 1e4) ** 2 * jnp.exp(-2 * x[0]) / 2 + x[0])

    h = np.random.default_rng(0).normal(size=(NUM_POINTS, 2))
    history = history_of(logdensity_fn, given_scales(logdensity_fn, h, 11))
    evaluate = mock.Mock(side_effect=history.evaluate)
    assert fitter(history._replace(evaluate=evaluate), None) is not None
    asked = np.vstack([call.args[0] for call in evaluate.call_args_list])
    assert np.max(np.abs(asked - history.positions.mean(0)) / history.positions.std(0)) < 200
