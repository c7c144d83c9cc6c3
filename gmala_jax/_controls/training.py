"""What control variates are fitted to: draws, and a copy of each that lies further out.

Fitted to the draws alone, a polynomial goes astray beyond them. The controlled series then has rare
large values, which a short run misses, and so its error bar is too narrow.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from gmala_jax._density.density import Point

_STRETCH = 1.75  # With 1.5, intervals for the log of an exponential variable are still too narrow.
_LEAST_CORRELATION = 0.3  # A weaker one may be noise, which adds up over many coordinates.
# A copy is plausible if ℓ(draw) − ℓ(copy) is at most twice what it is for a Gaussian, plus this.
_SLACK = 5.0


class Target(NamedTuple):
    """The functions that a fit may call. Each takes positions as rows.

    Attributes:
        evaluate: The points at positions in the coordinates that the chains move in.
        observe: The observable at positions in the user's coordinates.
    """

    evaluate: Callable[[np.ndarray], Point]
    observe: Callable[[np.ndarray], np.ndarray]


class Rows(NamedTuple):
    """Positions z, with ℓ, its gradient and the observable's values there."""

    z: np.ndarray
    logdensity: np.ndarray
    g: np.ndarray
    values: np.ndarray

    def flat(self) -> Self:
        """With the axes of chains and steps merged, chain by chain."""
        return self._make(a.reshape(-1, *a.shape[2:]) for a in self)

    def followed_by(self, later: Self) -> Self:
        return self._make(map(np.hstack, zip(self, later, strict=True)))


class Training(NamedTuple):
    """All arrays are shaped (chain, step, ...).

    Attributes:
        x: The draws in the user's coordinates.
        lowest: The least ℓ at which each copy is plausible.
    """

    draws: Rows
    copies: Rows
    x: np.ndarray
    lowest: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, points: Point, target: Target) -> Self:
        """From points shaped (chain, step, ...). Each copy costs a gradient."""
        *shape, dimension = np.shape(points.position)

        def rows(point: Point) -> Rows:
            values = target.observe(np.reshape(point.original.position, (-1, dimension)))
            z, g, values = (
                np.asarray(a).reshape(*shape, -1) for a in (point.position, point.gradient, values)
            )
            return Rows(z, np.asarray(point.logdensity).reshape(shape), g, values)

        draws = rows(points)
        stretched, gaussian_fall = _stretched(draws.flat().z)
        lowest = draws.logdensity - 2 * gaussian_fall.reshape(shape) - _SLACK
        x = np.asarray(points.original.position)
        return cls(draws, rows(target.evaluate(stretched)), x, lowest)

    def followed_by(self, later: Self) -> Self:
        rows = self.draws.followed_by(later.draws), self.copies.followed_by(later.copies)
        others = np.hstack([self.x, later.x]), np.hstack([self.lowest, later.lowest])
        return self._make((*rows, *others))

    def plausible(self) -> Rows:
        """The copies as flat rows, with each implausible one replaced by its draw.

        A copy that has left a ridge of the density has a huge gradient, and would dominate the fit.
        """
        is_kept = np.ravel(self.copies.logdensity >= self.lowest)
        pairs = zip(self.copies.flat(), self.draws.flat(), strict=True)
        return Rows._make(np.where(is_kept, copy.T, draw.T).T for copy, draw in pairs)


def spread(rows: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or 1 for a constant."""
    deviation = rows.std(axis=0, dtype=float)
    return np.where(deviation > 0, deviation, 1)


def _stretched(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The copies, and by how much a Gaussian's ℓ would be lower there.

    Only each row's outermost coordinate is stretched, and those that are correlated with it follow.
    Stretching all would leave the thin shell where the mass lies in many dimensions.
    """
    scale = spread(z)
    standard = (z - z.mean(axis=0, dtype=float)) / scale
    outermost = np.abs(standard).argmax(axis=1)
    distances = standard[np.arange(len(z)), outermost]
    axes, which = np.unique(outermost, return_inverse=True)
    correlations = standard[:, axes].T @ standard / len(z)
    correlations[np.abs(correlations) < _LEAST_CORRELATION] = 0
    shifts = (_STRETCH - 1) * distances[:, None] * correlations[which] * scale
    return z + shifts, (_STRETCH**2 - 1) / 2 * distances**2
