"""Which entries of the Hessian are not zero, and how to get them all from a few gradients."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from gmala_jax._maps.latent.probes import difference_step, probe
from gmala_jax._maps.latent.triangular import Pattern
from gmala_jax._maps.linear.fit import LARGEST_DENSE
from gmala_jax._maps.map import History

_MOST_ENTRIES = 2**16  # The most in a Cholesky factor, besides 16 for each coordinate.
_NUM_SHUFFLES, _FEWEST_GROUPS = 3, 96
_ROUNDING = 30  # A gradient that changes by fewer units in its last place has not changed.
# Entries that decay below this, as a Gaussian process's do, may be large at another length scale.
# A small matrix with many of them is taken to be dense.
_FAINT = 1e-9
_DENSE_SHARE = 3 / 4  # The share of entries that makes a row, or a matrix, dense.
_NUM_STRIPES = 16  # Groups of every 16th coordinate. Any block of 16 or more has a member in each.


class Sparsity(NamedTuple):
    """The pattern of a precision matrix Q = LDLᵀ, in an order that keeps L sparse.

    Attributes:
        latent: The coordinates, in the order in which they are eliminated.
        num_dense: How many of the last ones, such as means and intercepts, have dense rows.
        colours: Coordinates of one colour can move together, and share a gradient.
        pattern: Q's.
        moved: For each stored entry of Q, the one of its two coordinates whose move shows it.
        read: The other one, in whose gradient it shows.
        factor: The pattern of Lᵀ above its diagonal.
    """

    latent: np.ndarray
    num_dense: int
    colours: np.ndarray
    pattern: sparse.csc_array
    moved: np.ndarray
    read: np.ndarray
    factor: Pattern

    def probes(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """A row for each colour, in which its coordinates have taken their steps from `x`."""
        rows = np.tile(x, (self.colours.max() + 1, 1))
        rows[self.colours, self.latent] += steps
        return rows

    def precision(self, changes: np.ndarray, steps: np.ndarray) -> sparse.csc_array:
        """−∇²ℓ, from the changes of the gradient at the `probes`."""
        values = -changes[self.colours[self.moved], self.latent[self.read]] / steps[self.moved]
        return sparse.csc_array((values, self.pattern.indices, self.pattern.indptr))


def find_sparsity(history: History, latent: np.ndarray, widths: np.ndarray) -> Sparsity | None:
    """Find the Hessian's pattern, its colours and an elimination order. None if it is too dense."""
    most_entries = _MOST_ENTRIES + 16 * len(latent)
    if (pattern := _pattern(history, latent, widths, most_entries)) is None:
        return None
    colours, is_dense = _colouring(pattern)
    rest, dense = np.flatnonzero(~is_dense), np.flatnonzero(is_dense)
    by_degree = np.argsort(_graph_factor(pattern[rest][:, rest], "MMD_AT_PLUS_A").perm_c)
    # The densest goes first. An intercept then adapts to the effects that are confounded with it.
    order = np.append(
        rest[by_degree], dense[np.argsort(-np.diff(pattern.indptr)[dense], kind="stable")]
    )
    pattern = sparse.csc_array(pattern[order][:, order].sorted_indices())
    inner = _graph_factor(pattern[: len(rest), : len(rest)], "NATURAL").U
    inner.resize(len(latent), len(rest))
    factor = sparse.csr_array(
        sparse.triu(sparse.hstack([inner, np.ones((len(latent), len(dense)))]), 1)
    )
    if factor.nnz > most_entries:
        return None
    read, moved = np.sort(pattern.tocoo().coords, axis=0)
    rows, columns = factor.sorted_indices().tocoo().coords
    upper = Pattern(rows, columns, len(latent))
    return Sparsity(latent[order], len(dense), colours[order], pattern, moved, read, upper)


def dense_rows(history: History, latent: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The coordinates whose gradients change when nearly any group of the others moves."""
    changes = _changes(history, latent, widths, np.arange(len(latent)) % _NUM_STRIPES)
    return latent[np.mean(changes > 0, axis=0) > _DENSE_SHARE]


def _graph_factor(pattern: sparse.csc_array, ordering: str) -> SuperLU:
    """Factorise the graph's Laplacian, which has the pattern's fill-in and no cancellation."""
    laplacian = sparse.diags_array(pattern.sum(axis=0) + 1e-6) - pattern
    return factorise(sparse.csc_array(laplacian), ordering)


def factorise(matrix: sparse.csc_array, ordering: str = "NATURAL") -> SuperLU:
    """LU with no pivoting, so that for a positive definite matrix U is DLᵀ."""
    return splu(matrix, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})


def _pattern(
    history: History, latent: np.ndarray, widths: np.ndarray, most_entries: int
) -> sparse.csc_array | None:
    """Move random groups of coordinates, and see whose gradients change.

    Two coordinates are neighbours only if, in every shuffle, each one's gradient changed with the
    other's group. That takes about 6√n gradients, and leaves few entries that are in fact zero.
    """
    size = len(latent)
    num_groups = max(_FEWEST_GROUPS, 2 * int(np.sqrt(size)))
    if size <= _NUM_SHUFFLES * num_groups:
        shuffles = [np.arange(size)]
    else:
        high, low = np.divmod(history.rng.permutation(size), num_groups)
        # No two coordinates share a group twice.
        shuffles = [(low + k * high) % num_groups for k in range(_NUM_SHUFFLES)]
    pairs = None
    for groups in shuffles:
        has_felt = (changes := _changes(history, latent, widths, groups)) > 0
        is_fading = np.sum(has_felt & (changes < _FAINT)) > size
        if size <= LARGEST_DENSE and (is_fading or has_felt.mean() > _DENSE_SHARE):
            return sparse.csc_array(np.ones((size, size)))
        if has_felt.sum() > 2 * most_entries + size:
            return None
        if pairs is None:
            members = sparse.csr_array((np.ones(size, bool), (np.arange(size), groups)))
            pairs = np.array((members @ sparse.csr_array(has_felt)).nonzero())
        pairs = pairs[:, has_felt[groups[pairs], pairs[::-1]].all(axis=0)]
    assert pairs is not None
    pairs = np.hstack([pairs[:, pairs[0] != pairs[1]], np.tile(np.arange(size), (2, 1))])
    return sparse.csc_array((np.ones(pairs.shape[1]), tuple(pairs)))


def _changes(
    history: History, latent: np.ndarray, widths: np.ndarray, groups: np.ndarray
) -> np.ndarray:
    """For each group, how far its move changes each standardised gradient, or 0 for rounding."""
    x, widths = history.positions[-1], widths[latent]
    steps = difference_step(history.dtype) * widths * history.rng.uniform(1, 2, len(latent))
    rows = np.tile(x, (groups.max() + 2, 1))  # The last stays where it is.
    rows[groups, latent] += steps
    gradients = probe(history, rows)[1][:, latent] * widths
    changes, sizes = np.abs(gradients[:-1] - gradients[-1]), np.abs(x[latent]) / widths
    rounding = _ROUNDING * np.finfo(history.dtype).eps * (1 + np.abs(gradients[-1]) + sizes)
    return np.where(changes > rounding, changes, 0)


def _colouring(pattern: sparse.csc_array) -> tuple[np.ndarray, np.ndarray]:
    """Colour greedily, so that no row has two entries of one colour (Curtis and others, 1974).

    A dense row, such as an intercept's, would need a colour for each entry. So its coordinate gets
    a colour to itself, and the row is read from its column. Return the colours, and a mask of the
    dense rows.
    """
    degrees = np.diff(pattern.indptr)
    densest, counts = list[int](), [degrees.max()]
    while len(densest) + 1 < min(counts):  # A row's entries need as many colours, at the least.
        densest.append(row := int(degrees.argmax()))
        degrees[pattern.indices[pattern.indptr[row] : pattern.indptr[row + 1]]] -= 1
        degrees[row] = 0
        counts.append(len(densest) + degrees.max())
    num_dense = int(np.argmin(counts))
    is_dense = np.isin(range(len(degrees)), densest[:num_dense])
    rest = pattern[~is_dense][:, ~is_dense]
    conflicts, chosen = sparse.csr_array(sparse.tril(rest @ rest, -1)), list[int]()
    for start, end in itertools.pairwise(map(int, conflicts.indptr)):
        taken = {chosen[i] for i in map(int, conflicts.indices[start:end])}
        chosen.append(next(c for c in itertools.count(num_dense) if c not in taken))
    colours = np.cumsum(is_dense) - 1
    colours[~is_dense] = chosen
    return colours, is_dense
