"""Hierarchies with known answers: groups of any number, and crossed effects, in either form."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import optimize, special

Function = Callable[[Any], Any]
_PRIOR_SCALE = 5.0


class Groups:
    """Groups of 0 to 8 readings, in the centred form: (log τ, log σ, μ, θ₁…θₙ).

    A group's mean θ is N(μ, τ²), a reading is N(θ, σ²), and μ, τ and σ are (half) N(0, 5²).
    """

    def __init__(self, num_groups: int, spread: float = 0.5) -> None:
        rng = np.random.default_rng(0)
        self.size, self.counts = num_groups + 3, rng.integers(0, 9, num_groups)
        self.group = np.arange(num_groups).repeat(self.counts)
        self.readings = rng.normal(rng.normal(1, spread, num_groups)[self.group])
        sums = np.bincount(self.group, self.readings, num_groups)
        self.averages = sums / self.counts.clip(1)
        self.scatter = np.sum((self.readings - self.averages[self.group]) ** 2)

    def logdensity_fn(self, x: Any) -> Any:
        scales, mu, theta = jnp.exp(x[:2]), x[2], x[3:]
        prior = norm.logpdf(jnp.append(scales, mu), 0, _PRIOR_SCALE).sum() + x[:2].sum()
        groups = norm.logpdf(theta, mu, scales[0]).sum()
        return prior + groups + norm.logpdf(self.readings, theta[self.group], scales[1]).sum()

    def exact_means(self) -> np.ndarray:
        """By quadrature over the two log scales, given which all else is Gaussian."""
        peak = optimize.minimize(lambda h: -self._given(h)[0], np.zeros(2), method="Nelder-Mead").x
        # Even steps in asinh cover a narrow peak and a long neck alike.
        steps = np.linspace(-1, 1, 81) * np.arcsinh(5 * self.size**0.5)
        offsets, widths = 2 * np.sinh(steps) / self.size**0.5, np.log(np.cosh(steps))
        total, sums, top = 0.0, np.zeros(self.size), self._given(peak)[0]
        for i, j in np.ndindex(len(steps), len(steps)):
            height, means = self._given(peak + offsets[[i, j]])
            weight = np.exp(height - top + widths[i] + widths[j])
            total, sums = total + weight, sums + weight * means
        return sums / total

    def _given(self, h: np.ndarray) -> tuple[float, np.ndarray]:
        """The log marginal density of the log scales, and the means given them."""
        (tau2, sigma2), counts, y = np.exp(2 * h), self.counts, self.averages
        weights = counts / (counts * tau2 + sigma2)
        precision = weights.sum() + _PRIOR_SCALE**-2
        mu = weights @ y / precision
        misfit = weights @ y**2 - precision * mu**2 + self.scatter / sigma2
        volume = (
            np.log1p(counts * tau2 / sigma2).sum() + np.log(precision) + 2 * counts.sum() * h[1]
        )
        prior = h.sum() - (tau2 + sigma2) / (2 * _PRIOR_SCALE**2)
        return prior - (misfit + volume) / 2, np.hstack([h, mu, mu + tau2 * weights * (y - mu)])


class Crossed:
    """Readings in a table, with an effect for each row and column: (log τ₁, log τ₂, α, effects).

    A reading is N(α + row + column, 1), the effects are N(0, τ²), and α and τ are (half) N(0, 5²).
    """

    def __init__(self, shape: tuple[int, int] = (5, 12), spreads: Any = (0.3, 0.2)) -> None:
        rng, self.size = np.random.default_rng(0), 3 + sum(shape)
        self.factor = np.arange(2).repeat(shape)
        levels = [np.eye(count)[rng.integers(0, count, 600)] for count in shape]
        self.design = np.hstack([np.ones((600, 1)), *levels])
        effects = rng.normal(0, np.asarray(spreads)[self.factor])
        self.readings = rng.normal(self.design @ np.append(1, effects))

    def logdensity_fn(self, x: Any) -> Any:
        scales = jnp.exp(x[:2])
        prior = norm.logpdf(jnp.append(scales, x[2]), 0, _PRIOR_SCALE).sum() + x[:2].sum()
        effects = norm.logpdf(x[3:], 0, scales[self.factor]).sum()
        return prior + effects + norm.logpdf(self.readings, self.design @ x[2:]).sum()

    def exact_means(self) -> np.ndarray:
        """By quadrature over the two log scales, given which all else is Gaussian."""
        h = np.stack(np.meshgrid(*[np.arange(-14, 4, 0.15)] * 2), axis=-1).reshape(-1, 2)
        priors = np.insert(np.exp(-2 * h)[:, self.factor], 0, _PRIOR_SCALE**-2, axis=1)
        precisions = self.design.T @ self.design + priors[:, None] * np.eye(self.size - 2)
        pull = self.design.T @ self.readings
        means = np.linalg.solve(precisions, pull)
        heights = (means @ pull + np.log(priors).sum(1) - np.linalg.slogdet(precisions)[1]) / 2
        heights += np.sum(h - np.exp(2 * h) / (2 * _PRIOR_SCALE**2), axis=1)
        return special.softmax(heights) @ np.hstack([h, means])


def non_centred(
    logdensity_fn: Function, scales: Any, location: int | None, effects: slice
) -> tuple[Function, Function]:
    """Write the effects as μ + τ·z. Return the new log density, and the way back to the old x.

    `scales` is the index of log τ, or one for each effect.
    """

    def centre(z: Any) -> Any:
        mu = 0 if location is None else z[location]
        return jnp.asarray(z).at[effects].set(mu + jnp.exp(z[scales]) * z[effects])

    def log_volume(z: Any) -> Any:
        return jnp.broadcast_to(z[scales], z[effects].shape).sum()

    return lambda z: logdensity_fn(centre(z)) + log_volume(z), centre
