"""The terms of dX = (g + ξγ) dt + √2 dW, in the coordinates that a chain moves in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from gmala_jax._density.density import Point
from gmala_jax._density.tracing import Traced
from gmala_jax._density.types import Matrix, Vector
from gmala_jax._kernels.linear_flow import LinearFlow
from gmala_jax._kernels.skews import Field, Skew
from gmala_jax._kernels.truncation import Truncation, clip, finite_part, soften
from gmala_jax._maps.linalg import total
from gmala_jax._maps.map import Map, pull_back


class Dynamics(eqx.Module):
    """What a proposal or an integrator knows of the target: `evaluate`, `drift` and `field`.

    Examples:
        >>> class Downstream(gj.Integrator):  # Exact only for a constant field.
        ...     def integrate(self, dynamics, start, step_size, direction):
        ...         velocity = direction * dynamics.field(start)
        ...         return gj.Move(dynamics.evaluate(start.position + step_size * velocity))
        >>> def logdensity(x):
        ...     return -x @ x / 2
        >>> sampler = gj.GHMALA(logdensity, 0.5, gj.Field(jnp.ones_like), Downstream())
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.ones(2)))
        >>> state.position.shape
        (2,)
    """

    value_and_gradient: Traced
    map: Map | None
    skew: Skew | Field | None
    truncation: Truncation
    _chain_axis: str | None = eqx.field(default=None, static=True)
    _flow: LinearFlow | None = None

    def density(self, x: Vector) -> Point:
        """Return the point at x, in the user's coordinates."""
        return Point(x, *self.value_and_gradient(x))

    def evaluate(self, position: Vector) -> Point:
        """Return the point at `position`, for one gradient."""
        if self.map is None:
            return self.density(position)
        return pull_back(self.map, position, self.density)

    def drift(self, point: Point) -> Vector:
        """Return the reversible drift g, truncated if the user asked.

        Any drift is exact. So it is 0 where g is not finite, and chains cross by a random walk.
        """
        return clip(finite_part(point.gradient), self.truncation.max_gradient)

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
        """Return ∇γ, for a Hessian, which counts as 2d gradients."""
        return jax.jacfwd(self._field_at)(position)

    def _field_at(self, position: Vector) -> Vector:
        if isinstance(self.skew, Field):
            return self.skew.fn(position)
        return self.field(self.evaluate(position))

    @property
    def _dimension(self) -> int:
        return self.value_and_gradient.input_size

    @property
    def _has_field_jacobian(self) -> bool:
        return isinstance(self.skew, Field) or self.value_and_gradient.program.has_jacobian

    def _evaluated(self, num_gradients: Any) -> Any:
        """The largest count over the batched chains, which all loop until the last is done."""
        count = jnp.asarray(num_gradients, jnp.int32)
        return count if self._chain_axis is None else jax.lax.pmax(count, self._chain_axis)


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
