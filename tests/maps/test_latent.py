"""The latent Gaussian map and its fitter, on points whose gradients come from autodiff."""

import dataclasses
import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import sparse

from benchmarks import contestants
from benchmarks.hierarchical_targets import Crossed, Groups
from benchmarks.latent_targets import PRIORS, LocalLevel
from gmala_jax._maps.latent import triangular
from gmala_jax._maps.latent.fit import LatentFitter
from gmala_jax._maps.latent.laplace import Laplace, Node
from gmala_jax._maps.latent.partial_sums import PartialSums
from gmala_jax._maps.latent.probes import together
from gmala_jax._maps.latent.sparsity import find_sparsity
from gmala_jax._maps.map import History, OverBudget
from tests.maps.test_curved import random_map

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
    p = h.shape[1]

    @jax.jit
    @jax.vmap
    def expansion(x):
        return jax.grad(logdensity_fn)(x)[p:], -jax.hessian(logdensity_fn)(x)[p:, p:]

    slopes, precisions = map(np.asarray, expansion(np.pad(h, ((0, 0), (0, size - p)))))
    noise = (
        np.linalg.cholesky(precisions)
        @ np.random.default_rng(2).normal(size=slopes.shape)[..., None]
    )
    return np.hstack([h, np.linalg.solve(precisions, slopes[..., None] + noise)[..., 0]])


def slopes(x):
    """Twelve pairs of centred effects, under two log scales and a correlation, about two means."""
    h, mu, effects = x[:3], x[3:5], x[5:].reshape(2, -1)
    pairs = PRIORS["correlation_prior"].effects_fn(h, (effects - mu[:, None]).ravel())
    data = norm.logpdf(effects, 3 + np.sin(np.arange(24)).reshape(2, -1), 1).sum()
    return pairs.sum() + data - (h[0] ** 2 + mu @ mu / 25) / 2 + jnp.sum(h[1:] - jnp.exp(h[1:]))


def softplus_scale(x):
    return PRIORS["softplus_prior"].logdensity_fn(x)


def zero_sum(x):
    """Centred effects under a log scale, whose sum is held near 0."""
    effects, readings = x[1:], np.sin(np.arange(len(x) - 1))
    prior = norm.logpdf(x[0]) + norm.logpdf(effects, 0, jnp.exp(x[0])).sum()
    return prior + norm.logpdf(effects.sum(), 0, 0.1) + norm.logpdf(readings, effects, 0.5).sum()


def summed_steps(x):
    """A random walk that is written as its standardised steps."""
    levels, readings = jnp.exp(x[0]) * jnp.cumsum(x[1:]), np.sin(np.arange(len(x) - 1) / 9)
    return norm.logpdf(x).sum() + norm.logpdf(readings, levels, 0.3).sum()


# The density, its size, and the mean and spread of the hyperparameters at the first points.
MODELS = {
    "groups": (Groups(30).logdensity_fn, 33, [-1, 0], [0.5, 0.05]),
    "crossed": (Crossed().logdensity_fn, 20, [-1, 0], 0.5),
    "crossed_noncentred": (contestants.load("crossed_noncentred").logdensity_fn, 20, [-1, 0], 0.5),
    "level": (LocalLevel(300).logdensity_fn, 302, [0, 0], 0.05),  # Far from the peak.
    "slopes": (slopes, 29, [0, -1, -1], 0.3),
    "softplus": (softplus_scale, 11, [2], 0.5),
    "zero_sum": (zero_sum, 81, [-0.5], 0.3),
    "summed_steps": (summed_steps, 81, [-2], 0.3),
}


@functools.cache
def fitted(name):
    """The map, the history that it is fitted to, and the density."""
    logdensity_fn, size, mean, spread = MODELS[name]
    h = np.random.default_rng(0).normal(mean, spread, (NUM_POINTS, len(mean)))
    history = history_of(logdensity_fn, given_scales(logdensity_fn, h, size))
    return LatentFitter()(history, None), history, logdensity_fn


def with_curved_marginal(map):
    return dataclasses.replace(map, marginal=jax.tree.map(np.asarray, random_map(2)))


@pytest.mark.parametrize("name", ["groups", "crossed_noncentred", "slopes", "zero_sum"])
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


@pytest.mark.parametrize("name", MODELS)
def test_the_hyperparameters_are_found_whatever_their_link_and_no_mean_is_among_them(name):
    assert fitted(name)[0].governors == list(range(len(MODELS[name][2])))


@pytest.mark.parametrize(
    ("name", "h"),
    [
        ("groups", [-6, 0]),
        ("crossed", [-6, -1.5]),
        ("crossed_noncentred", [-6, -1.5]),
        ("softplus", [-12]),
        ("slopes", [0.5, -6, -1]),
        ("slopes", [0.5, -1, -6]),
        ("slopes", [-0.5, -4, -4]),
    ],
)
def test_effects_are_standard_normal_deep_in_a_neck_that_no_point_was_in(name, h):
    map, history, logdensity_fn = fitted(name)
    x = given_scales(logdensity_fn, np.tile(h, (NUM_POINTS, 1)) * 1.0, len(map.centre))
    z, _, score = map.conditional.transform_rows(x, history.evaluate(x)[2])
    # Trials add a node above 1 + depth², which is 10 at three standard deviations.
    assert np.mean(np.sum((z + score)[:, len(h) :] ** 2, axis=1)) < 10
    assert map.valid_radius > 4


def test_the_peak_is_found_from_points_far_from_it_and_those_are_strays():
    map, history, _ = fitted("level")
    np.testing.assert_allclose(map.centre[:2], LocalLevel(300).exact_means()[:2], atol=0.15)
    assert map.strays(history.positions).all()
    assert not map.strays(map.centre[None]).any()


def test_a_random_walk_has_a_factor_with_two_weights_for_each_step():
    assert len(fitted("level")[0].conditional.limits) == 2 * 300 - 1


@pytest.mark.parametrize("name", ["zero_sum", "summed_steps"])
def test_effects_that_are_tied_by_a_sum_have_a_sparse_factor_and_are_standardised(name):
    map, history, _ = fitted(name)
    assert len(map.conditional.limits) <= 3 * 80
    z, _, score = map.transform_rows(history.positions, history.gradients)
    assert np.median((z + score)[:, 1:] ** 2) < 0.01


def test_partial_sums_start_again_in_each_block_and_leave_other_coordinates_alone():
    sums = PartialSums.of(np.array([1, 2, 4, 5, 6]), ends=np.array([4]))
    x, z = np.arange(1.0, 9), np.array([1.0, 2, 5, 4, 10, 6, 13, 8])
    np.testing.assert_array_equal([sums.forward(x), sums.forward_rows(x[None])[0]], [z, z])
    np.testing.assert_array_equal([sums.inverse(z)[0], sums.inverse_rows(z[None]).x[0]], [x, x])


def test_the_map_is_finite_far_beyond_its_nodes():
    map, _, _ = fitted("slopes")
    z = np.random.default_rng(0).normal(size=(6, 29))
    z[:, :3] = 12 * np.vstack([np.eye(3), -np.eye(3)])
    assert np.isfinite(map.conditional.inverse_rows(z).x).all()


def test_the_map_lowers_for_cuda_with_no_call_to_a_library():
    map, _, _ = fitted("level")
    gradients = jax.jit(jax.vmap(jax.grad(lambda z: jnp.hstack(map.inverse(z)).sum())))
    text = jax.export.export(gradients, platforms=["cuda"])(np.zeros((64, 302))).mlir_module()
    assert "stablehlo.while" in text and "callback" not in text and "lapack" not in text


def test_a_gaussian_or_chains_that_stood_still_give_no_map():
    x = np.random.default_rng(0).normal(size=(NUM_POINTS, 6))
    history = history_of(lambda x: -x @ x / 2, x)
    assert LatentFitter()(history, None) is None
    assert LatentFitter()(history._replace(positions=0 * x, gradients=0 * x), None) is None


@pytest.mark.parametrize("most_probes", [10, 400, 800])
def test_a_fit_that_would_cost_more_than_is_allowed_stops_within_that(most_probes):
    history = fitted("groups")[1]
    evaluate = mock.Mock(side_effect=history.evaluate)
    with pytest.raises(OverBudget):
        LatentFitter()(history._replace(evaluate=evaluate, most_probes=most_probes), None)
    assert sum(len(call.args[0]) for call in evaluate.call_args_list) <= most_probes


def test_a_fit_whose_factors_would_be_too_large_is_not_begun():
    with pytest.raises(OverBudget):
        LatentFitter()(fitted("level")[1]._replace(most_entries=1000), None)


def test_chains_bound_for_another_mode_of_a_hyperparameter_are_not_gathered():
    def logdensity_fn(x):
        prior = jnp.logaddexp(norm.logpdf(x[0], -3, 0.2), norm.logpdf(x[0], 3, 0.2))
        return prior + norm.logpdf(x[1:], 0, jnp.exp(x[0])).sum()

    h = np.random.default_rng(0).normal(np.repeat([-3, 3], NUM_POINTS // 2), 0.2)[:, None]
    history = history_of(logdensity_fn, given_scales(logdensity_fn, h, 12))
    map = LatentFitter()(history, None)
    assert not map.strays(history.positions).any()


def test_chains_in_a_mode_where_newtons_method_fails_are_not_gathered():
    """The effects are Gaussian in one mode, and have a kink at their peak in the other."""

    def logdensity_fn(x):
        h, z = x[0], x[1:] * jnp.exp(-x[0])
        smooth, kinked = norm.logpdf(z).sum(), -jnp.sum(jnp.abs(z) + np.log(2))
        return jnp.logaddexp(smooth - 50 * (h - 1) ** 2, kinked - 50 * (h + 1) ** 2) - 9 * h

    rng = np.random.default_rng(0)
    h = rng.normal(np.repeat([-1, 1], [32, NUM_POINTS - 32]), 0.1)[:, None]  # One chain of eight.
    z = np.where(h > 0, rng.normal(size=(NUM_POINTS, 9)), rng.laplace(size=(NUM_POINTS, 9)))
    history = history_of(logdensity_fn, np.hstack([h, z * np.exp(h)]))
    assert not LatentFitter()(history, None).strays(history.positions).any()


def test_probes_stay_near_a_funnel_that_is_far_from_the_origin():
    def logdensity_fn(x):
        return -x[:2] @ x[:2] / 2 - jnp.sum((x[2:] - 1e4) ** 2 * jnp.exp(-2 * x[0]) / 2 + x[0])

    h = np.random.default_rng(0).normal(size=(NUM_POINTS, 2))
    history = history_of(logdensity_fn, given_scales(logdensity_fn, h, 11))
    evaluate = mock.Mock(side_effect=history.evaluate)
    assert LatentFitter()(history._replace(evaluate=evaluate), None) is not None
    asked = np.vstack([call.args[0] for call in evaluate.call_args_list])
    assert np.max(np.abs(asked - history.positions.mean(0)) / history.positions.std(0)) < 200


def test_laplace_is_exact_on_a_lattice_with_an_intercept_from_few_gradients():
    """The first coordinate stands for a hyperparameter, and the second is the intercept."""
    path = sparse.diags_array([-1.0, 2.1, -1.0], offsets=[-1, 0, 1], shape=(20, 20))
    lattice = sparse.kronsum(path, path).toarray()
    precision = np.block([[401, np.ones(400)], [np.ones((400, 1)), lattice + np.eye(400)]])
    mean = np.random.default_rng(0).normal(size=401)
    x = np.random.default_rng(1).normal(size=(NUM_POINTS, 402))
    history = history_of(lambda x: -(x[1:] - mean) @ precision @ (x[1:] - mean) / 2, x)
    sparsity = find_sparsity(history, np.arange(1, 402), np.ones(402))
    assert (sparsity.latent[-1], sparsity.num_dense) == (1, 1)
    assert sparsity.colours.max() < 12

    laplace, start = Laplace(np.array([0]), sparsity, x.dtype), Node(x[0], -np.inf, np.ones(401))
    (node,) = together(history, [laplace.expand(np.zeros(1), start)])
    np.testing.assert_allclose(node.x[1:], mean, atol=1e-8)
    assert node.height == pytest.approx(-np.linalg.slogdet(precision)[1] / 2)
    order = sparsity.latent - 1
    step = node.newton_step(sparsity.factor, (precision @ mean)[order])
    np.testing.assert_allclose(step, mean[order], atol=1e-8)


@pytest.mark.parametrize(("size", "reach"), [(2, 1), (30, 30), (250, 3), (250, 250)])
def test_each_triangular_solve_is_the_dense_one(size, reach):
    """The entries lie within `reach` of the diagonal, or in the last three columns."""
    rng, (i, j) = np.random.default_rng(0), np.indices((size, size))
    is_near = (j - i <= reach) & (rng.random((size, size)) < 2 / reach)
    rows, columns = np.nonzero((j > i) & (is_near | (j >= size - 3)))
    weights, r, matrix = rng.normal(0, 0.5, len(rows)), rng.normal(size=size), np.eye(size)
    matrix[rows, columns] = -weights
    solve = triangular.Pattern(rows, columns, size).solver(weights[None])
    stages = triangular.stages_of(rows, columns, size)
    y, transpose = jax.vjp(functools.partial(triangular.solve, weights, rows, columns, stages), r)
    for found in y, solve(r[None], False)[0]:
        np.testing.assert_allclose(found, np.linalg.solve(matrix, r), atol=1e-9)
    for found in transpose(r)[0], solve(r[None], True)[0]:
        np.testing.assert_allclose(found, np.linalg.solve(matrix.T, r), atol=1e-9)
