"""Fit linear coordinates, in which positions and gradients have the same covariance."""

from typing import Any

import numpy as np

from gmala_jax._maps.fisher import covariance, divergence_after_rescaling, fisher_whitening
from gmala_jax._maps.linear.map import DenseMap, LinearMap, LowRankMap
from gmala_jax._maps.map import History

LARGEST_DENSE = 256  # Beyond this a dense map costs a step more than most densities do.
_RANK = 32  # The directions that a wider map may add to its diagonal.
_MOST_GROWTH = 30.0  # In one fit. Where the gradient is constant, the fitted scale is infinite.
_MOST_SHRINKAGE = 1e4  # In one fit. Shrinking too far is safe, and soon undone.
_OUTLYING = 30.0  # Times further out than most points are.
_WORST_CONDITION = 1e10  # Beyond this a round trip through the map loses most of its digits.


def fit_linear(history: History, previous: LinearMap | None) -> LinearMap | None:
    """Rescale each coordinate, then stretch the directions that stand out from that.

    The fit starts from `previous` or from its scales alone, whichever suits the points better, and
    moves a bounded way from there.
    """
    x, g = history.positions, history.gradients
    if not len(x):
        return None
    previous = previous or unit_map(x[0])
    is_typical = typical_rows(*to_linear(previous, x, g))
    if is_typical.sum() < 4:
        return None
    x, g = x[is_typical], g[is_typical]
    bases = [unit_map(previous.on_host.centre, previous.diagonal_scale)]
    bases += [previous.on_host] if isinstance(previous, DenseMap) else []
    base = min(bases, key=lambda map: float(divergence_after_rescaling(*to_linear(map, x, g))))
    z, score = (cloud - cloud.mean(axis=0) for cloud in to_linear(base, x, g))
    if history.has_edge:
        z, score = _with_edge(z, score)
    factors = _widths(z, score).clip(1 / _MOST_SHRINKAGE, _MOST_GROWTH)
    try:
        rows, stretches = _validated_stretches(z / factors, score * factors)
    except np.linalg.LinAlgError:  # Chains that run away overflow a covariance.
        return None
    if isinstance(base, LowRankMap):
        return _low_rank(x.mean(axis=0), base.scale * factors, rows, stretches)
    stretch = np.eye(x.shape[1]) + rows.T * (stretches - 1) @ rows
    return _dense(x.mean(axis=0), base.basis * factors @ stretch)


def unit_map(centre: Any, scale: Any = 1.0) -> LinearMap:
    centre, scale = centre.astype(float), np.full(len(centre), scale, float)
    if len(centre) > LARGEST_DENSE:
        return _low_rank(centre, scale, np.zeros((0, len(centre))), np.ones(0))
    bases: Any = np.diag(scale), np.diag(1 / scale)
    return DenseMap(centre, *bases)


def to_linear(map: LinearMap, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return map.forward_rows(x), map.score_rows(g)


def typical_rows(z: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Mark the rows that are not so far out, in either cloud, that they would set every scale."""
    return _is_typical(z) & _is_typical(score)


def _widths(z: np.ndarray, score: np.ndarray) -> np.ndarray:
    """How much wider than N(0, 1) each centred column is, and 1 where the points do not say."""
    spread, slope = np.linalg.norm(z, axis=0), np.linalg.norm(score, axis=0)
    return np.nan_to_num(np.where(spread > 0, np.sqrt(spread / slope), 1), nan=1.0)


def _validated_stretches(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows, and how much wider than N(0, I) the target is along each.

    Few points make chance directions stand out. So the direction of each rank gets the stretch that
    one half of the points shows along the direction of that rank from the other half.
    """
    halves = list(zip(np.array_split(z, 2), np.array_split(score, 2), strict=True))
    d, count = z.shape[1], len(z) // 2
    rank = d if d <= min(LARGEST_DENSE, count - 2) else 2 * min(_RANK, max(1, count // 4), d // 2)
    widths = []
    for fitted, held_out in halves, halves[::-1]:
        rows = _directions(*fitted, rank)
        widths.append(_widths(*(cloud @ rows.T for cloud in held_out)))
    stretches = np.sqrt(np.prod(np.clip(widths, 1 / _MOST_GROWTH, _MOST_GROWTH), axis=0))
    return _directions(z, score, rank), stretches


def _directions(z: np.ndarray, score: np.ndarray, rank: int) -> np.ndarray:
    """The axes of the Fisher fit, narrowest first, where the clouds are widest if not all fit."""
    span = np.eye(rank)
    if rank < z.shape[1]:
        span, _ = np.linalg.qr(np.hstack([_leading(z, rank // 2), _leading(score, rank // 2)]))
    z, score = z @ span, score @ span
    ridge = 1e-6 * np.sqrt(z.var(axis=0).mean() * score.var(axis=0).mean()) + 1e-100
    return np.linalg.svd(fisher_whitening(z, score, ridge))[2] @ span.T


def _leading(cloud: np.ndarray, count: int) -> np.ndarray:
    """About the leading principal directions, by power iteration from some of the points."""
    directions = cloud[np.arange(count) * len(cloud) // count].T
    for _ in range(3):
        directions, _ = np.linalg.qr(cloud.T @ (cloud @ directions))
    return directions


def _dense(centre: Any, basis: Any) -> DenseMap | None:
    scale = np.linalg.norm(basis, axis=1)
    shape = basis / scale[:, None]
    if not (np.isfinite(shape).all() and np.linalg.cond(shape) < _WORST_CONDITION):
        return None
    return DenseMap(centre, basis, np.linalg.inv(shape) / scale)


def _low_rank(centre: Any, scale: Any, rows: np.ndarray, stretches: np.ndarray) -> LowRankMap:
    """Keep the largest stretches, padded with zeros and ones to a fixed rank."""
    kept = np.argsort(-np.abs(np.log(stretches)))[:_RANK]
    directions: Any = np.zeros((_RANK, len(centre)))
    factors: Any = np.ones(_RANK)
    directions[: len(kept)], factors[: len(kept)] = rows[kept], stretches[kept]
    return LowRankMap(centre, scale, directions, factors)


def _with_edge(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Add Var(z)⁻¹/2 to the gradients' variance, since a hard edge confines without any slope."""
    standard = np.nan_to_num(z / z.std(axis=0))
    if 10 * z.shape[1] <= len(z):
        standard = standard @ np.linalg.pinv(covariance(standard), rtol=1e-8, hermitian=True)
    scores = 2**0.5 * score, np.nan_to_num(-standard / z.std(axis=0))
    return z.repeat(2, axis=0), np.stack(scores, axis=1).reshape(-1, z.shape[1])


def _is_typical(cloud: np.ndarray) -> np.ndarray:
    distances = np.linalg.norm(cloud - np.median(cloud, axis=0), axis=1)
    return np.isfinite(distances) & (distances <= _OUTLYING * np.quantile(distances, 0.8))
