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
# Beyond this a polynomial follows its tangent. It is over a hundred standard deviations of a ridge
# coordinate, since an early round sees only a small part of a long ridge.
_POLYNOMIAL_RANGE = 40.0


def term_value(kind: str, coefficient: Any, p: Any, q: Any) -> Any:
    """One term along the ridge coordinate p, where q = tanh p."""
    match kind:
        case "square" | "cube":
            near = p.clip(-_POLYNOMIAL_RANGE, _POLYNOMIAL_RANGE)
            factor = 2 * p - near if kind == "square" else near * (3 * p - 2 * near)
            return coefficient * near * factor
        case "gate":
            return coefficient * q
        case "slope":
            return coefficient * p
        case "hinge":
            return coefficient * p * q
    return _spline(coefficient, q)


def _spline(knots: Any, q: Any) -> Any:
    """One cubic B-spline at every q, or a row of `knots` for each q. Chains share the table."""
    xp = q.__array_namespace__()
    windows = xp.stack([knots[..., k : k + NUM_INTERVALS].ravel() for k in range(4)], 1)
    table = (windows[:, None] * xp.asarray(B_SPLINE[None], q.dtype)).sum(-1)
    interval, t = locate(q)
    rows = interval + xp.arange(0, len(table), NUM_INTERVALS, dtype=interval.dtype)
    a, b, c, d = xp.take(table, rows, axis=0, mode="clip").T
    return a + t * (b + t * (c + t * d))


def locate(q: Any) -> tuple[Any, Any]:
    """Return the spline interval that holds q ∈ [−1, 1], and how far into it q lies."""
    place = (q + 1) * (NUM_INTERVALS / 2)
    interval = place.astype("int32").clip(0, NUM_INTERVALS - 1)
    return interval, place - interval.astype(q.dtype)
