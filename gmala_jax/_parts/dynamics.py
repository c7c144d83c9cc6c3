"""The terms of dX = (g + ξγ) dt + √2 dW, in the coordinates that a chain moves in."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from gmala_jax._parts.maps import Map
from gmala_jax._parts.skews import Field, Skew
from gmala_jax._parts.tracing import Traced
from gmala_jax._parts.truncation import Truncation, clip, soften
from gmala_jax._parts.types import Matrix, Scalar, Vector


class Point(NamedTuple):
    """A flat position, with the log density and its gradient there."""

    position: Vector
    logdensity: Scalar
    gradient: Vector
    unmapped: "Point | None" = None

    @property
    def original(self) -> "Point":
        """The same point in the user's coordinates."""
        return self if self.unmapped is None else self.unmapped


class Dynamics(eqx.Module):
    """What a proposal or an integrator knows of the target: `evaluate`, `drift` and `field`."""

    logdensity_fn: Traced
    map: Map | None
    skew: Skew | Field | None
    truncation: Truncation

    def evaluate(self, position: Vector) -> Point:
        """Return the point at `position`, for one gradient."""
        if self.map is None:
            return point_at(self.logdensity_fn, position)
        return _through(self.map, position, lambda x: point_at(self.logdensity_fn, x))

    def drift(self, point: Point) -> Vector:
        """Return the reversible drift g, truncated if the user asked."""
        return clip(point.gradient, self.truncation.max_gradient)

    def field(self, point: Point) -> Vector:
        """Return the circulating drift γ, usually Jg."""
        if isinstance(self.skew, Field):
            return self.skew.fn(point.position)
        if self.skew is None:
            return jnp.zeros_like(point.position)
        return self.skew(soften(point.logdensity, point.gradient, self.truncation.max_potential))

    def field_jacobian(self, position: Vector) -> Matrix:
        """Return ∇γ, for d gradients."""
        return jax.jacfwd(lambda x: self.field(self.evaluate(x)))(position)


def point_at(logdensity_fn: Traced, x: Vector) -> Point:
    """The point at x, in the user's coordinates."""
    return Point(x, *jax.value_and_grad(lambda x: logdensity_fn(x)[0])(x))


def in_coordinates(map: Map | None, original: Point) -> Point:
    """Express a point of the user's coordinates in a map's, for no gradient."""
    if map is None:
        return original
    return _through(map, map.forward(original.position), lambda _: original)


def require_matrix(dynamics: Dynamics, name: str) -> Skew:
    """Return J, for a move called `name` that a general field would not serve."""
    if not isinstance(dynamics.skew, Skew):
        raise ValueError(f"{name} needs `skew` to be a matrix, not a Field. Use Midpoint().")
    return dynamics.skew


def _through(map: Map, z: Vector, locate: Callable[[Vector], Point]) -> Point:
    """The point at z of the density ℓ(x(z)) + log|det ∂x/∂z|, by the chain rule."""
    (x, log_volume), transpose = jax.vjp(map.inverse, z)
    original = locate(x)
    (gradient,) = transpose((original.gradient, jnp.ones_like(log_volume)))
    return Point(z, original.logdensity + log_volume, gradient, original)
