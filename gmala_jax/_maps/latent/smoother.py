"""Gaussian process regression on the nodes, for many functions of the hyperparameters at once."""

import itertools

import numpy as np
from scipy.linalg import solve_triangular

from gmala_jax._maps.latent.basis import gaussian_bumps, terms

_NUM_KNOTS = 12  # The bumps of each hyperparameter's curve.
_KNOT_WIDTH = 1.2  # A bump's standard deviation, in spacings of the knots.
_TREND_VARIANCE = 10.0  # The prior variance of the trend's coefficients. The surface's is 1.
_LEAST_NOISE = 1e-6  # Less would make sums that cancel beyond the digits of float32.
_FIRST_SETTINGS = -12.0, -6.0, -1.0  # For the three groups of `Smoother.settings`.


class Smoother:
    """A Gaussian process: a trend, a curve for each hyperparameter, and one surface over them all.

    Attributes:
        noise: Each node's noise variance, relative to that of a node in the bulk.
        settings: The logarithms of the noise's variance, of each curve's, and of how fast the
            surface varies along each hyperparameter.
    """

    def __init__(
        self, t: np.ndarray, noise: np.ndarray, dtype: np.dtype, settings: np.ndarray | None
    ) -> None:
        self._p = p = t.shape[1]
        self.noise, self._least_noise = noise, max(np.finfo(dtype).eps ** 0.6, _LEAST_NOISE)
        self.settings = np.repeat(_FIRST_SETTINGS, [1, p, p]) if settings is None else settings
        self._v = v = np.asinh(t)
        knots, spacing = np.linspace(v.min(axis=0), v.max(axis=0), _NUM_KNOTS, retstep=True)
        rates = np.diag((_KNOT_WIDTH * spacing) ** -2).repeat(_NUM_KNOTS, axis=0)
        self._knots = gaussian_bumps(np.tile(knots, (p, 1)), rates)
        self._terms, self._gaps = terms(self._knots, t), (v[:, None] - v) ** 2 / 2

    def tune(self, values: np.ndarray, strides: tuple[float, ...]) -> None:
        """Raise the marginal likelihood of the columns of `values`, one setting at a time."""

        def misfit(settings: np.ndarray) -> float:
            lower = np.linalg.cholesky(self._covariance(settings))
            white = solve_triangular(lower, values, lower=True, check_finite=False)
            return np.log(np.sum(white**2)) / 2 + np.log(lower.diagonal()).mean()

        least, units = misfit(self.settings), np.diag(np.repeat([1, 1 / 2], [1 + self._p, self._p]))
        for stride, unit in itertools.product(strides, units):
            for trial in self.settings + stride * unit, self.settings - stride * unit:
                if (value := misfit(trial)) < least:
                    self.settings, least = trial, value
                    break

    def precision(self) -> np.ndarray:
        """The inverse of the covariance of a function's values at the nodes."""
        return np.linalg.inv(self._covariance(self.settings))

    def basis(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bumps, and the sums of `terms` that nearly take these values at the nodes."""
        _, variances, rates = self._unpacked(self.settings)
        duals = np.linalg.solve(self._covariance(self.settings), values)
        bumps = np.hstack([self._knots, gaussian_bumps(self._v, rates * np.ones_like(self._v))])
        return bumps, np.vstack([(self._terms * variances).T @ duals, duals])

    def _covariance(self, settings: np.ndarray) -> np.ndarray:
        noise, variances, rates = self._unpacked(settings)
        surface = np.exp(self._gaps @ -rates)
        return self._terms * variances @ self._terms.T + surface + np.diag(noise * self.noise)

    def _unpacked(self, settings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        noise, curves, rates = np.split(np.exp(settings), [1, 1 + self._p])
        variances = np.append(np.full(1 + 2 * self._p, _TREND_VARIANCE), curves.repeat(_NUM_KNOTS))
        return noise + self._least_noise, variances, rates
