"""The learned map: a bijection whatever its parameters, and a fit that finds curved targets."""

from dataclasses import replace
from functools import cache

import equinox as eqx
import jax
import numpy as np
import pytest

import gmala_jax as gj
from benchmarks import curved_targets
from gmala_jax._maps.curved import ordering
from gmala_jax._maps.curved.fit import fit_curved
from gmala_jax._maps.curved.guesses import Sketch, fit_sketch
from gmala_jax._maps.curved.least_squares import EXACT, exact_if_possible, refine
from gmala_jax._maps.curved.map import MOST_CURVED, NUM_RIDGES, Conditional, LearnedMap
from gmala_jax._maps.curved.regression import Term
from gmala_jax._maps.curved.terms import NUM_KNOTS
from gmala_jax._maps.fisher import fisher_divergence
from gmala_jax._maps.linear.fit import fit_linear
from gmala_jax._maps.map import History
from gmala_jax._maps.tail_check import check_tails

NUM_CHAINS = 256
NEAR_EXACT = 1e-2  # A divergence at which some 95% of the longest moves are accepted.


@cache
def load(name):
    """A target, and its log densities and gradients at many positions."""
    target = curved_targets.load(name)
    return target, jax.jit(jax.vmap(jax.value_and_grad(target.logdensity_fn)))


def draws(name, seed=0, count=1024):
    target, evaluate = load(name)
    x = target.draw(np.random.default_rng(seed), count)
    return x, np.asarray(evaluate(x)[1])


def history(x, g, seed=0, evaluate=None):
    rng = np.random.default_rng(seed)
    return History(x, g, x.dtype, False, lambda x: gj.Point(x, *evaluate(x.astype(g.dtype))), rng)


def fit_map(x, g, previous=None, seed=0):
    return fit_curved(history(x, g, seed), previous)


def divergence(map, x, g):
    return fisher_divergence(map, x, g).mean()


def identity_map(dimension, dtype=float):
    curved, rows = min(dimension, MOST_CURVED), 1 + 2 * NUM_RIDGES
    shapes = (rows, curved), (rows,), (4, NUM_RIDGES), (2, NUM_RIDGES, NUM_KNOTS), (), (2,)
    conditionals = Conditional(*(np.zeros((curved, *shape)) for shape in shapes))
    eye = np.eye(dimension)
    map = LearnedMap(np.zeros(dimension), eye, eye, 0, conditionals, np.zeros((2, curved)))
    return jax.tree.map(lambda a: np.asarray(a, dtype), map)


def random_map(dimension):
    """A map in which every term is present."""
    rng = np.random.default_rng(0)
    identity = identity_map(dimension, float)
    map = jax.tree.map(lambda a: a + rng.normal(0, 0.1, a.shape), jax.device_get(identity))
    curved = map.tails.shape[1]
    conditionals = replace(
        map.conditionals,
        weights=map.conditionals.weights * np.tri(curved, k=-1)[:, None],
        bounds=np.tile([-1.0, 1.0], (curved, 1)),
    )
    inverse, log_volume = np.linalg.inv(map.basis), np.linalg.slogdet(map.basis)[1]
    return replace(map, conditionals=conditionals, dual_basis=inverse, log_volume=log_volume)


@jax.jit
def round_trip(map, z):
    return jax.vmap(lambda z: map.forward(map.inverse(z)[0]))(z)


def shapes(map):
    return [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(map)]


@pytest.mark.parametrize("dimension", [1, 3, MOST_CURVED + 2])
def test_forward_undoes_inverse(dimension):
    z = np.random.default_rng(1).standard_normal((64, dimension))
    np.testing.assert_allclose(round_trip(random_map(dimension), z), z, atol=1e-8)


def test_log_volume_is_that_of_the_jacobian_even_far_out():
    z = np.random.default_rng(1).standard_normal((64, 3)) * np.geomspace(1, 100, 64)[:, None]
    differentiate = jax.vmap(jax.jacfwd(LearnedMap.inverse, 1, has_aux=True), (None, 0))
    jacobians, log_volumes = jax.jit(differentiate)(random_map(3), z)
    np.testing.assert_allclose(log_volumes, np.linalg.slogdet(jacobians)[1], atol=1e-6)


def test_the_identity_moves_nothing():
    z = np.array([-30.0, 0.5, 2.0])
    x, log_volume = jax.jit(LearnedMap.inverse)(identity_map(3, float), z)
    np.testing.assert_allclose(np.append(x, log_volume), np.append(z, 0), atol=1e-12)


def test_the_fisher_divergence_is_per_coordinate():
    x = np.random.default_rng(0).standard_normal((300, 2))
    identity = identity_map(2, float)
    assert divergence(identity, x, -3 * x) == pytest.approx(4 * np.mean(x**2))
    assert divergence(identity, x, x * np.nan) == np.inf


@pytest.mark.parametrize("name", ["banana_2", "wavy_ridge", "bananas_8", "funnel"])
def test_a_fit_holds_on_fresh_draws(name):
    x, g = draws(name)
    map = fit_map(x, g)
    assert shapes(map) == shapes(identity_map(x.shape[1], float))
    x, g = draws(name, seed=1)
    is_seen = np.abs(x[:, 0]) < 2.5 * x[:, 0].std()  # The tails are the tail check's job.
    assert divergence(map, x[is_seen], g[is_seen]) < NEAR_EXACT


def test_a_short_arc_reveals_the_whole_banana():
    x, g = draws("banana_2")
    is_near = np.linalg.norm(x, axis=1) < 6
    assert divergence(fit_map(x[is_near], g[is_near]), x, g) < NEAR_EXACT


def heavy_tailed(seed, dimension=6, freedom=10):
    """Points of a multivariate t, which is not Gaussian and has no triangular structure."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(1024, dimension)) / np.sqrt(rng.chisquare(freedom, (1024, 1)) / freedom)
    return x, -(freedom + dimension) * x / (freedom + np.sum(x * x, axis=1, keepdims=True))


def last_rosenbrock_coordinate(seed, kind):
    """x₄ given the others, from a rough guess at x₃, whose square it follows."""
    x, g = draws("rosenbrock", seed)
    cloud = ordering.Cloud(x - x.mean(0), g, np.eye(5)).transformed(np.diag(1 / x.std(0)))
    cloud = ordering.whiten(cloud)
    split, _ = ordering._split(cloud, ordering._unit(cloud.rows[:, 4]))
    return refine(fit_sketch(split, Sketch([Term(kind, 0)], [x[:, 3] + x[:, 0] / 100 - 1])))


def test_a_fit_that_stops_just_short_on_a_thin_ridge_is_made_exact():
    fits = [last_rosenbrock_coordinate(seed, "square") for seed in range(8)]
    stalled = [fit for fit in fits if EXACT < fit.loss < 5e-4]
    assert stalled
    assert all(exact_if_possible(fit).loss < EXACT for fit in stalled)


def test_a_fit_of_the_wrong_form_is_left_as_it_is():
    fit = last_rosenbrock_coordinate(0, "slope")
    assert exact_if_possible(fit) is fit


def test_a_search_that_finds_no_structure_ends_in_whitening():
    map, fresh = fit_map(*heavy_tailed(0)), heavy_tailed(1)
    assert not map.kinds
    whitening = fit_linear(history(*heavy_tailed(0)), None)
    assert divergence(map, *fresh) < 1.1 * divergence(whitening, *fresh)


def test_a_banana_is_found_among_coordinates_that_have_no_structure():
    def points(seed):
        return map(np.hstack, zip(draws("banana_2", seed), heavy_tailed(seed + 2), strict=True))

    assert divergence(fit_map(*points(0)), *points(1)) < 0.2


def test_the_same_seed_gives_the_same_map():
    x, g = draws("wavy_ridge", count=2048)
    assert eqx.tree_equal(fit_map(x, g, seed=3), fit_map(x, g, seed=3))


def test_the_previous_map_stays_when_new_points_support_no_better():
    x, g = draws("banana_2")
    previous = fit_map(x, g)
    assert eqx.tree_equal(fit_map(x[:8], g[:8], previous=previous), previous)


def test_a_few_broken_rows_do_not_spoil_the_fit():
    x, g = draws("banana_2")
    broken_x, broken_g = x.copy(), g.copy()
    broken_x[0], broken_x[1], broken_g[2], broken_g[3] = np.nan, 1e30, np.inf, 1e30
    assert divergence(fit_map(broken_x, broken_g), x, g) < NEAR_EXACT


DEGENERATE = {
    "no rows": lambda x, g: (x[:0], g[:0]),
    "one row": lambda x, g: (x[:1], g[:1]),
    "one point": lambda x, g: (0 * x, 0 * g + 1),
    "a line": lambda x, g: (x[:, [0, 0]], g),
    "flat": lambda x, g: (x, 0 * g),
    "not finite": lambda x, g: (x, g * np.nan),
    "noise": lambda x, g: (x, g[::-1]),
    "convex": lambda x, g: (x, x),
    "huge": lambda x, g: (x * 1e200, g / 1e200),
}


@pytest.mark.parametrize("spoil", DEGENERATE.values(), ids=DEGENERATE)
@pytest.mark.parametrize("previous", [None, identity_map], ids=["first", "later"])
def test_any_points_give_a_usable_map_or_none(spoil, previous):
    map = fit_map(*spoil(*draws("banana_2")), previous=previous and previous(2, float))
    assert (map is None and previous is None) or shapes(map) == shapes(identity_map(2, float))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(map))


def test_probes_follow_a_thin_ridge_beyond_the_draws():
    x, g = draws("wavy_ridge")
    far, gradients, *_ = check_tails(fit_map(x, g), history(x, g, 0, load("wavy_ridge")[1]), 1024)
    beyond = far[np.abs(far[:, 0]) > np.abs(x[:, 0]).max() + 1]
    assert len(beyond) > 20
    assert np.abs(beyond[:, 1] - np.sin(1.5 * beyond[:, 0])).max() < 0.5  # Five widths.
    np.testing.assert_allclose(gradients, load("wavy_ridge")[1](far)[1])


def test_float32_stays_float32_under_strict_promotion():
    target, evaluate = load("banana_2")
    x, g = (a.astype(np.float32) for a in draws("banana_2"))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        map = fit_map(x, g)
        assert shapes(map) == shapes(identity_map(2, np.float32))
        assert divergence(map, x, g) < NEAR_EXACT
        assert [a.dtype for a in check_tails(map, history(x, g, 0, evaluate), 256)[:2]] == [
            np.float32
        ] * 2
        sampler = gj.MALA(target.logdensity_fn, 0.5, preconditioner=map)
        state, _ = jax.eval_shape(lambda x: sampler.step(jax.random.key(0), sampler.init(x)), x[0])
    assert state.position.dtype == np.float32


@eqx.filter_jit
def advance(sampler, positions, key):
    """Twenty steps of every chain."""

    def chain(position, keys):
        start = sampler.init(position, keys[0])
        return jax.lax.scan(lambda state, key: sampler.step(key, state), start, keys[1:])

    return jax.vmap(chain)(positions, jax.random.split(key, (len(positions), 21)))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wavy_ridge", "funnel"])
def test_rounds_from_zeros_end_in_the_right_law(name):
    target, evaluate = load(name)
    dimension, keys = len(target.mean), iter(jax.random.split(jax.random.key(0), 100))
    map, h = identity_map(dimension, float), 0.01
    x = np.zeros((NUM_CHAINS, dimension))

    def snapshot(x, h):
        skew, options = gj.PlaneRotations(dimension, 0.7), {"preconditioner": map, "jitter": 0.2}
        sampler = gj.GMALA(target.logdensity_fn, h, skew, gj.Exponential(), **options)
        state, info = advance(sampler, x, next(keys))
        return np.asarray(state.position), np.asarray(state.logdensity_grad), info.acceptance_rate

    for seed in range(6):
        pool = []
        for _ in range(4):
            x, g, acceptance = snapshot(x, h)
            h = min(1.0, h * np.exp(3 * (float(acceptance.mean()) - 0.7)))
            pool.append((x, g))
        pool += [check_tails(map, history(x, g, seed, evaluate), NUM_CHAINS)[:2]] if seed else []
        map = fit_map(*(np.vstack(part) for part in zip(*pool, strict=True)), previous=map)

    roots = []
    for _ in range(40):
        x, _, acceptance = snapshot(x, 1.0)
        roots.append(x[:, 0])
    assert acceptance.mean() > 0.85
    means = np.mean([roots, np.square(roots)], axis=1)
    errors = means.mean(1) - [0, target.variance[0]]
    assert np.all(np.abs(errors) < 4 * means.std(1) / np.sqrt(NUM_CHAINS))
