"""The circulation of a Gaussian that resembles the target, from which implicit solves start.

If the target had the precision P, the field would be γ(x) = −JPx, and the midpoint equation would
be one linear system. Its solution only guides the solver: any P leaves the chain exact.
"""

from typing import Self, cast

import equinox as eqx
import numpy as np
from scipy import linalg

from gmala_jax._density.types import Flag, Matrix, Scalar, Vector
from gmala_jax._kernels.skews import DenseSkew, PlaneRotations, Skew
from gmala_jax._maps.linalg import matvec

LEAST_CHAINS = 16  # Fewer give variances too noisy to help.
MOST_DENSE = 64  # In more dimensions dense products would cost more than they save.
_CHAINS_A_COORDINATE = 2  # With fewer, only the diagonal of P is fitted.
_STANDARD_ERRORS = 3  # An entry off P's diagonal that is within this many of 0 is set to 0.
_LEAST_MISFIT = 1e-30  # As a share of a gradient's variance. It keeps the weights finite.
_LEAST_EIGENVALUE = 1e-6  # Of P, as a share of the largest.

Basis = Matrix | Vector | None


class LinearFlow(eqx.Module):
    """JP, as rotations of planes between two changes of basis.

    A change of basis is a matrix, a vector that stands for a diagonal one, or None for none.

    Attributes:
        is_fitted: Whether P came from the chains. If not, P is I, and each solve finds a scale.
    """

    planes: PlaneRotations
    into: Basis = None
    out_of: Basis = None
    is_fitted: Flag | np.ndarray | bool = False

    @classmethod
    def of(cls, skew: Skew, precision: np.ndarray) -> Self:
        """With P = LLᵀ, JP is similar to the skew LᵀJL, whose real Schur form is such rotations."""
        if not (is_fitted := np.asarray(np.isfinite(precision).all())):
            precision = np.eye(len(precision)) if precision.ndim == 2 else np.ones(len(precision))
        if precision.ndim == 1 and isinstance(skew, PlaneRotations):
            root = np.sqrt(precision)
            weights = skew.weights * root * root[skew.partners]
            planes = eqx.tree_at(lambda planes: planes.weights, skew, weights)
            return cls(planes, cast(Vector, root), cast(Vector, 1 / root), is_fitted)
        lower = np.linalg.cholesky(np.diag(precision) if precision.ndim == 1 else precision)
        blocks, basis, *_ = linalg.schur(lower.T @ _as_matrix(skew) @ lower)
        firsts = np.flatnonzero(np.diag(blocks, -1))
        pairs = np.column_stack([firsts, firsts + 1])
        strengths = blocks[firsts, firsts + 1] if len(firsts) else 0.0
        planes = PlaneRotations(len(blocks), strengths, pairs)
        return cls(planes, (lower @ basis).T, np.linalg.solve(lower.T, basis), is_fitted)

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
    tell nothing, such as copies of one start, give NaN in the same shape, so that a later fit
    compiles nothing.
    """
    z, g = (a.T.astype(float) - a.mean(axis=1, dtype=float) for a in (positions, gradients))
    scale = z.std(axis=0)
    diagonal = g.std(axis=0) / scale
    is_dense = len(scale) <= min(MOST_DENSE, len(z) / _CHAINS_A_COORDINATE)
    if not np.all(np.isfinite(diagonal) & (diagonal > 0)):
        return np.full((len(scale),) * (2 if is_dense else 1), np.nan)
    return _regressed(z / scale, g * scale) / np.outer(scale, scale) if is_dense else diagonal


def _regressed(z: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The slopes of −g on z as a positive definite matrix, without those that are only noise."""
    count, size = z.shape
    slopes, _, rank, _ = np.linalg.lstsq(z, -g, rcond=1e-4)
    if rank < size:
        return slopes * np.nan
    # Pᵢⱼ is estimated from both gᵢ and gⱼ. The two are weighted by their inverse variances.
    misfit = np.sum((g + z @ slopes) ** 2, axis=0) / (count - size) + _LEAST_MISFIT * g.var(axis=0)
    weights = 1 / np.outer(np.diag(np.linalg.inv(z.T @ z)), misfit)
    entries = (weights * slopes + (weights * slopes).T) / (weights + weights.T)
    is_clear = entries**2 * (weights + weights.T) > _STANDARD_ERRORS**2
    values, vectors = np.linalg.eigh(np.where(is_clear | np.eye(size, dtype=bool), entries, 0))
    if values[-1] <= 0:
        return slopes * np.nan
    return vectors * values.clip(_LEAST_EIGENVALUE * values[-1]) @ vectors.T


def _as_matrix(skew: Skew) -> np.ndarray:
    if isinstance(skew, DenseSkew):
        return np.asarray(skew.matrix, float)
    assert isinstance(skew, PlaneRotations)
    return np.asarray(skew.weights, float)[:, None] * np.eye(skew._dimension)[skew.partners]


def _apply(basis: Basis, v: Vector) -> Vector:
    if basis is None:
        return v
    return basis * v if basis.ndim == 1 else matvec(basis, v)
