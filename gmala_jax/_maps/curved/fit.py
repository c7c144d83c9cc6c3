"""From positions and gradients to a curved map, whatever the points are like."""

import contextlib
from collections.abc import Callable

import jax
import numpy as np

from gmala_jax._maps.curved.assembly import assemble, decoupled
from gmala_jax._maps.curved.map import MOST_CURVED, LearnedMap
from gmala_jax._maps.curved.ordering import Cloud, TooManyTerms, find_order, whiten
from gmala_jax._maps.curved.warm_start import hints_from
from gmala_jax._maps.fisher import fisher_divergence
from gmala_jax._maps.map import History

_FARTHEST = 1e4  # In median deviations. Points deeper in a funnel's neck spoil the fit.
_TRUSTED = 5e-3  # The median divergence below which a map has found the right directions.
_EXACT = 1e-8  # A mean divergence that is only rounding.
_NEGLIGIBLE = 1e-4  # A mean divergence that no chain would notice.
_POLYNOMIALS = {"square", "cube", "slope"}
_TOLERANCES = 1e-1, 1e-2, 1e-3, 1e-4  # For `decoupled`, the boldest first.
_TOLERATED_LOSS = 1.05  # A map of fewer layers may have this many times the divergence.
# It may add this much too. More could hide a true dependence, which would matter beyond the data.
_TOLERATED_EXCESS = 1e-6
_CENTRAL_SHARE = 0.3  # Of the points, for a second fit without the far ones.
_POINTS_PER_COORDINATE = 10  # Fewer distinct points than this support no curve.
_MOST_POINTS = 1536  # The regression has no noise, so more points would only cost time.
_FLATTEST = 1e-13  # The least eigenvalue of a correlation matrix that is more than rounding.


@np.errstate(all="ignore")
def fit_curved(history: History, previous: LearnedMap | None) -> LearnedMap | None:
    """Fit a curved map, trying the directions of `previous` first. Return the better of the two."""
    x, g = _usable(history.positions, history.gradients)
    if not len(x):
        return previous
    rows = history.rng.permutation(len(x))[:_MOST_POINTS]

    def divergence(map: LearnedMap) -> float:  # A mean that a few wild points cannot decide.
        return np.log1p(fisher_divergence(map, x, g).clip(max=1e4)).mean()

    maps = [previous, fitted := _try_fit(x[rows], g[rows], previous, history)]
    if fitted is not None and _may_extrapolate_badly(fitted, divergence(fitted)):
        # Far points draw the search to terms that only mimic a polynomial, and fail beyond the
        # data. The central points give it a second chance.
        radii = np.linalg.norm((x[rows] - np.median(x, axis=0)) / x.std(axis=0), axis=1)
        central = rows[radii < np.quantile(radii, _CENTRAL_SHARE)]
        maps.append(_try_fit(x[central], g[central], None, history))
    best = min((map for map in maps if map is not None), key=divergence, default=None)
    return best if best is None or best is previous else _shallowest(best, divergence)


def _may_extrapolate_badly(map: LearnedMap, divergence: float) -> bool:
    return bool(map.kinds) and divergence > (_NEGLIGIBLE if map.kinds <= _POLYNOMIALS else _EXACT)


def _shallowest(map: LearnedMap, divergence: Callable[[LearnedMap], float]) -> LearnedMap:
    """The same map in fewer layers, if that fits about as well."""
    limit = _TOLERATED_LOSS * divergence(map) + _TOLERATED_EXCESS
    trials = (decoupled(map, tolerance) for tolerance in _TOLERANCES)
    shallower = (trial for trial in trials if trial.num_array_calls < map.num_array_calls)
    return next((trial for trial in shallower if divergence(trial) < limit), map)


def _try_fit(
    x: np.ndarray, g: np.ndarray, previous: LearnedMap | None, history: History
) -> LearnedMap | None:
    with contextlib.suppress(np.linalg.LinAlgError, TooManyTerms):
        fitted = _fit(x, g, previous, history.most_terms)
        fitted = jax.tree.map(lambda a: np.asarray(a, history.dtype), fitted)
        if all(np.isfinite(a).all() for a in jax.tree.leaves(fitted)):
            return fitted
    return None


def _fit(
    x: np.ndarray, g: np.ndarray, previous: LearnedMap | None, most_terms: float
) -> LearnedMap | None:
    d = x.shape[1]
    if len(np.unique(x[:, 0])) < max(d + 1, _POINTS_PER_COORDINATE * min(d, MOST_CURVED)):
        return None
    if not (_spans(x) and _spans(g)):
        return None
    cloud = whiten(Cloud(x - x.mean(0), g, np.eye(d)).transformed(np.diag(1 / x.std(0))))
    hints = hints_from(previous, x) if previous and previous.kinds else []
    is_trusted = previous is not None and np.median(fisher_divergence(previous, x, g)) < _TRUSTED
    fits = find_order(cloud.first(MOST_CURVED), hints, bool(is_trusted), most_terms)
    return assemble(x.mean(0), fits, cloud.rows[MOST_CURVED:])


def _usable(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points that are not finite, or so far out that they would set every scale."""
    rows = np.hstack([x, g], dtype=float)
    rows = rows[np.isfinite(rows).all(1)]
    if len(rows):
        deviations = np.abs(rows - np.median(rows, axis=0))
        typical = np.median(deviations, axis=0)
        rows = rows[((deviations <= _FARTHEST * typical) | (typical == 0)).all(1)]
    return rows[:, : x.shape[1]], rows[:, x.shape[1] :]


def _spans(values: np.ndarray) -> bool:
    if not np.ptp(values, axis=0).all():
        return False
    correlation = np.atleast_2d(np.corrcoef(values.T))
    return bool(np.linalg.eigvalsh(correlation)[0] > _FLATTEST)
