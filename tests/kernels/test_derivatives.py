"""A step is a part that users differentiate, for example to fit a step size or a skew."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from tests import laws


def three_steps(build, d):
    """A smooth function of the start, h, the skew's strength and a parameter of the density."""

    def end(theta):
        def logdensity(x):
            return -jnp.sum(theta[2] * x**2 / 2 + x**4 / 20) + x[0] * x[-1] / 5

        sampler = build(logdensity, theta[0], theta[1], d)
        state = sampler.init(theta[3] * jnp.linspace(-1, 2, d))
        keys = jax.random.split(jax.random.key(0), 3)
        state, info = jax.lax.scan(lambda state, key: sampler.step(key, state), state, keys)
        return jnp.sum(jnp.sin(state.position)) + info.acceptance_rate.sum()

    return end


def planar(kind, *parts, **options):
    return lambda fn, h, alpha, d: kind(fn, h, gj.PlaneRotations(d, alpha), *parts, **options)


THETA = np.array([0.1, 1.5, 1.2, 0.7])
MIDPOINTS = {
    "newton": (planar(gj.GMALA), 2),
    "anderson": (planar(gj.GHMALA), 6),
    "picard-substeps": (planar(gj.GHMALA, gj.Midpoint(gj.Picard()), num_substeps=2), 2),
    "dense": (lambda fn, h, alpha, d: gj.GMALA(fn, h, alpha * laws.dense_skew(d, 1.0)), 5),
}


@pytest.mark.parametrize("name", ["newton", *map(laws.slow, list(MIDPOINTS)[1:])])
def test_the_gradient_through_the_midpoint_is_that_of_finite_differences(name):
    end = jax.jit(three_steps(*MIDPOINTS[name]))
    shifts = 1e-5 * np.eye(len(THETA))
    differences = [(end(THETA + shift) - end(THETA - shift)) / 2e-5 for shift in shifts]
    assert np.all(np.abs(differences) > 1e-2)
    # A solve errs by 1e-9, which the differences divide by 2e-5.
    np.testing.assert_allclose(jax.jit(jax.grad(end))(THETA), differences, atol=1e-4)


@pytest.mark.slow
def test_a_failed_solve_leaves_the_gradient_finite():
    end = three_steps(planar(gj.GMALA, gj.Midpoint(gj.Picard())), 2)
    gradients = jax.jit(jax.vmap(jax.grad(end)))(np.array([THETA, [0.5, 40, 1.2, 3]]))
    assert np.isfinite(gradients).all()


def test_hmc_says_that_it_has_only_forward_derivatives():
    end = three_steps(lambda fn, h, alpha, d: gj.HMC(fn, h, 3), 2)
    with pytest.raises(ValueError, match=r"no derivative in reverse mode.*jax\.jacfwd"):
        jax.make_jaxpr(jax.grad(end))(THETA)
    assert jax.eval_shape(jax.jacfwd(end), THETA).shape == THETA.shape


def test_a_density_with_no_second_derivative_says_so():
    @jax.custom_vjp
    def logdensity(x):
        return -x @ x / 2

    def on_host(x):
        return jax.pure_callback(np.negative, x, x, vmap_method="sequential")

    logdensity.defvjp(lambda x: (logdensity(x), x), lambda x, bar: (bar * on_host(x),))

    def end(h):
        sampler = gj.GMALA(logdensity, h, gj.PlaneRotations(2))
        return sampler.step(jax.random.key(0), sampler.init(jnp.ones(2)))[0].position[0]

    with pytest.raises(ValueError, match=r"A derivative through Midpoint\(\) needs second"):
        jax.make_jaxpr(jax.grad(end))(0.1)
