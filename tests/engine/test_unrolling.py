"""Neither writing tiny arrays out nor transposing larger ones changes a value."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._engine import scalar_program, unrolling
from gmala_jax._engine.unrolling import join, split
from gmala_jax.targets import warped

MATRIX = np.arange(9.0).reshape(3, 3) ** 2 + 5 * np.eye(3)
X = np.random.default_rng(0).standard_normal((3, 5))
DATA = np.linspace(0, 1, 50)


def with_a_callback(x):
    jax.debug.callback(lambda _: None, x[0])
    return x[::-1]


def halved_until_small(x):
    return jax.lax.while_loop(lambda v: jnp.abs(v).max() > 0.1, lambda v: v / 2, x)


FUNCTIONS = [
    jax.grad(lambda x: x[0] * jnp.sin(x[::2]).sum() + jax.nn.softplus(x[1:]).prod()),
    lambda x: jax.hessian(lambda v: jnp.sum(v**3) * v[1])(x).sum(axis=0),
    lambda x: jnp.outer(x, x[:2]).T.reshape(-1),
    lambda x: jnp.concatenate([jnp.pad(x, (1, 2)), *jnp.split(x, [1])[::-1]]),
    lambda x: jnp.stack(jnp.unstack(jnp.outer(x, jnp.arange(2.0)), axis=1), axis=0).ravel(),
    lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), x),
    lambda x: jnp.sum((x[0] * DATA - x[1]) ** 2),
    lambda x: x[2] * DATA,
    lambda x: jnp.where(x > 0, x[jnp.argmax(x)], jnp.cumsum(x)),
    lambda x: jax.lax.cond(x[0] > 0, jnp.sort, jnp.negative, x),
    lambda x: jax.lax.scan(lambda c, v: (c * v + 1, c), 1.0, x)[1],
    lambda x: jnp.outer(x, DATA)[np.array([2, 0, 2])].max(axis=1),
    lambda x: jnp.outer(DATA, x)[np.array([7, 1]), np.array([0, 2])],
    lambda x: jnp.outer(DATA, x)[3:40:5, np.array([2, 1])].ravel(),
    lambda x: jnp.zeros(4).at[np.array([3, 3, 1])].add(x) @ np.ones((4, 2)),
    lambda x: jax.lax.fori_loop(0, jnp.int32(3) + (x[0] > 0), lambda i, v: v * i + x, x),
    halved_until_small,
    with_a_callback,
]


@pytest.mark.parametrize("fn", FUNCTIONS)
def test_an_unrolled_function_agrees_with_vmap(fn):
    unrolled = jax.jit(lambda x: join(unrolling._unrolled(fn, (split(x),))))(X)
    np.testing.assert_allclose(unrolled, jax.jit(jax.vmap(fn, -1, -1))(X), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("fn", FUNCTIONS)
def test_a_function_of_transposes_agrees_with_vmap(fn):
    found = jax.jit(lambda x: unrolling._reversed(fn, (x,)))(X)
    np.testing.assert_allclose(found, jax.jit(jax.vmap(fn, -1, -1))(X), rtol=1e-12, atol=1e-12)


@pytest.mark.slow
def test_a_run_goes_on_under_vmap_if_the_rewriter_fails():
    def run():
        jax.clear_caches()
        sampler = gj.GMALA(warped.logdensity_fn, 0.05, gj.PlaneRotations(2, 5))
        return gj.run(sampler, warped.draw(0, 8), key=0, num_steps=9, keep_every=1).draws

    with mock.patch.object(scalar_program, "evaluate", side_effect=KeyError) as failing:
        plain = run()
    assert failing.called
    np.testing.assert_allclose(plain, run(), rtol=1e-6)


@pytest.mark.parametrize(("num_data", "is_reversed"), [(10, True), (500, False)])
def test_the_longer_of_the_chains_and_the_data_is_the_last_axis(num_data, is_reversed):
    sampler = gj.MALA(lambda x: -jnp.sum((np.ones((num_data, 7)) @ x) ** 2), 0.1)
    with mock.patch.object(unrolling, "_reversed", wraps=unrolling._reversed) as rewriter:
        gj.run(sampler, np.zeros((96, 7)), key=0, num_steps=1)
    assert rewriter.called == is_reversed
