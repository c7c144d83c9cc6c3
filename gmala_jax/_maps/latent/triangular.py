"""Solve y = By + r for a sparse B above the diagonal, in JAX and on rows of NumPy arrays."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy import sparse
from scipy.linalg import get_blas_funcs
from scipy.sparse.linalg import spsolve_triangular

from gmala_jax._density.types import Vector

Indices = Int[Array, "..."]
Solver = Callable[[np.ndarray, bool], np.ndarray]  # From rows r to y, or to that of the transpose.

_LARGEST_FULL = 200  # The size up to which a full matrix is solved faster.


def stages_of(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Cut B's entries, which are sorted by row, into stages that each need only earlier ones.

    Each row of the result holds the indices of one stage, filled up with one past the last index.
    """
    levels = [0] * size
    for row, column in zip(rows[::-1].tolist(), columns[::-1].tolist(), strict=True):
        levels[row] = max(levels[row], levels[column] + 1)
    needs = np.array(levels)[columns]  # An entry can be used as soon as its column is known.
    counts = np.bincount(needs, minlength=1)
    width = max(1, -(-len(rows) // len(counts)))
    room = -(-counts // width) * width
    gaps = np.cumsum(room - counts) - (room - counts)
    stages, order = np.full(room.sum(), len(rows)), np.argsort(needs, kind="stable")
    stages[np.arange(len(rows)) + gaps[needs[order]]] = order
    return stages.reshape(-1, width)


def multiply(weights: Vector, rows: Indices, columns: Indices, y: Vector) -> Vector:
    """(I − B)y."""
    return y.at[rows].add(-weights * y[columns])


def solve(weights: Vector, rows: Indices, columns: Indices, stages: Indices, r: Vector) -> Vector:
    """(I − B)⁻¹r. Its derivatives are solves too, so no stage stores anything."""
    staged, into, out_of = (jnp.pad(a, (0, 1))[stages] for a in (weights, rows, columns))

    def substitute(y: Vector, stage: tuple[Vector, Indices, Indices]) -> tuple[Vector, None]:
        weights, into, out_of = stage
        return y.at[into].add(weights * y[out_of]), None

    return jax.lax.custom_linear_solve(
        lambda y: multiply(weights, rows, columns, y),
        r,
        lambda _, r: jax.lax.scan(substitute, r, (staged, into, out_of))[0],
        lambda _, r: jax.lax.scan(substitute, r, (staged, out_of, into), reverse=True)[0],
    )


class Pattern:
    """Where B has entries, with its products and solves on rows of weights and vectors."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        self._rows, self._columns, self._size = rows, columns, size
        # In compressed rows, each of which begins with its 1.
        self._slots = np.arange(len(rows)) + rows + 1
        self._starts = np.searchsorted(rows, np.arange(size)) + np.arange(size)
        self._indices = np.insert(columns, self._starts - np.arange(size), np.arange(size))
        self._tiles = dict[int, tuple[np.ndarray, np.ndarray]]()

    def matrix(self, weights: np.ndarray) -> sparse.csr_array:
        """I − B for each row of `weights`, along the diagonal of one matrix."""
        count, length = len(weights), len(self._indices)
        if count not in self._tiles:
            blocks = np.arange(count)[:, None]
            starts = np.append(self._starts + length * blocks, length * count)
            indices = (self._indices + self._size * blocks).ravel()
            self._tiles[count] = indices.astype(np.intc), starts.astype(np.intc)
        values = np.ones((count, length), weights.dtype)
        values[:, self._slots] = -weights
        return sparse.csr_array((values.ravel(), *self._tiles[count]), (count * self._size,) * 2)

    def solver(self, weights: np.ndarray) -> Solver:
        """For those matrices. Small ones go in full, since the sparse solver is slow to start."""
        if self._size > _LARGEST_FULL:
            return functools.partial(_solve_sparse, self.matrix(weights))
        matrices = np.zeros((len(weights), self._size, self._size), weights.dtype)
        matrices[:, self._rows, self._columns] = -weights
        return functools.partial(_solve_full, matrices)


def _solve_sparse(matrix: sparse.csr_array, r: np.ndarray, transposes: bool) -> np.ndarray:
    system = matrix.T if transposes else matrix
    return spsolve_triangular(system, r.ravel(), transposes, unit_diagonal=True).reshape(r.shape)


def _solve_full(matrices: np.ndarray, r: np.ndarray, transposes: bool) -> np.ndarray:
    (solve,) = get_blas_funcs(("trsv",), (matrices, r))
    pairs = zip(matrices.mT, r, strict=True)  # In Fortran's order, so that BLAS copies nothing.
    y = [solve(a, b, lower=True, trans=not transposes, diag=True) for a, b in pairs]
    return np.reshape(y, r.shape)
