"""The circulation of a Gaussian that resembles the target, from which implicit solves start.

If the target had the precision P, the field would be γ(x) = −JPx, and the midpoint equation would
be one linear system. Its solution only guides the solver: any P leaves the chain exact.
"""

from typing import Self

import equinox as eqx
import numpy as np
from scipy import linalg

from gmala_jax._density.types import Matrix, Scalar, Vector
from gmala_jax._kernels.skews import DenseSkew, PlaneRotations, Skew
from gmala_jax._maps.linalg import matvec

LEAST_CHAINS = 16  # Fewer give variances too noisy to help.
MOST_DENSE = 64  # In more dimensions dense products would cost more than they save.
_CHAINS_A_COORDINATE = 2  # That a full P needs.
_FLATTEST = 1e-6  # An eigenvalue of P, as a share of the largest.


class LinearFlow(eqx.Module):
    """JP, as rotations of planes between two changes of basis.

    For a diagonal P those are vectors of factors, and for the identity None.
    """

    planes: PlaneRotations
    into: Matrix | Vector | None = None
    out_of: Matrix | Vector | None = None

    @classmethod
    def of(cls, skew: Skew, precision: np.ndarray) -> Self:
        """With P = LLᵀ, JP is similar to the skew LᵀJL, whose real Schur form is such rotations."""
        if precision.ndim == 1 and isinstance(skew, PlaneRotations):
            root = np.sqrt(precision)
            weights = skew.weights * root * root[skew.partners]
            return cls(eqx.tree_at(lambda planes: planes.weights, skew, weights), root, 1 / root)
        lower = np.linalg.cholesky(np.diag(precision) if precision.ndim == 1 else precision)
        blocks, basis, *_ = linalg.schur(lower.T @ _as_matrix(skew) @ lower)
        firsts = np.flatnonzero(np.diag(blocks, -1))
        pairs = np.column_stack([firsts, firsts + 1])
        planes = PlaneRotations(len(blocks), blocks[firsts, firsts + 1], pairs)
        return cls(planes, (lower @ basis).T, np.linalg.solve(lower.T, basis))

    def __call__(self, v: Vector) -> Vector:
        """Return JPv."""
        return _apply(self.out_of, self.planes(_apply(self.into, v)))

    def solve(self, v: Vector, time: Scalar) -> Vector:
        """Return (I + time·JP/2)⁻¹v."""
        turned = self.planes._resolvent(_apply(self.into, v), time)
        return v - time / 2 * _apply(self.out_of, turned)


@np.errstate(all="ignore")
def fitted_precision(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """P from chains' points, shaped (coordinate, chain); or only its diagonal, if they are few.

    A full P is exact on any Gaussian, and a diagonal one on independent coordinates. Chains that
    tell nothing, such as copies of one start, give the identity.
    """
    z, g = (a.T.astype(float) - a.mean(axis=1, dtype=float) for a in (positions, gradients))
    scale = z.std(axis=0)
    diagonal = g.std(axis=0) / scale
    is_dense = len(scale) <= min(MOST_DENSE, len(z) / _CHAINS_A_COORDINATE)
    if not np.all(np.isfinite(diagonal) & (diagonal > 0)):
        return np.eye(len(scale)) if is_dense else np.ones(len(scale))
    return _regressed(z / scale, g * scale) / np.outer(scale, scale) if is_dense else diagonal


def _regressed(z: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The positive definite matrix that is nearest to the slopes of −g on z."""
    slopes, _, rank, _ = np.linalg.lstsq(z, g, rcond=1e-4)
    values, vectors = np.linalg.eigh(-(slopes + slopes.T) / 2)
    if rank < len(values) or values[-1] <= 0:
        return np.eye(len(values))
    return vectors * values.clip(_FLATTEST * values[-1]) @ vectors.T


def _as_matrix(skew: Skew) -> np.ndarray:
    if isinstance(skew, DenseSkew):
        return np.asarray(skew.matrix, float)
    assert isinstance(skew, PlaneRotations)
    return np.asarray(skew.weights, float)[:, None] * np.eye(skew._dimension)[skew.partners]


def _apply(basis: Matrix | Vector | None, v: Vector) -> Vector:
    if basis is None:
        return v
    return basis * v if basis.ndim == 1 else matvec(basis, v)
