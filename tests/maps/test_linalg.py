"""Factorisations that are cut into safe batches keep JAX's own values and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gmala_jax._maps import linalg

MATRICES = np.eye(6) + 0.1 * np.random.default_rng(0).normal(size=(200, 6, 6))


def ours(matrix):
    return linalg.solve(matrix, matrix[0] ** 2).sum() + linalg.log_abs_det(matrix)


def plain(matrix):
    return jnp.linalg.solve(matrix, matrix[0] ** 2).sum() + jnp.linalg.slogdet(matrix)[1]


@pytest.mark.parametrize("derive", [lambda f: f, jax.grad, jax.hessian])
def test_a_large_batch_has_the_values_and_derivatives_of_single_matrices(derive):
    expected = jax.jit(lambda matrices: jax.lax.map(derive(plain), matrices))(MATRICES)
    np.testing.assert_allclose(jax.jit(jax.vmap(derive(ours)))(MATRICES), expected, atol=1e-10)
