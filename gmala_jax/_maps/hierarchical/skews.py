"""Fit the monotone transform of each log scale, whose law has a long tail towards zero."""

from typing import Any

import numpy as np
from scipy import optimize

from gmala_jax._maps.fisher import divergence_after_rescaling
from gmala_jax._maps.sinh_arcsinh import Tails

_NO_SKEW = np.array([0.0, 1.0, 0.0, 0.0])
_PENALTY = 2.0  # Over the number of points. It keeps tails that nobody has seen linear.
_NUDGE = 1e-7  # The step of a finite difference.
_TOLERANCE = 1e-5  # A gain in divergence that no chain would notice.


def no_skews(num_scales: int) -> Any:
    return _NO_SKEW[:, None].repeat(num_scales, axis=1)


def fit_skew(h: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The transform of one scale that leaves the least Fisher divergence from some Gaussian."""
    mean, spread = h.mean(), h.std()

    def skew(free: np.ndarray) -> np.ndarray:
        return np.array([mean + spread * free[0], spread * np.exp(free[1]), *free[2:]])

    def divergence_and_slopes(free: np.ndarray) -> tuple[float, np.ndarray]:
        trials = free[:, None] + _NUDGE * np.eye(4, 5, 1)  # Itself, then one for each slope.
        t, slope = unskew(skew(trials)[..., None], h, score)
        values = divergence_after_rescaling(t[..., None], slope[..., None])
        values += _PENALTY / len(h) * np.sum(trials**2, axis=0)
        return values[0], (values[1:] - values[0]) / _NUDGE

    options: dict[str, Any] = {"jac": True, "bounds": [(-2, 2)] * 4, "tol": _TOLERANCE}
    fitted = skew(optimize.minimize(divergence_and_slopes, np.zeros(4), **options).x)
    return fitted if np.isfinite(fitted).all() and fitted[1] > 0 else _NO_SKEW


def unskew(skews: Any, h: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scales and their gradients, before the scales' own transforms."""
    t, slope, bending = Tails.of(skews[2:]).unstretch((h - skews[0]) / skews[1])
    return t, score * skews[1] * slope + bending
