"""A centred hierarchy whose data nobody standardised: 40 groups of 4 readings.

In its own `unit`, the groups' means are N(300, 20²) and the noise has sd 5. The priors are
μ ~ N(0, 1000²), and half-normal(1000) on both scales.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

UNITS = {"far_hundreds": 1.0, "far_millions": 1e4}
NUM_GROUPS, NUM_READINGS = 40, 4
SIZE = NUM_GROUPS + 3


def readings(unit: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    means = rng.normal(300, 20, (NUM_GROUPS, 1))
    return unit * rng.normal(means, 5, (NUM_GROUPS, NUM_READINGS))


def logdensity_fn(unit: float) -> Callable[[Any], Any]:
    """Of μ, the log of the groups' scale, the log of the noise's, and the groups' means."""
    y = readings(unit)

    def logdensity(x: Any) -> Any:
        mu, scales, means = x[0], jnp.exp(x[1:3]), x[3:]
        prior = norm.logpdf(jnp.append(scales, mu), 0, 1000 * unit).sum() + x[1:3].sum()
        groups = norm.logpdf(means, mu, scales[0]).sum()
        return prior + groups + norm.logpdf(y, means[:, None], scales[1]).sum()

    return logdensity


def exact_means(unit: float) -> np.ndarray:
    """By quadrature over the two log scales, given which all else is Gaussian."""
    y, n, k, wide = readings(1.0), NUM_GROUPS, NUM_READINGS, 1000.0**2
    log_tau, log_sigma = np.meshgrid(np.linspace(2, 4.5, 400), np.linspace(1, 2.3, 400))
    tau2, sigma2, averages = np.exp(2 * log_tau), np.exp(2 * log_sigma), y.mean(axis=1)
    spread, grand = tau2 + sigma2 / k, averages.mean()
    height = (
        -n * (k - 1) * log_sigma
        - y.var(axis=1).sum() * k / (2 * sigma2)
        - ((n - 1) * np.log(spread) + n * averages.var() / spread) / 2
        + norm.logpdf(grand, 0, np.sqrt(wide + spread / n))
        + (log_tau + log_sigma - (tau2 + sigma2) / (2 * wide))
    )
    weights = np.exp(height - height.max())

    def mean(values: np.ndarray) -> float:
        return float(np.sum(weights * values) / weights.sum())

    mu, shrinkage = grand * wide / (wide + spread / n), tau2 / spread
    groups = mean(shrinkage) * averages + mean((1 - shrinkage) * mu)
    logs = np.log(unit) + np.array([mean(log_tau), mean(log_sigma)])
    return np.hstack([unit * mean(mu), logs, unit * groups])
