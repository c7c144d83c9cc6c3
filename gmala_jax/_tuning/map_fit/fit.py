"""From an ensemble's positions and gradients to a learned map, whatever the ensemble is like."""

import contextlib
from functools import partial
from typing import Any

import jax
import numpy as np

from gmala_jax._parts.learned_map import MOST_BENT, LearnedMap
from gmala_jax._tuning.map_fit.assembly import affine_map, assemble
from gmala_jax._tuning.map_fit.divergence import pointwise_misfit
from gmala_jax._tuning.map_fit.peeling import Cloud, balance, peel
from gmala_jax._tuning.map_fit.polish import polished
from gmala_jax._tuning.map_fit.recall import recall

_FARTHEST = 1e4  # In median deviations. Points deeper in a funnel's neck spoil the fit.
_TRUSTED = 5e-3  # The median misfit below which a map has found the right directions.
_POINTS_PER_COORDINATE = 10  # Fewer distinct points than this support no curve.
_MOST_POINTS = 1536  # The regression has no noise, so more points would only cost time.
_FLATTEST = 1e-13  # The least eigenvalue of a correlation matrix that is more than rounding.


def fit_map(
    positions: np.ndarray,
    gradients: np.ndarray,
    *,
    previous: LearnedMap | None = None,
    seed: int = 0,
    polish: bool = False,
) -> LearnedMap:
    """Fit a map to positions and the log density's gradients there, both shaped (n, d).

    The points need not be in equilibrium. The directions that `previous` bends are tried first, and
    it is kept if it still fits best. `polish` ends the fit with gradient descent on all its terms
    at once. Points that support no curved map give an affine one.
    """
    dtype = jax.dtypes.canonicalize_dtype(np.result_type(positions.dtype, np.float32))
    with np.errstate(all="ignore"):
        x, g = _usable(np.asarray(positions, float), np.asarray(gradients, float))
        if not len(x):
            return LearnedMap.identity(x.shape[1], dtype)
        rows = np.random.default_rng(seed).permutation(len(x))[:_MOST_POINTS]
        fitted = _first_that_works(x[rows], g[rows], previous, dtype)
        if previous is not None:
            kept: LearnedMap = jax.device_put(_cast(previous, dtype))
            fitted = min(kept, fitted, key=lambda map: _robust_misfit(map, x, g))
        return polished(fitted, x, g, seed) if polish else fitted


def _first_that_works(
    x: np.ndarray, g: np.ndarray, previous: LearnedMap | None, dtype: np.dtype
) -> LearnedMap:
    for fit in (partial(_curved, previous=previous), _whitening, _rescaling):
        with contextlib.suppress(np.linalg.LinAlgError):
            fitted = _cast(fit(x, g), dtype)
            if fitted and all(np.isfinite(a).all() for a in jax.tree.leaves(fitted)):
                return jax.device_put(fitted)
    return LearnedMap.identity(x.shape[1], dtype)


def _cast(map: LearnedMap | None, dtype: np.dtype) -> Any:
    return jax.tree.map(lambda a: np.asarray(a, dtype), map)


def _robust_misfit(map: LearnedMap, x: np.ndarray, g: np.ndarray) -> float:
    """A total misfit that a few wild points cannot decide."""
    return np.log1p(pointwise_misfit(map, x, g).clip(max=1e4)).sum()


def _usable(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points that are not finite, or so far out that they would set every scale."""
    rows = np.hstack([x, g])
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows):
        deviations = np.abs(rows - np.median(rows, axis=0))
        typical = np.median(deviations, axis=0)
        rows = rows[((deviations <= _FARTHEST * typical) | (typical == 0)).all(1)]
    return rows[:, : x.shape[1]], rows[:, x.shape[1] :]


def _curved(x: np.ndarray, g: np.ndarray, previous: LearnedMap | None) -> LearnedMap | None:
    enough = _POINTS_PER_COORDINATE * min(x.shape[1], MOST_BENT)
    if len(np.unique(x[:, 0])) < enough or (cloud := _balanced(x, g)) is None:
        return None
    hints = [] if previous is None else recall(previous, x)
    is_trusted = previous is not None and np.median(pointwise_misfit(previous, x, g)) < _TRUSTED
    leaves = peel(cloud.first(MOST_BENT), hints, bool(is_trusted))
    return assemble(x.mean(0), leaves, cloud.frame[MOST_BENT:])


def _whitening(x: np.ndarray, g: np.ndarray) -> LearnedMap | None:
    cloud = _balanced(x, g)
    return None if cloud is None else affine_map(x.mean(0), cloud.frame)


def _rescaling(x: np.ndarray, g: np.ndarray) -> LearnedMap:
    varies = (np.ptp(x, axis=0) > 0) & (np.ptp(g, axis=0) > 0)
    return affine_map(x.mean(0), np.diag(np.where(varies, np.sqrt(g.std(0) / x.std(0)), 1)))


def _balanced(x: np.ndarray, g: np.ndarray) -> Cloud | None:
    """The balanced cloud, unless the positions or the gradients lie in a subspace."""
    if len(x) <= x.shape[1] or not (_spans(x) and _spans(g)):
        return None
    cloud = Cloud(x - x.mean(0), g, np.eye(x.shape[1]))
    return balance(cloud.transformed(np.diag(1 / x.std(0))))


def _spans(values: np.ndarray) -> bool:
    if not np.ptp(values, axis=0).all():
        return False
    correlation = np.atleast_2d(np.corrcoef(values.T))
    return bool(np.linalg.eigvalsh(correlation)[0] > _FLATTEST)
