"""Fit the monotone transform of each log scale, whose law has a long tail towards zero."""

from typing import Any

import numpy as np
from scipy import optimize

from gmala_jax._maps.fisher import divergence_after_rescaling
from gmala_jax._maps.sinh_arcsinh import Tails

_NO_SKEW = np.array([0.0, 1.0, 0.0, 0.0])
_PENALTY = 2.0  # Over the number of points. It keeps tails that nobody has seen linear.


def no_skews(num_scales: int) -> Any:
    return _NO_SKEW[:, None].repeat(num_scales, axis=1)


def fit_skew(h: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The transform of one scale that leaves the least Fisher divergence from some Gaussian."""

    def skew(free: np.ndarray) -> np.ndarray:
        return np.array([h.mean() + h.std() * free[0], h.std() * np.exp(free[1]), *free[2:]])

    def divergence(free: np.ndarray) -> float:
        t, slope = unskew(skew(free), h[:, None], score[:, None])
        return float(divergence_after_rescaling(t, slope) + _PENALTY / len(h) * free @ free)

    fitted = skew(optimize.minimize(divergence, np.zeros(4), bounds=[(-2, 2)] * 4).x)
    return fitted if np.isfinite(fitted).all() and fitted[1] > 0 else _NO_SKEW


def unskew(skews: Any, h: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scales and their gradients, before the scales' own transforms."""
    t, slope, bending = Tails.of(skews[2:]).unstretch((h - skews[0]) / skews[1])
    return t, score * skews[1] * slope + bending
