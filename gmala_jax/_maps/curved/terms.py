"""The terms of a curved map, on NumPy or JAX arrays: the fit and the sampler share them."""

from typing import Any

import numpy as np

SHIFT_TERMS = "square", "cube", "gate", "shift_spline"
SCALE_TERMS = "slope", "hinge", "scale_spline"
PLAIN_TERMS = "square", "cube", "slope", "hinge"  # Those with one coefficient.
SPLINE_TERMS = "shift_spline", "scale_spline"
NUM_INTERVALS = 44  # Of a spline: enough for a ridge that waves several times.
NUM_KNOTS = NUM_INTERVALS + 3
# Row k holds the coefficients of tᵏ in the four B-splines that cover an interval.
B_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_WINDOWS = np.arange(NUM_INTERVALS)[:, None] + np.arange(4)  # The knots of each interval.
# Beyond this a polynomial follows its tangent. It is over a hundred standard deviations of a ridge
# coordinate, since an early round sees only a small part of a long ridge.
_POLYNOMIAL_RANGE = 40.0


def term_value(kind: str, coefficient: Any, p: Any, q: Any) -> Any:
    """One term along the ridge coordinate p, where q = tanh p."""
    match kind:
        case "square" | "cube":
            clipped = _clipped(p)
            factor = 2 * p - clipped if kind == "square" else clipped * (3 * p - 2 * clipped)
            return coefficient * clipped * factor
        case "gate":
            return coefficient * q
        case "slope":
            return coefficient * p
        case "hinge":
            return coefficient * p * q
    xp = q.__array_namespace__()
    (a, b, c, d), t = _cubic_at(spline_table(xp.asarray(coefficient)), q)
    return a + t * (b + t * (c + t * d))


def term_with_slope(
    kind: str, coefficient: np.ndarray, p: np.ndarray, q: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A term and its derivative in p. A spline is given by its `spline_table`."""
    match kind:
        case "square":
            slope = 2 * coefficient * _clipped(p)
        case "cube":
            slope = 3 * coefficient * _clipped(p) ** 2
        case "gate":
            slope = coefficient * (1 - q * q)
        case "slope":
            slope = coefficient
        case "hinge":
            slope = coefficient * (q + p * (1 - q * q))
        case _:
            (a, b, c, d), t = _cubic_at(coefficient, q)
            middle = c + (last := t * d)
            first = b + t * middle
            return a + t * first, (first + t * (middle + last)) * (NUM_INTERVALS / 2) * (1 - q * q)
    return term_value(kind, coefficient, p, q), slope


def spline_table(knots: Any) -> Any:
    """The cubic on each interval, a row for each, of one B-spline or of several in turn."""
    xp, windows = knots.__array_namespace__(), knots[..., _WINDOWS].reshape(-1, 4)
    if xp is np:
        return windows @ B_SPLINE.T.astype(knots.dtype)
    # A GPU's matrix product would lose digits.
    return (windows[:, None] * xp.asarray(B_SPLINE[None], knots.dtype)).sum(-1)


def _cubic_at(table: Any, q: Any) -> tuple[Any, Any]:
    """Return the four coefficients of the cubic at each q, and how far into its interval q lies.

    `table` holds one spline for all of q, or one for each column of q.
    """
    xp = q.__array_namespace__()
    interval, t = locate(q)
    rows = interval + xp.arange(0, len(table), NUM_INTERVALS, dtype=interval.dtype)
    cubics = table.take(rows, axis=0, mode="clip")
    return [cubics[..., power] for power in range(4)], t


def _clipped(p: Any) -> Any:
    xp = p.__array_namespace__()
    return xp.minimum(xp.maximum(p, -_POLYNOMIAL_RANGE), _POLYNOMIAL_RANGE)


def locate(q: Any) -> tuple[Any, Any]:
    """Return the spline interval that holds q ∈ [−1, 1], and how far into it q lies."""
    xp, place = q.__array_namespace__(), (q + 1) * (NUM_INTERVALS / 2)
    interval = xp.minimum(xp.maximum(place.astype("int32"), 0), NUM_INTERVALS - 1)
    return interval, place - interval.astype(q.dtype)
