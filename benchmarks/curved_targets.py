"""Targets that no linear change of coordinates makes Gaussian, with their exact moments.

Every position is a flat vector, and every run starts from zeros. Enable x64 in JAX for float64.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class CurvedTarget(NamedTuple):
    """A log density; `draw(rng, count)` returns exact draws, shaped (count, d)."""

    logdensity_fn: Callable[[Array], Array]
    draw: Callable[[np.random.Generator, int], np.ndarray]
    mean: np.ndarray
    variance: np.ndarray

    @property
    def initial_position(self) -> np.ndarray:
        return np.zeros(len(self.mean))


def rotated(target: CurvedTarget, seed: int = 0) -> CurvedTarget:
    """Turn a target whose coordinates are uncorrelated by a random rotation."""
    size = len(target.mean)
    q, r = np.linalg.qr(np.random.default_rng(seed).standard_normal((size, size)))
    rotation = q * np.sign(r.diagonal())
    return CurvedTarget(
        lambda x: target.logdensity_fn(x @ jnp.asarray(rotation, x.dtype)),
        lambda rng, count: target.draw(rng, count) @ rotation.T,
        rotation @ target.mean,
        rotation**2 @ target.variance,
    )


def banana(size: int, pairs: int, spread: float = 10.0, bend: float = 0.03) -> CurvedTarget:
    """Haario's twisted Gaussian under a random rotation, with `pairs` bent pairs.

    Each has a root ~ N(0, spread²) and a leaf ~ N(bend·(spread² − root²), 1). The rest is N(0, 1).
    """

    def logdensity(x: Array) -> Array:
        roots, leaves, rest = jnp.split(x, [pairs, 2 * pairs])
        noise = jnp.concatenate([roots / spread, leaves - bend * (spread**2 - roots**2), rest])
        return -jnp.sum(noise**2) / 2

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        x = rng.standard_normal((count, size))
        x[:, :pairs] *= spread
        x[:, pairs : 2 * pairs] += bend * (spread**2 - x[:, :pairs] ** 2)
        return x

    variances = [spread**2, 1 + 2 * bend**2 * spread**4, 1.0]
    variance = np.repeat(variances, [pairs, pairs, size - 2 * pairs])
    return rotated(CurvedTarget(logdensity, draw, np.zeros(size), variance))


def hybrid_rosenbrock(mu: float = 1.0, a: float = 1 / 20, b: float = 5.0) -> CurvedTarget:
    """Pagani, Wiegand and Nadarajah's density with n₁ = 3 and n₂ = 2.

    Two chains of two coordinates hang from one root, each near the square of the one before.
    """
    parents = np.array([0, 1, 0, 3])

    def logdensity(x: Array) -> Array:
        return -a * (x[0] - mu) ** 2 - b * jnp.sum((x[1:] - x[parents] ** 2) ** 2)

    def from_noise(noise: np.ndarray) -> np.ndarray:
        x = noise / np.sqrt(2 * np.array([a, b, b, b, b]))
        x[:, 0] += mu
        for child, parent in enumerate(parents, start=1):
            x[:, child] += x[:, parent] ** 2
        return x

    # Five Gauss–Hermite nodes are exact up to degree 9, and the squares have degree 8.
    nodes, weights = np.polynomial.hermite_e.hermegauss(5)
    grid = np.indices([5] * 5).reshape(5, -1).T
    x, weights = from_noise(nodes[grid]), (weights / weights.sum())[grid].prod(1)
    mean = weights @ x
    return CurvedTarget(
        logdensity,
        lambda rng, count: from_noise(rng.standard_normal((count, 5))),
        mean,
        weights @ (x - mean) ** 2,
    )


def wavy_ridge(spread: float = 2.0, frequency: float = 1.5, width: float = 0.1) -> CurvedTarget:
    """x₁ ~ N(0, spread²) and x₂ ~ N(sin(frequency·x₁), width²)."""

    def logdensity(x: Array) -> Array:
        return -((x[0] / spread) ** 2 + ((x[1] - jnp.sin(frequency * x[0])) / width) ** 2) / 2

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        root = rng.normal(0, spread, count)
        return np.column_stack([root, rng.normal(np.sin(frequency * root), width)])

    wave_variance = (1 - np.exp(-2 * (frequency * spread) ** 2)) / 2
    variance = np.array([spread**2, wave_variance + width**2])
    return CurvedTarget(logdensity, draw, np.zeros(2), variance)


def funnel(size: int = 10) -> CurvedTarget:
    """Neal's funnel: v ~ N(0, 9) comes first, and the others are N(0, exp v)."""

    def logdensity(x: Array) -> Array:
        v = x[0]
        return -(v**2 / 9 + jnp.sum(x[1:] ** 2) * jnp.exp(-v) + (size - 1) * v) / 2

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        v = rng.normal(0, 3, (count, 1))
        return np.hstack([v, np.exp(v / 2) * rng.standard_normal((count, size - 1))])

    variance = np.append(9.0, np.full(size - 1, np.exp(4.5)))
    return CurvedTarget(logdensity, draw, np.zeros(size), variance)


_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def centred_eight_schools() -> CurvedTarget:
    """(log τ, μ, θ₁…θ₈) with τ ~ half-Cauchy(5), μ ~ N(0, 25) and θ ~ N(μ, τ²).

    Given τ the rest is Gaussian, so the truth is one quadrature over log τ.
    """

    def logdensity(x: Array) -> Array:
        log_tau, mu, theta = x[0], x[1], x[2:]
        effects, errors = jnp.asarray(_EFFECTS, x.dtype), jnp.asarray(_ERRORS, x.dtype)
        noise = jnp.hstack([mu / 5, (theta - mu) * jnp.exp(-log_tau), (effects - theta) / errors])
        return -jnp.sum(noise**2) / 2 - 7 * log_tau - jnp.log1p(jnp.exp(2 * log_tau) / 25)

    grid, spacing = np.linspace(-25, 8, 33_001, retstep=True)
    log_weights, mu, mu_variance, pooling = _schools_given(grid)
    weights = np.exp(log_weights) / np.exp(log_weights).sum()

    def draw(rng: np.random.Generator, count: int) -> np.ndarray:
        log_tau = rng.choice(grid, count, p=weights) + spacing * rng.uniform(-0.5, 0.5, count)
        _, mu, mu_variance, pooling = _schools_given(log_tau)
        mu = rng.normal(mu, np.sqrt(mu_variance))
        spread = np.sqrt(pooling) * np.exp(log_tau)[:, None]
        theta = rng.normal(_EFFECTS + pooling * (mu - _EFFECTS), spread)
        return np.column_stack([log_tau, mu, theta])

    means = np.column_stack([grid, mu, _EFFECTS + pooling * (mu - _EFFECTS)])
    theta_variance = (1 - pooling) * _ERRORS**2 + pooling**2 * mu_variance
    variances = np.column_stack([np.zeros_like(grid), mu_variance, theta_variance])
    mean = weights @ means
    return CurvedTarget(logdensity, draw, mean, weights @ (variances + (means - mean) ** 2))


def _schools_given(log_tau: np.ndarray) -> tuple[np.ndarray, ...]:
    """Return log τ's marginal log density, μ's mean and variance, and each θ's weight on μ."""
    precisions = 1 / (_ERRORS**2 + np.exp(2 * log_tau)[:, None])
    mu_variance = 1 / (1 / 25 + precisions.sum(1))
    mu = mu_variance * (precisions @ _EFFECTS)
    fit = mu**2 / mu_variance - precisions @ _EFFECTS**2
    log_evidence = (np.log(precisions).sum(1) + np.log(mu_variance) + fit) / 2
    log_prior = log_tau - np.log1p(np.exp(2 * log_tau) / 25)
    return log_evidence + log_prior, mu[:, None], mu_variance[:, None], precisions * _ERRORS**2


_TARGETS: dict[str, Callable[[], CurvedTarget]] = {
    "banana_2": partial(banana, 2, pairs=1),
    "banana_8": partial(banana, 8, pairs=1),
    "banana_20": partial(banana, 20, pairs=1),
    "bananas_8": partial(banana, 8, pairs=4),
    "bananas_20": partial(banana, 20, pairs=10),
    "rosenbrock": hybrid_rosenbrock,
    "mild_rosenbrock": partial(hybrid_rosenbrock, mu=0.5, a=1.0, b=5.0),
    "wavy_ridge": wavy_ridge,
    "funnel": funnel,
    "centred_eight_schools": centred_eight_schools,
}
NAMES = tuple(_TARGETS)


def load(name: str) -> CurvedTarget:
    """Build the target `name`, one of `NAMES`."""
    if name not in _TARGETS:
        raise ValueError(f"Unknown target {name!r}; choose from {NAMES}.")
    return _TARGETS[name]()
