"""Circular statistics (Mardia and Jupp, 2000), for the series that are angles."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from gmala_jax._density.types import Vector
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.estimates import Estimates


@dataclasses.dataclass(frozen=True, eq=False)
class Angles:
    """`periods` has one entry for each series, which is 0 unless that is an angle.

    A run sums sin θ, cos θ and their sum after all the series. The third gives their covariance.
    """

    periods: np.ndarray

    @property
    def _indices(self) -> np.ndarray:
        return np.flatnonzero(self.periods)

    @property
    def _radian(self) -> np.ndarray:
        """In each angle's own unit, as a column."""
        return self.periods[self._indices, None] / math.tau

    def with_harmonics(self, values: Vector) -> Vector:
        radians = values[self._indices] / self._radian[:, 0].astype(values.dtype)
        sine, cosine = jnp.sin(radians), jnp.cos(radians)
        return jnp.concatenate([values, sine, cosine, sine + cosine])

    @np.errstate(all="ignore")
    def linearised(self, summed: Batches) -> Batches:
        """One series for each value. An angle's is μ + sin(θ − μ)/R, where E[exp(iθ)] = R·exp(iμ).

        To first order its mean errs as μ does, so the usual error bars and checks apply to it.
        """
        if not len(self._indices):
            return summed
        size, (sine, cosine, both) = len(self.periods), self._harmonics(summed)
        s, c = (part.chain_means().mean(axis=1, keepdims=True) for part in (sine, cosine))
        scale = self._radian / (s * s + c * c)
        sums, variance = summed.sums[:, :size].copy(), summed.variance[:size].copy()
        centres = np.multiply.outer(summed.lengths, self._radian * np.arctan2(s, c))
        sums[:, self._indices] = centres + scale * (c * sine.sums - s * cosine.sums)
        s, c, twice_covariance = s[:, 0], c[:, 0], both.variance - sine.variance - cosine.variance
        across = c * c * sine.variance + s * s * cosine.variance - s * c * twice_covariance
        variance[self._indices] = scale[:, 0] ** 2 * np.maximum(across, 0)
        return Batches(sums, summed.lengths, variance)

    @np.errstate(all="ignore")
    def circular(self, estimates: Estimates, summed: Batches) -> Estimates:
        """Give the angles each chain's own circular mean, and the deviation √(−2 log R)."""
        if not len(self._indices):
            return estimates
        sine, cosine, _ = self._harmonics(summed)
        means, deviation = estimates.chain_means.copy(), estimates.standard_deviation.copy()
        means[self._indices] = self._radian * np.arctan2(sine.chain_means(), cosine.chain_means())
        spread = np.minimum(sine.variance + cosine.variance, 1)  # 1 − R², without cancellation.
        deviation[self._indices] = self._radian[:, 0] * np.sqrt(-np.log1p(-spread))
        return estimates._replace(chain_means=means, standard_deviation=deviation)

    def centred(self, draws: np.ndarray) -> np.ndarray:
        """Of draws shaped (series, ...), move each angle's cut to the far side of its mean."""
        if len(self._indices):
            draws = draws.copy()
        for i in self._indices:
            draws[i] = about_mean(draws[i], float(self.periods[i]))
        return draws

    def _harmonics(self, summed: Batches) -> list[Batches]:
        rows = np.arange(len(self.periods), len(summed.variance))
        return [summed.select(part) for part in np.split(rows, 3)]


def about_mean(angles: np.ndarray, period: float) -> np.ndarray:
    """The same angles, within half a period of their circular mean."""
    mean = period / math.tau * np.angle(np.exp(1j * math.tau / period * angles).sum())
    return mean + wrapped(angles - mean, period)


def wrapped(angles: Any, period: float | np.ndarray) -> Any:
    """Within half a period of 0, for NumPy's arrays or JAX's."""
    return angles - period * (angles / period).round()
