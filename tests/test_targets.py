"""The paper's targets: densities, exact draws and exact means agree with each other."""

import jax
import numpy as np
import pytest
from scipy import integrate, special

from gmala_jax import targets
from tests import laws

NUM_DRAWS = 200_000
each_target = pytest.mark.parametrize(
    "target", [targets.anisotropic, targets.warped, targets.quartic], ids=lambda t: t.name
)


def test_exact_means_are_the_reference_values():
    means = [t.exact_mean for t in (targets.anisotropic, targets.warped, targets.quartic)]
    np.testing.assert_allclose(means, [32.172857, 69.25, 50.337989], rtol=0, atol=1e-6)


@each_target
def test_draws_follow_the_log_density(target):
    # Each target is a product in these variables, so quadrature along an axis gives a marginal.
    forward, inverse = (jax.vmap(fn or (lambda x: x)) for fn in (target.forward, target.inverse))
    z = np.asarray(forward(target.draw(0, NUM_DRAWS)))
    uniforms = []
    for axis, column, reach in zip(np.eye(2), z.T, (200, 8), strict=True):
        grid = np.linspace(-reach, reach, 40_001)
        density = np.exp(jax.vmap(target.logdensity_fn)(inverse(np.outer(grid, axis))))
        mass = integrate.cumulative_trapezoid(density, grid, initial=0)
        uniforms.append(np.interp(column, grid, mass / mass[-1]))
    assert laws.discrepancy(np.column_stack(uniforms)) < 1


@each_target
def test_draws_give_the_exact_mean(target):
    values = np.asarray(jax.vmap(target.observable)(target.draw(0, NUM_DRAWS)))
    standard_error = values.std() / np.sqrt(NUM_DRAWS)
    assert abs(values.mean() - target.exact_mean) < laws.z_limit(1) * standard_error


@pytest.mark.parametrize("width", [laws.slow(0.8), 0.1])
@pytest.mark.slow
def test_the_channel_has_the_draws_and_the_mean_of_its_density(width):
    target = targets.channel_of_width(width)
    x1, x2 = np.linspace(-15, 15, 3000), np.linspace(-7, 7, 701)
    heights = jax.vmap(target.logdensity_fn)(np.stack(np.meshgrid(x1, x2), -1).reshape(-1, 2))
    marginal = np.exp(heights).reshape(len(x2), -1).sum(axis=0)
    assert marginal[x1 > 0].sum() / marginal.sum() == pytest.approx(target.exact_mean, abs=1e-6)
    x, mass = target.draw(0, NUM_DRAWS), integrate.cumulative_trapezoid(marginal, x1, initial=0)
    precisions = -jax.vmap(jax.hessian(target.logdensity_fn))(x)[:, 1, 1]
    uniforms = np.interp(x[:, 0], x1, mass / mass[-1]), special.ndtr(x[:, 1] * precisions**0.5)
    assert laws.discrepancy(np.column_stack(uniforms)) < 1


def test_the_warped_targets_maps_invert_each_other_and_make_it_gaussian():
    warped, z = targets.warped, np.array([7.0, -2.0])
    np.testing.assert_allclose(warped.forward(warped.inverse(z)), z)
    np.testing.assert_allclose(warped.logdensity_fn(warped.inverse(z)), -(7**2) / 100 - 2**2)


@each_target
def test_every_kind_of_key_gives_the_same_draws_and_another_key_does_not(target):
    draws = target.draw(3, 7)
    assert draws.shape == (7, 2)
    np.testing.assert_array_equal(target.draw(jax.random.key(3), 7), draws)
    np.testing.assert_array_equal(target.draw(jax.random.PRNGKey(3), 7), draws)
    assert (target.draw(4, 7) != draws).all()


@pytest.mark.parametrize(("key", "count", "message"), [(0, 0, "`num_draws`"), (0.5, 1, "`key`")])
def test_a_bad_key_or_count_is_refused(key, count, message):
    with pytest.raises((ValueError, TypeError), match=message):
        targets.warped.draw(key, count)
