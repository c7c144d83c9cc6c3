"""Solve y = By + r for a sparse B above the diagonal, in JAX and on rows of NumPy arrays."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from gmala_jax._density.types import Vector

Indices = Int[Array, "..."]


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


class Stacked(NamedTuple):
    """The pattern of I − B, once for each row of a batch, along the diagonal of one matrix."""

    slots: np.ndarray
    indices: np.ndarray
    starts: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, size: int, count: int) -> Self:
        slots = np.arange(len(rows)) + rows + 1  # Each row begins with its diagonal entry.
        starts = np.searchsorted(rows, np.arange(size)) + np.arange(size)
        indices = np.zeros(size + len(rows), int)
        indices[slots], indices[starts] = columns, np.arange(size)
        blocks = np.arange(count)[:, None]
        starts = np.append(starts + len(indices) * blocks, len(indices) * count)
        return cls(slots, (indices + size * blocks).ravel().astype(np.intc), starts.astype(np.intc))

    def matrix(self, weights: np.ndarray) -> sparse.csr_array:
        values = np.ones((len(weights), len(self.indices) // len(weights)), weights.dtype)
        values[:, self.slots] = -weights
        return sparse.csr_array((values.ravel(), self.indices, self.starts), (len(self.starts) - 1,) * 2)


def solve_rows(matrix: sparse.csr_array, r: np.ndarray, transposes: bool = False) -> np.ndarray:
    y = spsolve_triangular(matrix.T if transposes else matrix, r.ravel(), transposes, unit_diagonal=True)
    return y.reshape(r.shape)
