"""Smooth functions of the hyperparameters, by Gaussian process regression on the nodes."""

from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float
from scipy import linalg

_NUM_KNOTS = 12
_TREND_VARIANCE = 10.0
_NUM_SWEEPS = 3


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
        return self.terms(t) @ self.mixing

    def terms(self, t: Any) -> Any:
        xp = t.__array_namespace__()
        v, one = xp.asinh(t), xp.ones_like(t[:, :1])
        bumps = xp.exp(xp.concat([one, v, v * v], axis=1) @ self.bumps)
        return xp.concat([one, t, xp.sqrt(1 + t * t), bumps], axis=1)

    def pull_back(self, t: np.ndarray, terms: np.ndarray, by_function: np.ndarray) -> np.ndarray:
        """From rows of derivatives by the functions to those by t."""
        by_term, p = by_function.dot(self.mixing.T), t.shape[1]
        by_power = (by_term * terms)[:, 1 + 2 * p :].dot(self.bumps[1:].T)
        bent = by_term[:, 1 + p : 1 + 2 * p] * t + by_power[:, :p] + 2 * np.asinh(t) * by_power[:, p:]
        return by_term[:, 1 : 1 + p] + bent / terms[:, 1 + p : 1 + 2 * p]


class Smoother(NamedTuple):
    """A Gaussian process: a trend, a curve for each hyperparameter, and one surface over all.

    Attributes:
        t: The nodes.
        noise: How much less each node counts than those at the peak, as a variance.
        logs: Of the noise's variance, of each curve's, and of the surface's squared rates.
    """

    t: np.ndarray
    noise: np.ndarray
    logs: np.ndarray
    least_noise: float

    @classmethod
    def of(cls, t: np.ndarray, noise: np.ndarray, dtype: np.dtype, logs: np.ndarray | None) -> Self:
        if logs is None:
            logs = np.repeat([-12.0, -6.0, -2.0], [1, t.shape[1], t.shape[1]])
        return cls(t, noise, logs, float(np.finfo(dtype).eps ** 0.75))

    def tuned_to(self, values: np.ndarray, sizes: tuple[float, ...]) -> Self:
        """Raise the marginal likelihood of the columns of `values`, a setting at a time."""
        covariance = self._covariance()

        def misfit(logs: np.ndarray) -> float:
            lower = np.linalg.cholesky(covariance(logs))
            white = linalg.solve_triangular(lower, values, lower=True, check_finite=False)
            return np.log(np.sum(white**2)) / 2 + np.log(lower.diagonal()).mean()

        logs, least = self.logs, misfit(self.logs)
        for size in sizes:
            for move in size * np.eye(len(logs)) * np.repeat([1, 1, 0.5], [1, len(logs)//2, len(logs)//2]):
                for trial in logs + move, logs - move:
                    if (value := misfit(trial)) < least:
                        logs, least = trial, value
                        break
        return self._replace(logs=logs)

    def precision(self) -> np.ndarray:
        """The inverse of the covariance of the values at the nodes."""
        return np.linalg.inv(self._covariance()(self.logs))

    def basis(self, values: np.ndarray) -> Basis:
        """The functions that nearly take these values at the nodes, one for each column."""
        p = self.t.shape[1]
        duals = np.linalg.solve(self._covariance()(self.logs), values)
        curves, v = self._curves(), np.asinh(self.t)
        variances = np.repeat([_TREND_VARIANCE, *np.exp(self.logs[1 : 1 + p])], [1 + 2 * p] + [_NUM_KNOTS] * p)
        mixing = np.vstack([variances[:, None] * (curves.terms(self.t).T @ duals), duals])
        surface = _bumps(v, np.exp(self.logs[1 + p :]) * np.ones_like(v))
        return Basis(np.hstack([curves.bumps, surface]), mixing)

    def _curves(self) -> Basis:
        v = np.asinh(self.t)
        knots, spacing = np.linspace(v.min(axis=0), v.max(axis=0), _NUM_KNOTS, retstep=True)
        rates = np.diag((1.2 * spacing) ** -2).repeat(_NUM_KNOTS, axis=0)
        return Basis(_bumps(np.tile(knots, (v.shape[1], 1)), rates), np.zeros(0))

    def _covariance(self) -> Any:
        p, v = self.t.shape[1], np.asinh(self.t)
        trend, *curves = np.split(self._curves().terms(self.t), 1 + 2 * p + _NUM_KNOTS * np.arange(p), 1)
        trend, curves = _TREND_VARIANCE * trend @ trend.T, np.stack([a @ a.T for a in curves], axis=-1)
        gaps = (v[:, None] - v) ** 2 / 2

        def at(logs: np.ndarray) -> np.ndarray:
            noise, variances, rates = np.split(np.exp(logs), [1, 1 + p])
            return trend + curves @ variances + np.exp(-gaps @ rates) + np.diag((noise + self.least_noise) * self.noise)

        return at


def _bumps(centres: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """−Σ rates·(v − centres)²/2 for each row, as sums of [1, v, v²]."""
    return np.column_stack([-np.sum(rates * centres**2, axis=1) / 2, rates * centres, -rates / 2]).T
