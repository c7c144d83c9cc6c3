"""Smooth functions of the hyperparameters, by Gaussian process regression on the nodes."""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy.linalg import lapack

_NUM_KNOTS, _KNOT_WIDTH = 12, 1.2  # Of each curve. The width is in spacings of the knots.
_TREND_VARIANCE = 10.0  # That of the surface is 1.
_FIRST_SETTINGS = -12.0, -6.0, -1.0


class Basis(eqx.Module):
    """Sums of a trend with straight tails, and of Gaussian bumps in v = asinh t.

    t is the standardised hyperparameters, a row for each point, in NumPy or in JAX.

    Attributes:
        bumps: The logarithm of each, as a sum of [1, v, v²].
        mixing: Each function, as a sum of [1, t, √(1 + t²), bumps].
    """

    bumps: Float[Array, "powers bumps"]
    mixing: Float[Array, "terms functions"]

    def __call__(self, t: Any) -> Any:
        return terms(self.bumps, t) @ self.mixing

    def pull_back(self, t: np.ndarray, terms: np.ndarray, by_function: np.ndarray) -> np.ndarray:
        """From rows of derivatives by the functions to those by t."""
        by_term, p = by_function.dot(self.mixing.T), t.shape[1]
        by_power = (by_term * terms)[:, 1 + 2 * p :].dot(self.bumps[1:].T)
        bent = by_term[:, 1 + p : 1 + 2 * p] * t + by_power[:, :p] + 2 * np.asinh(t) * by_power[:, p:]
        return by_term[:, 1 : 1 + p] + bent / terms[:, 1 + p : 1 + 2 * p]


class Smoother:
    """A Gaussian process: a trend, a curve for each hyperparameter, and one surface over them all.

    Attributes:
        noise: How much less each node counts than those in the bulk, as a variance.
        settings: The logarithms of the noise's variance, of each curve's, and of how fast the
            surface varies along each hyperparameter.
    """

    def __init__(
        self, t: np.ndarray, noise: np.ndarray, dtype: np.dtype, settings: np.ndarray | None
    ) -> None:
        self._p = p = t.shape[1]
        self.noise, self._least_noise = noise, np.finfo(dtype).eps ** 0.75
        self.settings = np.repeat(_FIRST_SETTINGS, [1, p, p]) if settings is None else settings
        self._v = v = np.asinh(t)
        knots, spacing = np.linspace(v.min(axis=0), v.max(axis=0), _NUM_KNOTS, retstep=True)
        rates = np.diag((_KNOT_WIDTH * spacing) ** -2).repeat(_NUM_KNOTS, axis=0)
        self._knots = _bumps(np.tile(knots, (p, 1)), rates)
        self._terms, self._gaps = terms(self._knots, t), (v[:, None] - v) ** 2 / 2

    def tune(self, values: np.ndarray, strides: tuple[float, ...]) -> None:
        """Raise the marginal likelihood of the columns of `values`, one setting at a time."""

        def misfit(settings: np.ndarray) -> float:
            lower, failed = lapack.dpotrf(self._covariance(settings), lower=True)
            white, _ = lapack.dtrtrs(lower, values, lower=True)
            return np.inf if failed else np.log(np.sum(white**2)) / 2 + np.log(lower.diagonal()).mean()

        least, units = misfit(self.settings), np.diag(np.repeat([1, 1 / 2], [1 + self._p, self._p]))
        for stride, unit in itertools.product(strides, units):
            for trial in self.settings + stride * unit, self.settings - stride * unit:
                if (value := misfit(trial)) < least:
                    self.settings, least = trial, value
                    break

    def precision(self) -> np.ndarray:
        """The inverse of the covariance of a function's values at the nodes."""
        return np.linalg.inv(self._covariance(self.settings))

    def basis(self, values: np.ndarray) -> Basis:
        """The functions that nearly take these values at the nodes, one for each column."""
        _, variances, rates = self._unpacked(self.settings)
        duals = np.linalg.solve(self._covariance(self.settings), values)
        bumps: Any = np.hstack([self._knots, _bumps(self._v, rates * np.ones_like(self._v))])
        mixing: Any = np.vstack([(self._terms * variances).T @ duals, duals])
        return Basis(bumps, mixing)

    def _covariance(self, settings: np.ndarray) -> np.ndarray:
        noise, variances, rates = self._unpacked(settings)
        surface = np.exp(self._gaps @ -rates)
        return self._terms * variances @ self._terms.T + surface + np.diag(noise * self.noise)

    def _unpacked(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        noise, curves, rates = np.split(np.exp(settings), [1, 1 + self._p])
        variances = np.append(np.full(1 + 2 * self._p, _TREND_VARIANCE), curves.repeat(_NUM_KNOTS))
        return noise + self._least_noise, variances, rates


def terms(bumps: Any, t: Any) -> Any:
    """[1, t, √(1 + t²), bumps] for each row of t."""
    xp = t.__array_namespace__()
    v, one = xp.asinh(t), xp.ones_like(t[:, :1])
    heights = xp.exp(xp.concat([one, v, v * v], axis=1) @ bumps)
    return xp.concat([one, t, xp.sqrt(1 + t * t), heights], axis=1)


def _bumps(centres: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """−Σ rates·(v − centres)²/2 for each row, as sums of [1, v, v²]."""
    return np.column_stack([-np.sum(rates * centres**2, axis=1) / 2, rates * centres, -rates / 2]).T
