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
# From rows r to (I − B)⁻¹r, or to (I − B)⁻ᵀr if the flag is set.
Solver = Callable[[np.ndarray, bool], np.ndarray]

# What SciPy's sparse solver costs, counted in the stored numbers that a band solve gets through.
_SPARSE_START = 20_000  # For each call.
_SPARSE_ENTRY = 4  # For each entry.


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
        self.entries, self.num_entries = (rows, columns), len(rows)
        self._size, self._band = size, _BorderedBand(rows, columns, size)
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
        """A solver for each row of `weights`: banded for groups and series, sparse for fields."""
        if self._band.length < _SPARSE_START + _SPARSE_ENTRY * self.num_entries:
            return self._band.solver(weights)
        return functools.partial(_solve_sparse, self.matrix(weights))


class _BorderedBand:
    """I − B as a banded head, a full triangular tail, and the border that joins them.

    The head's size is chosen to store the fewest numbers, and `length` is how many that is.
    """

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int) -> None:
        widths, ends = np.ones(size, int), np.arange(1, size)
        np.maximum.at(widths, columns, columns - rows + 1)
        widths = np.maximum.accumulate(widths)[:-1]
        lengths = ends * widths + size * (size - ends)
        n, width, self.length = (int(a[lengths.argmin()]) for a in (ends, widths, lengths))
        k = size - n
        self._sizes = n, width, k
        # BLAS stores a band column by column, each ending at the diagonal.
        in_head = (columns + 1) * width - 1 - (columns - rows)
        in_border = n * width + rows * k + columns - n
        in_tail = n * (width + k) + (columns - n + 1) * k - 1 - (columns - rows)
        self._slots = np.select([columns < n, rows < n], [in_head, in_border], in_tail)

    def solver(self, weights: np.ndarray) -> Solver:
        (n, width, k), count = self._sizes, len(weights)
        stored = np.zeros((count, self.length), weights.dtype)
        stored[:, self._slots] = -weights
        head = stored[:, : n * width].reshape(count, n, width)
        border = stored[:, n * width : -k * k].reshape(count, n, k)
        tail = stored[:, -k * k :].reshape(count, k, k)

        def solve(r: np.ndarray, transposes: bool) -> np.ndarray:
            if transposes:
                start = _solve_bands(head, r[:, :n], True)
                end = _solve_bands(tail, r[:, n:] - (start[:, None] @ border)[:, 0], True)
            else:
                end = _solve_bands(tail, r[:, n:], False)
                start = _solve_bands(head, r[:, :n] - (border @ end[..., None])[..., 0], False)
            return np.concatenate([start, end], 1)

        return solve


def _solve_bands(bands: np.ndarray, r: np.ndarray, transposes: bool) -> np.ndarray:
    """Solve each row on its own, so that a row that is not finite spoils no other."""
    (solve,), reach = get_blas_funcs(("tbsv",), (bands, r)), bands.shape[2] - 1
    pairs = zip(bands.mT, r, strict=True)  # In Fortran's order, so that BLAS copies nothing.
    y = [solve(reach, band, b, trans=transposes, diag=True) for band, b in pairs]
    return np.array(y, solve.dtype).reshape(r.shape)


def _solve_sparse(matrix: sparse.csr_array, r: np.ndarray, transposes: bool) -> np.ndarray:
    system = matrix.T if transposes else matrix
    return spsolve_triangular(system, r.ravel(), transposes, unit_diagonal=True).reshape(r.shape)
