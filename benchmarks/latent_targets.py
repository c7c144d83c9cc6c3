"""Latent Gaussian models with known answers: priors with no data, and a local level of any length.

The hyperparameters come first in each position, and all effects are centred.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize, special

TAIL_SHARE = 0.02


class Prior(NamedTuple):
    """Its hyperparameters are independent normals with mean 0 and standard deviations `spreads`."""

    effects_fn: Callable[[Any, Any], Any]
    spreads: np.ndarray
    num_effects: int

    @property
    def size(self) -> int:
        return len(self.spreads) + self.num_effects

    def logdensity_fn(self, x: Any) -> Any:
        h, effects = x[: len(self.spreads)], x[len(self.spreads) :]
        return norm.logpdf(h, 0, self.spreads).sum() + self.effects_fn(h, effects).sum()

    def summarise(self, x: Any) -> Any:
        """Each hyperparameter's square, and whether it is in either tail."""
        z, edge = x[: len(self.spreads)] / self.spreads, special.ndtri(TAIL_SHARE)
        return jnp.concatenate([z**2, z < edge, z > -edge])

    def exact_means(self) -> np.ndarray:
        return np.repeat([1, TAIL_SHARE, TAIL_SHARE], len(self.spreads))


def _softplus_scale(h: Any, effects: Any) -> Any:
    return norm.logpdf(effects, 0, jax.nn.softplus(h[0]))


def _correlated_pairs(h: Any, effects: Any) -> Any:
    """With the correlation tanh h₀, and a log scale for each member."""
    first, second = effects.reshape(2, -1) / jnp.exp(h[1:, None])
    given_first = norm.logpdf(second, jnp.tanh(h[0]) * first, 1 / jnp.cosh(h[0]))
    return norm.logpdf(first) + given_first - h[1:].sum()


def _random_walk(h: Any, effects: Any) -> Any:
    return norm.logpdf(jnp.diff(effects, prepend=0), 0, jnp.exp(h[0]))


PRIORS = {
    "softplus_prior": Prior(_softplus_scale, np.array([3.0]), 10),
    "correlation_prior": Prior(_correlated_pairs, np.ones(3), 40),
    "walk_prior": Prior(_random_walk, np.ones(1), 1000),
}


class LocalLevel:
    """A random walk seen through noise: (log τ, log σ, the levels).

    The steps are N(0, τ²), the noise is N(0, σ²), the first level is N(0, 5²), and τ and σ are
    half N(0, 1).
    """

    def __init__(self, length: int) -> None:
        rng, self.size = np.random.default_rng(0), length + 2
        self.readings = rng.normal(np.cumsum(0.05 * rng.normal(size=length)), 0.5)

    def logdensity_fn(self, x: Any) -> Any:
        (tau, sigma), levels = jnp.exp(x[:2]), x[2:]
        prior = x[:2].sum() - (tau**2 + sigma**2) / 2 + norm.logpdf(levels[0], 0, 5)
        steps = norm.logpdf(jnp.diff(levels), 0, tau).sum()
        return prior + steps + norm.logpdf(self.readings, levels, sigma).sum()

    def exact_means(self) -> np.ndarray:
        """By quadrature over the two log scales, with a Kalman smoother at each point."""

        def heights_around(h: np.ndarray) -> tuple[float, np.ndarray]:
            heights, _ = self._smooth(h + 1e-5 * np.vstack([np.zeros(2), np.eye(2)]))
            return -heights[0], (heights[0] - heights[1:]) / 1e-5

        peak = optimize.minimize(heights_around, np.log([0.05, 0.5]), jac=True, tol=0.1).x
        reaches = np.array([30, 6]) / self.size**0.5  # Over six standard deviations.
        axes = np.linspace(peak - reaches, peak + reaches, 25).T
        h = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
        heights, levels = self._smooth(h)
        return special.softmax(heights) @ np.hstack([h, levels.T])

    def _smooth(self, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log marginal density of each row of log scales, and the levels' means given it."""
        (tau2, sigma2), mean, variance = np.exp(2 * h.T), 0.0, 25.0
        heights = h.sum(axis=1) - (tau2 + sigma2) / 2
        means, variances = np.zeros((2, len(self.readings), len(h)))
        for i, reading in enumerate(self.readings):
            total, error = variance + sigma2, reading - mean
            heights -= (error**2 / total + np.log(total)) / 2
            means[i], variances[i] = mean + variance / total * error, variance * sigma2 / total
            mean, variance = means[i], variances[i] + tau2
        for i in reversed(range(len(means) - 1)):
            means[i] += variances[i] / (variances[i] + tau2) * (means[i + 1] - means[i])
        return heights, means
