"""Fit linear coordinates, in which positions and gradients have the same covariance."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from gmala_jax._maps.fisher import covariance, divergence_after_rescaling, fisher_precision
from gmala_jax._maps.linear.map import DenseMap, LinearMap, LowRankMap
from gmala_jax._maps.map import History

LARGEST_DENSE = 256  # Beyond this a dense map costs a step more than most densities do.
_RANK = 32  # The most directions that a low-rank map adds to its diagonal.
# Each direction adds to the cost of a step, so this rank is used if it holds every large stretch.
_LOW_RANK = 4
_SLIGHT_STRETCH = 0.14  # A stretch is large if its |log| is above this, which is about 15%.
_MOST_GROWTH = 30.0  # Of a scale in one fit. A constant gradient would make the scale infinite.
_MOST_SHRINKAGE = 1e4  # Of a scale in one fit. Shrinking too far is safe, and soon undone.
_OUTLYING = 30.0  # An outlier's distance from the median is over this × the 80% quantile.
_WORST_CONDITION = 1e10  # Beyond this a round trip through the map loses most of its digits.
_ROUNDING = 1e-11  # Of the mean variance. It keeps the covariance of a flat cloud positive.


def fit_linear(history: History, previous: LinearMap | None) -> LinearMap | None:
    """Rescale each coordinate, then stretch the directions that stand out from that.

    The fit starts from `previous` or from its scales alone, whichever suits the points better, and
    moves a bounded way from there.
    """
    x, g = history.positions, history.gradients
    if not len(x):
        return None
    previous = previous or unit_map(x[0])
    z, _, score = previous.transform_rows(x, g)
    is_typical = typical_rows(z, score)
    if is_typical.sum() < 4:
        return None
    if not is_typical.all():
        x, g, z, score = (rows[is_typical] for rows in (x, g, z, score))
    centre, scale, is_dense = x.mean(axis=0), previous.diagonal_scale, x.shape[1] <= LARGEST_DENSE
    rescaled = (x - centre) / scale, g * scale
    is_kept = is_dense and divergence_after_rescaling(z, score) < divergence_after_rescaling(
        *rescaled
    )
    z, score = (cloud - cloud.mean(axis=0) for cloud in ((z, score) if is_kept else rescaled))
    if history.has_edge:
        z, score = _with_edge(z, score)
    factors = _widths(_squares(z), _squares(score)).clip(1 / _MOST_SHRINKAGE, _MOST_GROWTH)
    with contextlib.suppress(np.linalg.LinAlgError):  # Chains that run away overflow a covariance.
        rows, stretches = _validated_stretches(z / factors, score * factors)
        if not is_dense:
            return _low_rank(centre, scale * factors, rows, stretches)
        stretch = np.eye(x.shape[1]) + rows.T * (stretches - 1) @ rows
        basis = previous.on_host.basis if is_kept else np.diag(scale)
        return _dense(centre, basis * factors @ stretch)
    return None


def unit_map(centre: Any, scale: Any = 1.0) -> LinearMap:
    centre, scale = centre.astype(float), np.full(len(centre), scale, float)
    if len(centre) > LARGEST_DENSE:
        return _low_rank(centre, scale, np.zeros((0, len(centre))), np.ones(0))
    bases: Any = np.diag(scale), np.diag(1 / scale)
    return DenseMap(centre, *bases)


def typical_rows(z: np.ndarray, score: np.ndarray) -> np.ndarray:
    """Mark the rows that are no outliers in position or gradient. Outliers set every scale."""
    return _is_typical(z) & _is_typical(score)


def _squares(cloud: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->j", cloud, cloud)


def _widths(spreads: np.ndarray, stiffnesses: np.ndarray) -> np.ndarray:
    """How much wider than N(0, 1) each axis is, or 1 if its sums of squares do not say."""
    widths = np.sqrt(np.sqrt(spreads) / np.sqrt(stiffnesses))
    return np.where((spreads > 0) & ~np.isnan(widths), widths, 1)


def _validated_stretches(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormal rows, and how much wider than N(0, I) the target is along each.

    With few points, some directions stand out by chance. So the stretches are cross-validated: the
    k-th direction is found in one half of the points, and its stretch is measured in the other.
    """
    d, count, middle = z.shape[1], len(z) // 2, (len(z) + 1) // 2
    halves = (z[:middle], score[:middle]), (z[middle:], score[middle:])
    if d <= min(LARGEST_DENSE, count - 2):
        *fitted, rows = _all_directions(halves)
    else:
        rank = 2 * min(_RANK, max(1, count // 4), d // 2)
        *fitted, rows = (_leading_directions(*part, rank) for part in (*halves, (z, score)))
    squares = [
        [_squares(cloud @ directions.T) for cloud in held_out]
        for directions, held_out in zip(fitted, halves[::-1], strict=True)
    ]
    first, second = _widths(*np.swapaxes(squares, 0, 1)).clip(1 / _MOST_GROWTH, _MOST_GROWTH)
    return rows, np.sqrt(first * second)


def _all_directions(halves: Sequence[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The `_axes` of each half, and then of the whole. The whole must be centred."""
    shares = np.array([len(z) for z, _ in halves]) / sum(len(z) for z, _ in halves)
    within = np.array([[covariance(cloud) for cloud in half] for half in halves])
    means = np.array([[cloud.mean(axis=0, keepdims=True) for cloud in half] for half in halves])
    whole = np.tensordot(shares, within + means.mT * means, 1)
    return _axes(*np.swapaxes([*within, whole], 0, 1))


def _leading_directions(z: np.ndarray, score: np.ndarray, rank: int) -> np.ndarray:
    """The `_axes` within the span of the leading principal directions of `z` and of `score`."""
    span = np.eye(rank)
    if rank < z.shape[1]:
        span, _ = np.linalg.qr(np.hstack([_leading(z, rank // 2), _leading(score, rank // 2)]))
    return _axes(covariance(z @ span), covariance(score @ span)) @ span.T


def _axes(spread: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """The eigenvectors of `fisher_precision`, as rows, narrowest first. Inputs may be stacked.

    A small multiple of I is added, so that directions outside the points' span stay unstretched.
    """
    identity = np.eye(spread.shape[-1])
    sizes = [
        np.einsum("...ii", each)[..., None, None] / len(identity) for each in (spread, stiffness)
    ]
    ridge = 1e-6 * np.sqrt(sizes[0] * sizes[1]) + 1e-100
    spread = spread + (ridge + _ROUNDING * sizes[0]) * identity
    return np.linalg.eigh(-fisher_precision(spread, stiffness + ridge * identity))[1].mT


def _leading(cloud: np.ndarray, count: int) -> np.ndarray:
    """About the leading principal directions, by power iteration from some of the points."""
    directions = cloud[np.arange(count) * len(cloud) // count].T
    for _ in range(3):
        directions, _ = np.linalg.qr(cloud.T @ (cloud @ directions))
    return directions


def _dense(centre: Any, basis: Any) -> DenseMap | None:
    scale = np.linalg.norm(basis, axis=1)
    dual = np.linalg.inv(basis / scale[:, None])  # Its size is about the condition number.
    return (
        DenseMap(centre, basis, dual / scale) if np.linalg.norm(dual) < _WORST_CONDITION else None
    )


def _low_rank(centre: Any, scale: Any, rows: np.ndarray, stretches: np.ndarray) -> LowRankMap:
    """Keep the largest stretches, padded with zeros and ones to one of two ranks."""
    sizes = np.abs(np.log(stretches))
    rank = _RANK if np.sum(sizes > _SLIGHT_STRETCH) > _LOW_RANK else _LOW_RANK
    kept = np.argsort(-sizes)[:rank]
    directions: Any = np.zeros((rank, len(centre)))
    factors: Any = np.ones(rank)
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
    """Mark the rows that are no outliers. A sort is several times as fast as `np.quantile`."""
    count = len(cloud)
    columns = cloud.T.copy()
    columns.sort()
    offsets = cloud - (columns[:, (count - 1) // 2] + columns[:, count // 2]) / 2
    distances = np.sqrt(_squares(offsets.T))
    usual = np.interp(0.8 * (count - 1), np.arange(count), np.sort(distances))
    return np.isfinite(distances) & (distances <= _OUTLYING * usual)
