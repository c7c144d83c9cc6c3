"""Circular statistics (Mardia and Jupp, 2000), for the series that are angles."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np

from gmala_jax._density.types import Vector
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.estimates import Estimates, nested_rhat

# Below this 1 − R², an angle has no opposite mode, and cos(θ − μ) varies by little but rounding.
_NARROW = 0.01


@dataclasses.dataclass(frozen=True, eq=False)
class Angles:
    """Which series are angles: `periods` has each one's period, and 0 for any other series.

    After all the series, a run sums each angle's "harmonics": sin θ, cos θ and sin θ + cos θ. The
    variance of the third gives the covariance of the first two.
    """

    periods: np.ndarray

    @property
    def _indices(self) -> np.ndarray:
        return np.flatnonzero(self.periods)

    @property
    def _radian(self) -> np.ndarray:
        """One radian in each angle's own unit, as a column."""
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
        size, (sine, cosine, _) = len(self.periods), self._harmonics(summed)
        s, c = (part.chain_means().mean(axis=1) for part in (sine, cosine))
        scale = self._radian[:, 0] / (s * s + c * c)
        across = self._combined(summed, scale * c, -scale * s)
        sums, variance = summed.sums[:, :size].copy(), summed.variance[:size].copy()
        centres = np.multiply.outer(summed.lengths, self._radian * np.arctan2(s, c)[:, None])
        sums[:, self._indices], variance[self._indices] = centres + across.sums, across.variance
        return Batches(sums, summed.lengths, variance)

    @np.errstate(all="ignore")
    def circular(self, estimates: Estimates, summed: Batches) -> Estimates:
        """Give the angles each chain's own circular mean, and the deviation √(−2 log R).

        Their R-hat also takes in cos(θ − μ), which alone tells chains in opposite modes apart.
        """
        if not len(self._indices):
            return estimates
        sine, cosine, _ = self._harmonics(summed)
        means, deviation = estimates.chain_means.copy(), estimates.standard_deviation.copy()
        means[self._indices] = self._radian * np.arctan2(sine.chain_means(), cosine.chain_means())
        spread = np.minimum(sine.variance + cosine.variance, 1)  # 1 − R², without cancellation.
        deviation[self._indices] = self._radian[:, 0] * np.sqrt(-np.log1p(-spread))
        along = self._combined(
            summed, *(part.chain_means().mean(axis=1) for part in (sine, cosine))
        )
        rhat = estimates.rhat.copy()
        is_wide = spread > _NARROW
        rhat[self._indices] = np.fmax(rhat[self._indices], np.where(is_wide, nested_rhat(along), 0))
        return estimates._replace(chain_means=means, standard_deviation=deviation, rhat=rhat)

    def least(self, summed: np.ndarray) -> np.ndarray:
        """From a number per summed series, one per value: for an angle, its harmonics' minimum."""
        least, harmonics = np.split(summed.copy(), [len(self.periods)])
        least[self._indices] = harmonics.reshape(3, -1).min(axis=0)
        return least

    def centred(self, draws: np.ndarray) -> np.ndarray:
        """Return draws shaped (series, ...), with each angle within half a period of its mean."""
        if len(self._indices):
            draws = draws.copy()
        for i in self._indices:
            draws[i] = about_mean(draws[i], float(self.periods[i]))
        return draws

    def _combined(self, summed: Batches, a: np.ndarray, b: np.ndarray) -> Batches:
        """The batches of a·sin θ + b·cos θ."""
        sine, cosine, both = self._harmonics(summed)
        twice_covariance = both.variance - sine.variance - cosine.variance
        variance = a * a * sine.variance + b * b * cosine.variance + a * b * twice_covariance
        sums = a[:, None] * sine.sums + b[:, None] * cosine.sums
        return Batches(sums, summed.lengths, np.maximum(variance, 0))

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
