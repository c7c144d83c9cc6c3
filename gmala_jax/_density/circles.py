"""Angles as points of the plane, where they have no jump at ±π and a periodic density is proper.

The angle θ of a point has the target's law. Its radius r is independent of all else, with a law of
mass 1. So means over θ are exact, and a normalizer counts one period.
"""

import dataclasses
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gmala_jax._density.layout import Layout
from gmala_jax._density.namespace import namespace
from gmala_jax._density.types import PyTree

# r² is Gamma with this shape and a rate of one less, so the density in the plane peaks at r = 1.
# A thinner ring needs shorter steps, and a thicker one lets chains near 0, where θ changes fast.
_SHAPE = 4
_RATE = _SHAPE - 1
_LOG_CONSTANT = math.log(2) + _SHAPE * math.log(_RATE) - math.lgamma(_SHAPE)


@dataclasses.dataclass(frozen=True)
class Circle:
    """Converts between angles and points of the plane, which have one more axis of length 2."""

    period: float

    def angle(self, points: Array) -> Array:
        """The angle of each point, within half a period of 0."""
        radians = namespace(points).arctan2(points[..., 1], points[..., 0])
        return radians * (self.period / math.tau)

    def point(self, angles: Array, radius: Array | float = 1.0) -> Array:
        xp, radians = namespace(angles), angles * (math.tau / self.period)
        return xp.stack([radius * xp.cos(radians), radius * xp.sin(radians)], axis=-1)

    def log_weight(self, points: Array) -> Array:
        """What each point adds to the log density of its angle, Jacobian included."""
        square = jnp.sum(points * points, axis=-1)
        return _RATE * (jnp.log(square) - square) + _LOG_CONSTANT + math.log(self.period / math.tau)

    def draw(self, angles: Array, key: Array) -> Array:
        """Points at these angles, with exact draws of the radii."""
        normals = jax.random.normal(key, (*angles.shape, 2 * _SHAPE), angles.dtype)
        return self.point(angles, jnp.sqrt(jnp.sum(normals**2, axis=-1) / (2 * _RATE)))


@dataclasses.dataclass(frozen=True, eq=False)
class WithAngles:
    """A model's `constrain`, which also says which of its values are angles.

    Attributes:
        periods: The period of each angle, by the name of its value.
        positions: The layout in which the model holds its angles as points.
    """

    constrain: Callable[[PyTree], PyTree]
    periods: dict[str, float]
    positions: Layout

    def __call__(self, position: PyTree) -> PyTree:
        return self.constrain(position)


def periods_of(fn: object, positions: Layout) -> dict[str, float]:
    """The periods of the angles that `fn` returns, if it is a `WithAngles` for this layout."""
    if isinstance(fn, WithAngles) and fn.positions.shapes == positions.shapes:
        return fn.periods
    return {}


def by_coordinate(periods: dict[str, float], values: Layout) -> np.ndarray:
    """A period for each coordinate of the values, or 0 if it is no angle."""
    by_leaf = [periods.get(name, 0.0) for name in values.leaf_names()]
    return np.repeat(by_leaf, list(map(math.prod, values.shapes)))
