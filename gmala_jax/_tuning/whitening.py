"""Linear coordinates in which positions and gradients have the same covariance.

That is the affine map with the least Fisher divergence from N(0, I). For a Gaussian it is exact
from any d + 1 points, in equilibrium or not, so it works like a quasi-Newton method on the way in.
"""

import dataclasses
from typing import Any, Self

import numpy as np
import scipy.linalg

from gmala_jax._parts.maps import DenseMap, DiagonalMap, LowRankMap, Map

LARGEST_DENSE = 256
_RANK = 16
_MOST_GROWTH = 30.0  # Where the gradient is constant, the fitted scale is infinite.
_MOST_SHRINKAGE = 1e4
_OUTLYING = 30.0


@dataclasses.dataclass(frozen=True, eq=False)
class Frame:
    """x = centre + scale·(shape @ z). `map` may refine it by a few more directions."""

    centre: np.ndarray
    scale: np.ndarray
    shape: np.ndarray | None
    map: Map

    @classmethod
    def of(cls, centre: Any, scale: Any, shape: np.ndarray | None) -> Self:
        if shape is None:
            return cls(centre, scale, None, DiagonalMap(centre, scale))
        basis: Any = scale[:, None] * shape
        return cls(centre, scale, shape, DenseMap(centre, basis, np.linalg.inv(shape) / scale))

    @classmethod
    def unit(cls, centre: np.ndarray) -> Self:
        d = len(centre)
        return cls.of(centre.astype(float), np.ones(d), np.eye(d) if d <= LARGEST_DENSE else None)

    def whiten(self, x: np.ndarray) -> np.ndarray:
        u = (x - self.centre) / self.scale
        return u if self.shape is None else np.linalg.solve(self.shape, u.T).T

    def push(self, z: np.ndarray) -> np.ndarray:
        """A displacement of z as one of x."""
        return (z if self.shape is None else z @ self.shape.T) * self.scale

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """A gradient in x as one in z."""
        return gradient * self.scale if self.shape is None else gradient * self.scale @ self.shape


def refit(
    frame: Frame, positions: np.ndarray, gradients: np.ndarray, has_walls: bool
) -> tuple[Frame, float]:
    """Return a better frame for points shaped (n, d), and the largest factor that it changed by."""
    if not len(positions):
        return frame, 1.0
    z, score = frame.whiten(positions), frame.pull(gradients)
    is_typical = _is_typical(z) & _is_typical(score)
    if is_typical.sum() < 2:
        return frame, 1.0
    z, score, centre = z[is_typical], score[is_typical], positions[is_typical].mean(axis=0)
    if has_walls:
        z, score = _with_walls(z, score)
    factors = np.where(z.std(axis=0) > 0, np.sqrt(z.std(axis=0) / score.std(axis=0)), 1)
    factors = np.nan_to_num(factors, nan=1.0).clip(1 / _MOST_SHRINKAGE, _MOST_GROWTH)
    z, score = (z - z.mean(axis=0)) / factors, (score - score.mean(axis=0)) * factors
    if frame.shape is None:
        return _low_rank(Frame.of(centre, frame.scale * factors, None), z, score), _extent(factors)
    directions, stretches = _balance(z, score)
    update = factors[:, None] * (directions * stretches) @ directions.T
    # The axes are turned to the principal ones, so that J can pair them by their widths.
    _, axes = np.linalg.eigh(_covariance(z @ (directions / stretches) @ directions.T))
    basis = frame.push((update @ axes[:, ::-1]).T).T
    scale = np.linalg.norm(basis, axis=1)
    shape = basis / scale[:, None]
    if not (np.isfinite(shape).all() and np.linalg.cond(shape) < 1e10):
        return frame, 1.0
    return Frame.of(centre, scale, shape), _extent(np.linalg.svdvals(update))


def _with_walls(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add Var(z)⁻¹/2 to the gradients' variance, since a hard edge confines without any slope."""
    z, score = z - z.mean(axis=0), score - score.mean(axis=0)
    standard = np.nan_to_num(z / z.std(axis=0))
    if z.shape[1] <= LARGEST_DENSE:
        standard = standard @ np.linalg.pinv(_covariance(standard), rtol=1e-8, hermitian=True)
    return np.vstack([z, z]), np.vstack([2**0.5 * score, np.nan_to_num(-standard / z.std(axis=0))])


def _balance(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve Σ·Cov(score)·Σ = Cov(z); return Σ's eigenvectors and the roots of its eigenvalues."""
    a, b = _covariance(z), _covariance(score)
    # Directions that neither cloud spans are left as they are.
    ridge = 1e-6 * np.sqrt(np.trace(a) * np.trace(b)) / len(a) + 1e-100
    a, b = a + ridge * np.eye(len(a)), b + ridge * np.eye(len(a))
    root, inverse_root = _power(b, 0.5), _power(b, -0.5)
    values, directions = np.linalg.eigh(inverse_root @ _power(root @ a @ root, 0.5) @ inverse_root)
    return directions, np.sqrt(np.abs(values)).clip(1 / _MOST_GROWTH, _MOST_GROWTH)


def _low_rank(frame: Frame, z: np.ndarray, score: np.ndarray) -> Frame:
    """Add the directions along which the diagonal frame is off by more than a half."""
    scale: Any = frame.scale
    rows, stretches = _outstanding(z, score)
    if (stretches == 1).all():
        return frame
    for _ in range(2):
        # Those directions have distorted the diagonal, so it is fitted again without them.
        rest, rest_score = (cloud - cloud @ rows.T @ rows for cloud in (z, score))
        factors = np.nan_to_num(np.sqrt(rest.std(0) / rest_score.std(0)), nan=1.0).clip(0.1, 10)
        z, score, scale = z / factors, score * factors, scale * factors
        rows, stretches = _outstanding(z, score)
    parts: Any = frame.centre, scale, rows, stretches
    return dataclasses.replace(frame, map=LowRankMap(*parts))


def _outstanding(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows with their stretches, padded with zeros and ones to a fixed rank."""
    rows, factors = np.zeros((_RANK, z.shape[1])), np.ones(_RANK)
    span = scipy.linalg.orth(np.hstack([_leading(z), _leading(score)]))
    directions, stretches = _balance(z @ span, score @ span)
    kept = np.argsort(-np.abs(np.log(stretches)))[:_RANK]
    kept = kept[np.abs(np.log(stretches[kept])) > np.log(1.5)]
    rows[: len(kept)], factors[: len(kept)] = (span @ directions[:, kept]).T, stretches[kept]
    return rows, factors


def _leading(cloud: np.ndarray) -> np.ndarray:
    """About the leading principal directions, by power iteration from some of the points."""
    directions = cloud[:: max(1, len(cloud) // _RANK)][:_RANK].T
    for _ in range(4):
        directions, _ = np.linalg.qr(cloud.T @ (cloud @ directions))
    return directions


def _is_typical(cloud: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(cloud - np.median(cloud, axis=0), axis=1)
    return np.isfinite(distances) & (distances <= _OUTLYING * np.quantile(distances, 0.8))


def _covariance(centred: np.ndarray) -> np.ndarray:
    return centred.T @ centred / len(centred)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-16 * values[-1]) ** exponent @ vectors.T


def _extent(factors: np.ndarray) -> float:
    return float(np.exp(np.abs(np.log(factors)).max()))
