"""The terms that smooth functions of the hyperparameters t are made of.

They are a trend, which goes on straight in both tails, and Gaussian bumps in v = asinh t, which
widen with the distance as a neck does. Each column of `bumps` holds the coefficients of one bump's
logarithm on [1, v, v²].
"""

from typing import Any

import numpy as np


def terms(bumps: Any, t: Any) -> Any:
    """[1, t, √(1 + t²), bumps] for each row of t, in NumPy or in JAX."""
    xp = t.__array_namespace__()
    v, one = xp.asinh(t), xp.ones_like(t[:, :1])
    # The sum cancels, so a GPU's default precision would give another map.
    precision = {} if xp is np else {"precision": "highest"}
    heights = xp.exp(xp.matmul(xp.concat([one, v, v * v], axis=1), bumps, **precision))
    return xp.concat([one, t, xp.sqrt(1 + t * t), heights], axis=1)


def pull_back_terms(bumps: np.ndarray, values: np.ndarray, by_term: np.ndarray) -> np.ndarray:
    """From rows of derivatives by the `terms`, which have these `values`, to those by t."""
    p = len(bumps) // 2
    t, roots = values[:, 1 : 1 + p], values[:, 1 + p : 1 + 2 * p]
    by_power = (by_term * values)[:, 1 + 2 * p :].dot(bumps[1:].T)
    by_v = by_power[:, :p] + 2 * np.asinh(t) * by_power[:, p:]
    return by_term[:, 1 : 1 + p] + (by_term[:, 1 + p : 1 + 2 * p] * t + by_v) / roots


def gaussian_bumps(centres: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """The `bumps` whose logarithms are −Σ rates·(v − centres)²/2, one for each row of `centres`."""
    return np.column_stack([-np.sum(rates * centres**2, axis=1) / 2, rates * centres, -rates / 2]).T
