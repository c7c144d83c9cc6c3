"""The Stein operator, the fit and the checks on a density, with no chain."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial import hermite_e
from scipy import stats

from gmala_jax._controls.basis import affordable_groups, stein_terms
from gmala_jax._controls.controls import train
from gmala_jax._controls.obstacles import Obstacle
from gmala_jax._controls.segments import Ends
from gmala_jax._controls.training import Target, Training
from gmala_jax._controls.walls import is_steep
from gmala_jax._density.density import Point


def test_the_terms_are_the_stein_operator_on_every_polynomial_up_to_the_degree():
    def polynomial(degrees, z):
        factors = (hermite_e.herme2poly([0] * n + [1])[::-1] for n in degrees)
        return jnp.prod(jnp.stack([jnp.polyval(c, x) for c, x in zip(factors, z, strict=True)]))

    z, g = np.random.default_rng(0).normal(size=(2, 3))
    every = [n for n in itertools.product(range(5), repeat=3) if 0 < sum(n) <= 4]

    def polynomials(z):
        return jnp.stack([polynomial(degrees, z) for degrees in every])

    slopes, curvatures = jax.jit(
        lambda z: (jax.jacfwd(polynomials)(z), jax.hessian(polynomials)(z))
    )(z)
    exact = np.trace(curvatures, axis1=1, axis2=2) + slopes @ g
    terms = stein_terms(affordable_groups(3, 4, np.inf), z, g)
    np.testing.assert_allclose(np.sort(terms), np.sort(exact), atol=1e-12)


def test_a_large_dimension_keeps_each_coordinates_own_powers_and_skips_the_products():
    assert affordable_groups(1000, 4, 2048) == [(1, 1), (2, 1)]
    assert affordable_groups(100, 4, 1024) == [(1, 1), (2, 1), (3, 1), (4, 1)]
    assert affordable_groups(20, 4, 256) == [(1, 1), (2, 1), (2, 2), (3, 1)]


def trained(logdensity, x, observe=lambda x: x):
    """The controls from rows of exact draws, and the function that gave their gradients."""
    on_rows = jax.jit(jax.vmap(jax.value_and_grad(logdensity)))

    def evaluate(rows):
        return Point(rows, *map(np.asarray, on_rows(rows.astype(x.dtype))))

    rng, target = np.random.default_rng(1), Target(evaluate, observe)
    points = jax.tree.map(lambda a: a.reshape(8, -1, *a.shape[1:]), evaluate(x))
    return train(Training.of(points, target), target, rng)[0], evaluate


def gaussian(x):
    return -x @ x / 2


NORMALS = np.random.default_rng(0).normal(size=(1024, 3))


@pytest.mark.parametrize(
    ("logdensity", "obstacle"),
    [
        (lambda x: jnp.where(x[1] < 5, gaussian(x), -jnp.inf), Obstacle.EDGE),
        (lambda x: jnp.where(x[1] > -5, gaussian(x), -1e10), Obstacle.EDGE),
        (lambda x: gaussian(x) - 1e3 * jnp.maximum(x[0] - 3.5, 0) ** 2, Obstacle.EDGE),
        (lambda x: gaussian(x) - 0.01 * (x[0] > 0), Obstacle.JUMP),
        (lambda x: gaussian(x) - jnp.abs(x[0]) - 0.05 * (x[0] > 0), Obstacle.JUMP),
        (lambda x: gaussian(x) - (x[2] > 4.5), Obstacle.JUMP),
        (lambda x: gaussian(x) + 0.01 * jax.lax.stop_gradient(x[0]), Obstacle.JUMP),
        (
            lambda x: gaussian(x) + jnp.where(x[0] > -2, 0 * jnp.sqrt(x[0] + 2), 0),
            Obstacle.NONFINITE_GRADIENT,
        ),
        (lambda x: gaussian(x) - jnp.abs(x[0] - 0.3), None),
        (lambda x: gaussian(x) - jnp.exp(2 * x[0]) / 100, None),
    ],
)
def test_what_breaks_the_identity_is_found_though_no_draw_shows_it(logdensity, obstacle):
    controls, _ = trained(logdensity, NORMALS)
    assert controls.obstacle is obstacle
    assert (controls.variates is None) == (obstacle is not None)


@pytest.mark.parametrize("fall", [0.5, 1e10])
def test_one_coordinate_among_many_is_enough(fall):
    x = np.random.default_rng(0).normal(size=(1024, 100))
    x = x[x[:, 37] < 3][:1000]
    assert trained(lambda x: gaussian(x) - fall * (x[37] > 3), x)[0].obstacle is not None


@pytest.mark.parametrize("dimension", [3, 30])
def test_a_distant_wall_is_no_edge_but_its_share_is_known(dimension):
    x = np.random.default_rng(0).normal(size=(1024, dimension))
    x[:, 0] = np.clip(x[:, 0], -3, 3)
    controls, _ = trained(lambda x: gaussian(x) - 1e6 * jnp.maximum(x[0] - 4.7, 0) ** 2, x)
    assert controls.variates is not None
    assert stats.norm.sf(4.7) < controls.wall_share < 1e-4


def test_a_coordinate_with_no_gradient_hides_no_wall_in_another():
    points = Ends(np.zeros((2, 2)), np.zeros(2), np.array([[100, 0], [100, np.nan]]))
    assert is_steep(points, steepest=np.array([3.0, 0.0])).all()


def test_a_smooth_wall_that_the_draws_know_is_no_edge():
    x = stats.loggamma(0.2).rvs((1024, 2), random_state=0)
    assert trained(lambda x: jnp.sum(0.2 * x - jnp.exp(x)), x)[0].variates is not None


def test_copies_follow_a_straight_ridge_and_are_not_needed_on_a_curved_one():
    along, across = NORMALS.T[:2].astype(np.float32)

    def ridge(x):
        return gaussian(jnp.stack([x[0], (x[1] - x[0]) / 0.01]))

    assert trained(ridge, np.column_stack([along, along + 0.01 * across]))[0].variates is not None
    x = (1 + 0.01 * across[:, None]) * np.column_stack([np.cos(9 * along), np.sin(9 * along)])
    assert trained(lambda x: -(((jnp.linalg.norm(x) - 1) / 0.01) ** 2) / 2, x)[0].obstacle is None


def test_rounding_inside_a_float32_density_is_no_jump():
    """ℓ is near 0, and moves in steps of 0.008."""
    data = np.random.default_rng(2).normal(size=(4000, 3)).astype(np.float32)

    def logdensity(x):
        return jnp.sum(10 - (data - x / 63) ** 2 / 2) - 114_000

    assert trained(logdensity, NORMALS.astype(np.float32))[0].obstacle is None


def test_the_heavy_tailed_gradients_of_a_funnel_forbid_them():
    def funnel(x):
        return -(x[0] ** 2) / 8 - x[0] - (x[1] * jnp.exp(-x[0])) ** 2 / 2

    v, noise = np.random.default_rng(0).normal(size=(2, 4096))
    controls, _ = trained(funnel, np.column_stack([2 * v, np.exp(2 * v) * noise]))
    assert controls.obstacle is Obstacle.HEAVY_TAILS


def test_each_value_gets_a_basis_of_its_own_and_one_that_none_helps_gets_none():
    def observe(x):
        return np.column_stack([x[:, 0], x[:, 0] * x[:, 1], np.sin(1e3 * x[:, 2]), 0 * x[:, 0]])

    variates = trained(gaussian, NORMALS, observe)[0].variates
    assert np.count_nonzero(variates.coefficients, axis=1).tolist() == [3, 9, 0, 0]


def test_intervals_hold_on_a_skewed_target_in_a_run_as_short_as_the_shortest():
    law, rng, num_runs, hits = stats.loggamma(1), np.random.default_rng(0), 100, []
    for _ in range(10):
        fitted = law.rvs((768, 1), random_state=rng)
        variates = trained(lambda x: jnp.sum(x - jnp.exp(x)), fitted, np.square)[0].variates
        x = law.rvs((1, num_runs, 2000), random_state=rng)
        (series,) = x**2 - variates.of_steps(x, 1 - np.exp(x))
        assert series.var() < (x**2).var() / 20
        hits += list(abs(series.mean(1) - law.moment(2)) < 1.96 * stats.sem(series, axis=1))
    assert abs(np.mean(hits) - 0.95) < 4 * np.sqrt(0.95 * 0.05 / len(hits))
