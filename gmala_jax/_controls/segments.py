"""Segments between points, on which ℓ is compared with the integral of its gradient."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import numpy as np
from numpy.polynomial import chebyshev

from gmala_jax._density.density import Point

_NODES = chebyshev.chebpts2(17)  # From −1 to 1.

Evaluate = Callable[[np.ndarray], Point]


class Ends(NamedTuple):
    """One end of each segment, as rows."""

    z: np.ndarray
    logdensity: np.ndarray
    g: np.ndarray

    @classmethod
    def at(cls, z: np.ndarray, evaluate: Evaluate) -> Self:
        return cls._make(np.asarray(a, float) for a in evaluate(z)[:3])


class Segments(NamedTuple):
    """Line segments, one a row. Each starts where the density has mass.

    Attributes:
        level: ℓ at the draw that the segment leads away from.
        lowest: Where ℓ is below this, the density has no mass to speak of.
    """

    start: Ends
    end: Ends
    level: np.ndarray
    lowest: np.ndarray

    @classmethod
    def in_pieces(
        cls, starts: np.ndarray, ends: np.ndarray, count: int, evaluate: Evaluate
    ) -> Self:
        """Cut each segment into `count` equal ones, which follow one another."""
        nodes = np.linspace(starts, ends, count + 1, axis=1)
        points = Ends.at(nodes.reshape(-1, starts.shape[1]), evaluate)
        firsts = np.flatnonzero(np.arange(len(points.z)) % (count + 1) < count)
        start, end = (Ends._make(a[rows] for a in points) for rows in (firsts, firsts + 1))
        return cls(start, end, start.logdensity, start.logdensity)

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return jax.tree.map(lambda *arrays: np.concatenate(arrays), *parts)

    def select(self, chosen: np.ndarray) -> Self:
        return jax.tree.map(lambda a: a[chosen], self)

    @property
    def mismatch(self) -> np.ndarray:
        """|Δℓ − ∫g·dz| by the trapezoid rule, or infinity if ℓ is not finite at the end."""
        rise = self._along(self.start.g + self.end.g) / 2
        error = np.abs(self.end.logdensity - self.start.logdensity - rise)
        return np.where(np.isfinite(self.end.logdensity), np.nan_to_num(error), np.inf)

    @property
    def jump(self) -> np.ndarray:
        """The mismatch beyond what a monotone slope could explain, even one with a kink."""
        explained = np.abs(self._along(self.end.g - self.start.g)) / 2
        return self.mismatch - np.nan_to_num(explained, posinf=0)

    def middle(self, evaluate: Evaluate) -> Ends:
        return Ends.at((self.start.z + self.end.z) / 2, evaluate)

    def worse_halves(self, middle: Ends) -> Self:
        """The half with more mismatch, or the first half if ℓ at the middle is below `lowest`."""
        first, second = self._replace(end=middle), self._replace(start=middle)
        is_second = (middle.logdensity >= self.lowest) & (second.mismatch > first.mismatch)
        return self.halves(middle, is_second)

    def halves(self, middle: Ends, is_second: np.ndarray) -> Self:
        first, second = self._replace(end=middle), self._replace(start=middle)
        return jax.tree.map(lambda a, b: np.where(is_second, b.T, a.T).T, first, second)

    def _along(self, vectors: np.ndarray) -> np.ndarray:
        return np.einsum("sd,sd->s", vectors, self.end.z - self.start.z)


def integration_errors(
    starts: np.ndarray, ends: np.ndarray, evaluate: Evaluate
) -> tuple[np.ndarray, np.ndarray]:
    """Each segment's largest |Δℓ − ∫g·dz| by Chebyshev quadrature, and the quadrature's error."""
    halves = (ends - starts) / 2
    nodes = starts[:, None] + (_NODES + 1)[:, None] * halves[:, None]
    _, heights, g = Ends.at(nodes.reshape(-1, starts.shape[1]), evaluate)
    heights, slopes = (
        heights.reshape(nodes.shape[:2]),
        np.einsum("snd,sd->ns", g.reshape(nodes.shape), halves),
    )
    series = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)) @ slopes
    rises = chebyshev.chebval(_NODES, chebyshev.chebint(series, lbnd=-1))
    # The last few coefficients measure what the polynomial could not follow.
    return np.abs(heights - heights[:, :1] - rises).max(axis=1), 4 * np.abs(series[-4:]).sum(axis=0)
