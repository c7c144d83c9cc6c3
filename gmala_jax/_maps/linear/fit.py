"""Fit linear coordinates, in which positions and gradients have the same covariance."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
import scipy.sparse

from gmala_jax._maps.fisher import covariance, fisher_whitening
from gmala_jax._maps.linear.map import DenseMap, DiagonalMap, LowRankMap
from gmala_jax._maps.map import History

LARGEST_DENSE = 256  # Beyond this a dense map costs a step more than most densities do.
_RANK = 16  # The directions that a wider map may add to its diagonal,
_LEAST_STRETCH = 1.5  # if they are off by more than this factor.
_MOST_GROWTH = 30.0  # In one fit. Where the gradient is constant, the fitted scale is infinite.
_MOST_SHRINKAGE = 1e4  # In one fit. Shrinking too far is safe, and soon undone.
_OUTLYING = 30.0  # A point this many times further out than most would set every scale.
_WORST_CONDITION = 1e10  # Beyond this a round trip through the map loses most of its digits.

LinearMap: TypeAlias = DiagonalMap | DenseMap | LowRankMap


def fit_linear(history: History, previous: LinearMap | None) -> LinearMap | None:
    """The fit is made in the coordinates of `previous`, and moves a bounded way from them."""
    if not len(x := history.positions):
        return None
    previous = previous or unit_map(x[0])
    basis, dual_basis = bases(previous)
    z, score = (x - previous.centre) @ dual_basis.T, history.gradients @ basis
    is_typical = _is_typical(z) & _is_typical(score)
    if is_typical.sum() < 2:
        return None
    z, score, centre = z[is_typical], score[is_typical], x[is_typical].mean(axis=0)
    if history.has_edge:
        z, score = _with_edge(z, score)
    factors = np.where(z.std(axis=0) > 0, np.sqrt(z.std(axis=0) / score.std(axis=0)), 1)
    factors = np.nan_to_num(factors, nan=1.0).clip(1 / _MOST_SHRINKAGE, _MOST_GROWTH)
    z, score = (z - z.mean(axis=0)) / factors, (score - score.mean(axis=0)) * factors
    if isinstance(previous, DenseMap):
        return _dense(centre, basis * factors, z, score)
    return _low_rank(centre, previous.scale * factors, z, score)


def unit_map(centre: Any) -> LinearMap:
    is_dense = len(centre) <= LARGEST_DENSE
    unit: Any = np.eye(len(centre)) if is_dense else np.ones(len(centre))
    centre = centre.astype(float)
    return DenseMap(centre, unit, unit) if is_dense else DiagonalMap(centre, unit)


def bases(map: LinearMap) -> tuple[Any, Any]:
    """∂x/∂z and its inverse, on the host. Of a low-rank map, only the diagonal."""
    if isinstance(map, DenseMap):
        return map.basis, map.dual_basis
    return scipy.sparse.diags_array(map.scale), scipy.sparse.diags_array(1 / map.scale)


def largest_change(old: LinearMap, new: LinearMap) -> float:
    """The largest factor by which a direction grew or shrank."""
    change = bases(old)[1] @ bases(new)[0]
    factors = np.linalg.svdvals(change) if isinstance(old, DenseMap) else change.diagonal()
    return float(np.exp(np.abs(np.log(factors)).max()))


def _dense(centre: Any, basis: Any, z: np.ndarray, score: np.ndarray) -> DenseMap | None:
    directions, stretches = _stretches(z, score)
    # The axes are turned to the principal ones, so that J can pair them by their widths.
    _, axes = np.linalg.eigh(covariance(z @ (directions / stretches)))
    basis = basis @ (directions * stretches) @ axes[:, ::-1]
    scale = np.linalg.norm(basis, axis=1)
    shape = basis / scale[:, None]
    if not (np.isfinite(shape).all() and np.linalg.cond(shape) < _WORST_CONDITION):
        return None
    return DenseMap(centre, basis, np.linalg.inv(shape) / scale)


def _with_edge(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add Var(z)⁻¹/2 to the gradients' variance, since a hard edge confines without any slope."""
    z, score = z - z.mean(axis=0), score - score.mean(axis=0)
    standard = np.nan_to_num(z / z.std(axis=0))
    if z.shape[1] <= LARGEST_DENSE:
        standard = standard @ np.linalg.pinv(covariance(standard), rtol=1e-8, hermitian=True)
    return np.vstack([z, z]), np.vstack([2**0.5 * score, np.nan_to_num(-standard / z.std(axis=0))])


def _stretches(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal columns, and how much wider than N(0, I) the target is along each."""
    ridge = 1e-6 * np.sqrt(z.var(axis=0).mean() * score.var(axis=0).mean()) + 1e-100
    _, factors, rows = np.linalg.svd(fisher_whitening(z, score, ridge))
    return rows.T, (1 / factors).clip(1 / _MOST_GROWTH, _MOST_GROWTH)


def _low_rank(centre: Any, scale: Any, z: np.ndarray, score: np.ndarray) -> LinearMap:
    """Add to a diagonal map the directions that stand out from it."""
    rows, stretches = _stretched_directions(z, score)
    if (stretches == 1).all():
        return DiagonalMap(centre, scale)
    for _ in range(2):
        # Those directions have distorted the diagonal, so it is fitted again without them.
        rest, rest_score = (cloud - cloud @ rows.T @ rows for cloud in (z, score))
        factors = np.nan_to_num(np.sqrt(rest.std(0) / rest_score.std(0)), nan=1.0).clip(0.1, 10)
        z, score, scale = z / factors, score * factors, scale * factors
        rows, stretches = _stretched_directions(z, score)
    return LowRankMap(centre, scale, rows, stretches)


def _stretched_directions(z: np.ndarray, score: np.ndarray) -> tuple[Any, Any]:
    """Orthonormal rows with their stretches, padded with zeros and ones to a fixed rank."""
    rows, factors = np.zeros((_RANK, z.shape[1])), np.ones(_RANK)
    span = scipy.linalg.orth(np.hstack([_leading(z), _leading(score)]))
    directions, stretches = _stretches(z @ span, score @ span)
    kept = np.argsort(-np.abs(np.log(stretches)))[:_RANK]
    kept = kept[np.abs(np.log(stretches[kept])) > np.log(_LEAST_STRETCH)]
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
