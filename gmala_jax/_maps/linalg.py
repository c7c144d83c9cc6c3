"""Linear algebra for one chain.

Tiny systems are written out, since under `vmap` a library call for each chain costs far more
than the arithmetic.
"""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp

from gmala_jax._density.lapack_batches import safe_under_vmap
from gmala_jax._density.namespace import is_on_host
from gmala_jax._density.types import Matrix, Scalar, Vector

TINY = 3
# A Hessian-vector product costs about this many gradients, and a Hessian d of those.
HESSIAN_COLUMN = 2


def total(v: Vector) -> Scalar:
    if is_on_host(v):
        return v.sum(axis=0)
    return functools.reduce(operator.add, jnp.unstack(v)) if len(v) <= TINY else jnp.sum(v)


def squared_norm(v: Vector) -> Scalar:
    return total(v * v)


def max_norm(v: Vector) -> Scalar:
    size = jnp.abs(v)
    return functools.reduce(jnp.maximum, jnp.unstack(size)) if len(v) <= TINY else jnp.max(size)


def matvec(matrix: Matrix, v: Vector) -> Vector:
    if len(v) <= TINY:
        return functools.reduce(operator.add, (matrix[:, i] * v[i] for i in range(len(v))))
    # A GPU's default precision would break the reversibility that exactness rests on.
    return jnp.matmul(matrix, v, precision=jax.lax.Precision.HIGHEST)


def identity_minus(matrix: Matrix) -> Matrix:
    return jnp.eye(len(matrix), dtype=matrix.dtype) - matrix


def solve(matrix: Matrix, v: Vector) -> Vector:
    if len(v) > TINY:
        return _large_solve(matrix, v)
    columns, right = _columns(matrix), list(jnp.unstack(v))
    minors = [_determinant([*columns[:i], right, *columns[i + 1 :]]) for i in range(len(v))]
    return jnp.stack(minors) / _determinant(columns)


def log_abs_det(matrix: Matrix) -> Scalar:
    if len(matrix) > TINY:
        return _large_log_abs_det(matrix)
    return jnp.log(jnp.abs(_determinant(_columns(matrix))))


invert = safe_under_vmap(jnp.linalg.inv)
invert.defjvps(lambda change, inverted, _: -inverted @ change @ inverted)
_large_solve = safe_under_vmap(jnp.linalg.solve)
_large_solve.defjvps(
    lambda change, x, matrix, _: -matvec(invert(matrix), matvec(change, x)),
    lambda change, _, matrix, v: matvec(invert(matrix), change),
)
_large_log_abs_det = safe_under_vmap(lambda matrix: jnp.linalg.slogdet(matrix)[1])
_large_log_abs_det.defjvps(lambda change, _, matrix: jnp.sum(invert(matrix).T * change))


@safe_under_vmap
def inverse_cholesky(matrix: Matrix) -> Matrix:
    """L⁻¹, for the lower triangular L with LLᵀ = `matrix`. It is NaN if there is none."""
    identity = jnp.eye(len(matrix), dtype=matrix.dtype)
    return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(matrix), identity, lower=True)


def _inverse_cholesky_change(change: Matrix, root: Matrix, _: Matrix) -> Matrix:
    lower_half = jnp.tri(len(root), dtype=root.dtype) - jnp.eye(len(root), dtype=root.dtype) / 2
    product = functools.partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
    return -product(lower_half * product(product(root, change), root.T), root)


inverse_cholesky.defjvps(_inverse_cholesky_change)


def _columns(matrix: Matrix) -> list[list[Scalar]]:
    return [[matrix[i, j] for i in range(len(matrix))] for j in range(len(matrix))]


def _determinant(columns: list[list[Any]]) -> Scalar:
    if len(columns) == 1:
        return columns[0][0]
    terms = (
        (-1) ** j * column[0] * _determinant([c[1:] for c in columns[:j] + columns[j + 1 :]])
        for j, column in enumerate(columns)
    )
    return functools.reduce(operator.add, terms)
