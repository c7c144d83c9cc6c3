"""Coordinates in which a thin ring is a circle about 0, found from gradients alone.

A rotation along the ring leaves ℓ as it is, so its velocity v = Ax + c has g·v = 0 at every point.
That is linear in A and c, and holds whether or not the chains have been all the way round. Moments
could not serve: the centre has to be right to within the ring's width.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from gmala_jax._density.namespace import as_jax
from gmala_jax._maps.linear.map import DenseMap

MOST_COORDINATES = 8  # The search has d² + d unknowns, and is made after every round.
_RIDGE = 1e-5  # Without it, a small Gaussian that is exactly round would win over the ring.


class Ring(NamedTuple):
    """A ring, and a map whose first two coordinates are its plane. Gradients there have size 1.

    Attributes:
        width: The standard deviation of the radius, as a share of its mean.
        roughness: How much ℓ changes for each radian along the ring.
        other_variance: The largest variance along any direction outside the ring's plane.
    """

    map: DenseMap
    width: float
    roughness: float
    other_variance: float


@np.errstate(all="ignore")
def find_ring(x: np.ndarray, g: np.ndarray, dtype: np.dtype) -> Ring | None:
    """Fit a ring to rows of positions and gradients, or return None. It may be a poor ring."""
    if not len(x):
        return None
    try:
        centre, basis = x.mean(axis=0), _unit_gradients(g)
        shift, axes = _plane_first(*_level_flow((x - centre) @ linalg.inv(basis).T, g @ basis))
        centre, basis = centre + basis @ shift, basis @ axes
        score = g @ basis
        in_plane = np.eye(2) / np.sqrt(np.mean(score[:, :2] ** 2))
        basis = basis @ linalg.block_diag(in_plane, _unit_gradients(score[:, 2:]))
        dual_basis = linalg.inv(basis)
    except (linalg.LinAlgError, ValueError):  # The rows are degenerate, or the flow does not turn.
        return None
    z, score = (x - centre) @ dual_basis.T, g @ basis
    radii = np.hypot(z[:, 0], z[:, 1])
    roughness = np.sqrt(np.mean((z[:, 0] * score[:, 1] - z[:, 1] * score[:, 0]) ** 2))
    others = z[:, 2:] - z[:, 2:].mean(axis=0)
    other_variance = np.linalg.eigvalsh(others.T @ others / len(z)).max(initial=0)
    map = DenseMap(*(as_jax(a.astype(dtype)) for a in (centre, basis, dual_basis)))
    return Ring(map, float(radii.std() / radii.mean()), float(roughness), float(other_variance))


def _unit_gradients(g: np.ndarray) -> np.ndarray:
    """A basis in which the gradients have the identity as their second moment."""
    return np.linalg.inv(np.linalg.cholesky(g.T @ g / len(g))).T


def _level_flow(z: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The A and c that move the points furthest for the least change of ℓ."""
    count, dimension = z.shape
    rows = np.column_stack([z, np.ones(count)])
    changes = (g[:, :, None] * rows[:, None]).reshape(count, -1)
    change = changes.T @ changes / count + _RIDGE * np.eye(changes.shape[1])
    distance = np.kron(np.eye(dimension), rows.T @ rows / count)
    flow = linalg.eigh(distance, change)[1][:, -1].reshape(dimension, -1)
    return flow[:, :-1], flow[:, -1]


def _plane_first(matrix: np.ndarray, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The centre of the flow's fastest rotation, and axes in whose first two it makes circles."""
    rates, vectors = np.linalg.eig(matrix)
    i = np.imag(rates).argmax()
    if not rates[i].imag > 0:
        raise ValueError("The flow does not turn.")
    right, left = vectors[:, i], np.linalg.inv(vectors)[i]
    others = linalg.null_space(np.vstack([left.real, left.imag]))
    centre = -2 * (right * (left @ offset) / rates[i]).real
    return centre, np.column_stack([np.real(right), np.imag(right), others])
