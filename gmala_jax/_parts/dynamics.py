"""The terms of dX = (g + ξγ) dt + √2 dW, in the coordinates that a chain moves in."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from gmala_jax._parts.density import Density, Point
from gmala_jax._parts.linalg import total
from gmala_jax._parts.maps import Map
from gmala_jax._parts.precision import full_precision
from gmala_jax._parts.skews import Field, Skew
from gmala_jax._parts.truncation import Truncation, clip, soften
from gmala_jax._parts.types import Matrix, Vector


class Dynamics(eqx.Module):
    """What a proposal or an integrator knows of the target: `evaluate`, `drift` and `field`."""

    density: Density
    map: Map | None
    skew: Skew | Field | None
    truncation: Truncation
    _chain_axis: str | None = eqx.field(default=None, static=True)

    def evaluate(self, position: Vector) -> Point:
        """Return the point at `position`, for one gradient."""
        if self.map is None:
            return self.density(position)
        return _through(self.map, position, self.density)

    def drift(self, point: Point) -> Vector:
        """Return the reversible drift g, truncated if the user asked.

        Any drift is exact. So it is 0 where g is not finite, and chains cross by a random walk.
        """
        g = point.gradient
        return clip(jnp.where(jnp.isfinite(g), g, 0), self.truncation.max_gradient)

    def field(self, point: Point) -> Vector:
        """Return the circulating drift γ, usually Jg."""
        if isinstance(self.skew, Field):
            return self.skew.fn(point.position)
        if self.skew is None:
            return jnp.zeros_like(point.position)
        g = soften(point.logdensity, point.gradient, self.truncation.max_potential)
        # All of g is dropped or none, since a part of a gradient would not preserve volume.
        is_lost = jnp.isfinite(point.logdensity) & ~jnp.isfinite(total(g))
        return self.skew(jnp.where(is_lost, 0, g))

    def field_jacobian(self, position: Vector) -> Matrix:
        """Return ∇γ, for a Hessian."""
        return jax.jacfwd(self._field_at)(position)

    def _field_at(self, position: Vector) -> Vector:
        if isinstance(self.skew, Field):
            return self.skew.fn(position)
        return self.field(self.evaluate(position))

    @property
    def _has_field_jacobian(self) -> bool:
        return isinstance(self.skew, Field) or self.density.has_hessian

    def _evaluated(self, num_gradients: Any) -> Any:
        """What a loop really took: chains that share a program all go on until the last is done."""
        count = jnp.asarray(num_gradients, jnp.int32)
        return count if self._chain_axis is None else jax.lax.pmax(count, self._chain_axis)


def in_coordinates(map: Map | None, original: Point) -> Point:
    """Express a point of the user's coordinates in a map's, for no gradient."""
    if map is None:
        return original
    with full_precision():
        return _through(map, map.forward(original.position), lambda _: original)


def require_matrix(dynamics: Dynamics, name: str) -> Skew:
    """Return J, for a move called `name` that a general field would not serve."""
    if not isinstance(dynamics.skew, Skew):
        raise ValueError(f"{name} needs `skew` to be a matrix, not a Field. Use Midpoint().")
    return dynamics.skew


def require_hessian(dynamics: Dynamics, name: str, remedy: str) -> None:
    if not dynamics._has_field_jacobian:
        raise ValueError(
            f"{name} needs second derivatives, and JAX finds only the first for `logdensity_fn`, "
            f"as under a custom_vjp or around a callback. Use {remedy}."
        )


def _through(map: Map, z: Vector, locate: Callable[[Vector], Point]) -> Point:
    """The point at z of the density ℓ(x(z)) + log|det ∂x/∂z|, by the chain rule."""
    (x, log_volume), transpose = jax.vjp(map.inverse, z)
    original = locate(x)
    (gradient,) = transpose((original.gradient, jnp.ones_like(log_volume)))
    return Point(z, original.logdensity + log_volume, gradient, original)
