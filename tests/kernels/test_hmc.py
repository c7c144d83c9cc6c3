"""The travelling step is the one of the mathematics, and reports its divergences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._density.density import Density
from gmala_jax._density.layout import Layout
from tests import laws


def test_a_trajectory_is_kicks_and_exact_rotations():
    law, angle, rng = laws.banana(2), 0.3, np.random.default_rng(0)
    z, p = start = jnp.asarray(rng.normal(size=(2, 2)))
    gradient = jax.grad(law.logdensity_fn)
    for _ in range(5):
        p = p + np.tan(angle / 2) * (gradient(z) + z)
        z, p = z * np.cos(angle) + p * np.sin(angle), p * np.cos(angle) - z * np.sin(angle)
        p = p + np.tan(angle / 2) * (gradient(z) + z)
    kernel = gj.HMC(law.logdensity_fn, angle, 5)._bind(Density.of(law.logdensity_fn, Layout.of(z)))
    point = kernel.dynamics.evaluate(start[0])
    move = kernel.mover.follow(kernel.dynamics, point, start[1], angle, jnp.asarray(5))
    np.testing.assert_allclose(move.point.position, z, rtol=1e-12)


@pytest.mark.parametrize(("precision", "is_exact"), [(4.0, True), (0.0, False)])
def test_only_the_rotation_is_always_accepted_on_its_gaussian(precision, is_exact):
    sampler = gj.HMC(lambda x: -2 * jnp.sum((x - 5) ** 2), 0.6, 3.5, precision=precision)
    result = gj.run(sampler, np.full((32, 6), 5.0), key=0, num_steps=200)
    assert (result.acceptance_rate > 1 - 1e-9) == is_exact
    assert result.num_gradients == pytest.approx(3.5 * 32 * 200, rel=0.02)


@pytest.mark.parametrize(
    ("arguments", "word"),
    [((0.5, 0), "num_substeps"), ((3.0, 2), "less than π"), ((-1, 2), "step_size")],
)
def test_bad_settings_are_refused_by_name(arguments, word):
    with pytest.raises(ValueError, match=word):
        gj.HMC(lambda x: -x @ x, *arguments)
