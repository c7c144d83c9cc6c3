"""What control variates are fitted to: draws, and a copy of each that lies further out.

Fitted to the draws alone, a polynomial goes astray beyond them. The controlled series then has rare
large values, which a short run misses, and 95% intervals cover as little as 60%.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from gmala_jax._density.density import Point

_STRETCH = 1.75  # With 1.5, intervals for the log of an exponential variable are still too narrow.
_SLACK = 3.0  # Beyond twice a Gaussian's fall, ℓ may fall by this much before a copy counts less.


class Target(NamedTuple):
    """What a fit may ask for, of rows.

    Attributes:
        evaluate: The points at positions in the coordinates that the chains move in.
        observe: The observable at positions in the user's coordinates.
    """

    evaluate: Callable[[np.ndarray], Point]
    observe: Callable[[np.ndarray], np.ndarray]


class Rows(NamedTuple):
    """Positions, gradients and the observable's values, each shaped (chain, step, ...)."""

    z: np.ndarray
    g: np.ndarray
    values: np.ndarray

    def flat(self) -> Self:
        return self._make(a.reshape(-1, a.shape[2]).astype(float) for a in self)


class Training(NamedTuple):
    """`weights` are those of the `stretched` rows, and NaN for one outside the support."""

    draws: Rows
    stretched: Rows
    weights: np.ndarray

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, points: Point, target: Target, rng: np.random.Generator) -> Self:
        """From points shaped (chain, step, ...). Each copy costs a gradient."""
        shape = np.shape(points.logdensity)
        z = np.array(points.position).reshape(-1, points.position.shape[-1])
        offsets = z - z.mean(axis=0)
        distances = np.nan_to_num(np.abs(offsets) / z.std(axis=0))
        # Only the outermost coordinate moves. Moving all would leave the shell where the mass lies.
        outermost = np.arange(len(z)), distances.argmax(axis=1)
        z[outermost] += (_STRETCH - 1) * offsets[outermost]
        gaussian_fall = (_STRETCH**2 - 1) / 2 * distances[outermost] ** 2
        copies = target.evaluate(z)
        # A copy that has left a ridge is no likely point, and its gradient would swamp the fit.
        fall = np.ravel(points.logdensity) - np.asarray(copies.logdensity)
        weights = np.exp(np.minimum(0, 2 * gaussian_fall + _SLACK - fall))
        weights = np.where(np.isfinite(fall), weights, np.nan).reshape(shape)

        def rows(point: Point) -> Rows:
            values = target.observe(np.reshape(point.original.position, z.shape))
            arrays = point.position, point.gradient, values
            return Rows._make(np.asarray(a).reshape(*shape, -1) for a in arrays)

        return cls(rows(points), rows(copies), weights)

    def followed_by(self, later: Self) -> Self:
        pairs = zip(self[:2], later[:2], strict=True)
        rows = (Rows._make(map(np.hstack, zip(*pair, strict=True))) for pair in pairs)
        return self._make((*rows, np.hstack([self.weights, later.weights])))
