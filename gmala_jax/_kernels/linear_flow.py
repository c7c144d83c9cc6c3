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

MOST_FITTED = 64  # In more dimensions its dense products would cost more than they save.
LEAST_CHAINS_A_COORDINATE = 2
_FLATTEST = 1e-6  # An eigenvalue of P, as a share of the largest.


class LinearFlow(eqx.Module):
    """JP, as rotations of planes between two changes of basis. Without those, P is the identity."""

    planes: PlaneRotations
    into: Matrix | None = None
    out_of: Matrix | None = None

    @classmethod
    def of(cls, skew: Skew, precision: np.ndarray) -> Self:
        """With P = LLᵀ, JP is similar to the skew LᵀJL, whose real Schur form is such rotations."""
        lower = np.linalg.cholesky(precision)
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
    """Regress gradients on positions, both shaped (coordinate, chain). On a Gaussian it is exact.

    Chains that do not span every direction, such as copies of one start, give the identity.
    """
    z, g = (a.T.astype(float) - a.mean(axis=1, dtype=float) for a in (positions, gradients))
    scale = z.std(axis=0)
    if not np.isfinite(z / scale + g * scale).all():
        return np.eye(len(scale))
    slopes, _, rank, _ = np.linalg.lstsq(z / scale, g * scale, rcond=1e-4)
    values, vectors = np.linalg.eigh(-(slopes + slopes.T) / 2)
    if rank < len(scale) or values[-1] <= 0:
        return np.eye(len(scale))
    return vectors * values.clip(_FLATTEST * values[-1]) @ vectors.T / np.outer(scale, scale)


def _as_matrix(skew: Skew) -> np.ndarray:
    if isinstance(skew, DenseSkew):
        return np.asarray(skew.matrix, float)
    assert isinstance(skew, PlaneRotations)
    return np.asarray(skew.weights, float)[:, None] * np.eye(skew._dimension)[skew.partners]


def _apply(matrix: Matrix | None, v: Vector) -> Vector:
    return v if matrix is None else matvec(matrix, v)
