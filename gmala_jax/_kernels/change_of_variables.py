"""The hybrid step taken in other variables, where the level sets are easy to follow."""

import dataclasses
from collections.abc import Callable
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.density import Point
from gmala_jax._density.layout import Layout
from gmala_jax._density.tracing import as_pytree, trace
from gmala_jax._density.types import PyTree, Scalar, Vector
from gmala_jax._kernels.dynamics import Dynamics, require_hessian, require_matrix
from gmala_jax._kernels.midpoint import Midpoint
from gmala_jax._kernels.moves import Integrator, Move
from gmala_jax._kernels.solvers import Solver
from gmala_jax._kernels.truncation import Truncation
from gmala_jax._maps.linalg import identity_minus, invert, matvec, max_norm
from gmala_jax._maps.map import FunctionMap, in_coordinates


class ChangeOfVariables(Integrator):
    """ψ⁻¹ ∘ midpoint ∘ ψ, exact for any smooth bijection ψ. J acts on the new variables.

    Args:
        forward: ψ, from a position to a pytree of the same size.
        inverse: ψ⁻¹. Its log-Jacobian comes from autodiff.
        quadratic: Say that the log density is quadratic in the new variables. The step is then
            one linear solve. If it is not so, the chain stays exact but is accepted less often.
        solver: The solver of the midpoint rule otherwise.

    Examples:
        >>> target = gj.targets.warped
        >>> psi = gj.ChangeOfVariables(target.forward, target.inverse, quadratic=True)
        >>> sampler = gj.GHMALA(target.logdensity_fn, 0.2, gj.PlaneRotations(2, 50), psi)
        >>> _, info = sampler.step(jax.random.key(0), sampler.init(jnp.ones(2)))
        >>> round(float(info.hybrid_acceptance_rate), 2)
        1.0
    """

    forward: Callable[[PyTree], PyTree]
    inverse: Callable[[PyTree], PyTree]
    quadratic: bool = eqx.field(static=True)
    _midpoint: Midpoint

    def __init__(
        self,
        forward: Callable[[PyTree], PyTree],
        inverse: Callable[[PyTree], PyTree],
        *,
        quadratic: bool = False,
        solver: Solver | None = None,
    ) -> None:
        self.forward, self.inverse = as_pytree(forward, "forward"), as_pytree(inverse, "inverse")
        self.quadratic, self._midpoint = bool(quadratic), Midpoint(solver)

    def integrate(
        self, dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar
    ) -> Move:
        straight = dataclasses.replace(dynamics, map=FunctionMap(self.forward, self.inverse))
        image = in_coordinates(straight.map, start.original)
        integrate = _cayley_move if self.quadratic else self._midpoint.integrate
        move = integrate(straight, image, step_size, direction)
        end = in_coordinates(dynamics.map, move.point.original)
        log_ratio = move.point.logdensity - image.logdensity + move.log_correction
        # Where ψ is not one-to-one or not onto, there is no way back.
        x, z = start.original.position, move.point.position
        is_preimage = max_norm(self.inverse(image.position) - x) <= _round_trip_tolerance(
            x, image.position
        )
        is_image = max_norm(self.forward(end.original.position) - z) <= _round_trip_tolerance(
            z, image.position
        )
        correction = log_ratio - (end.logdensity - start.logdensity)
        is_reversible = move.is_reversible & is_preimage & is_image
        return Move(end, correction, is_reversible, move.num_gradients)

    def _bind(self, dynamics: Dynamics, layout: Layout) -> Self:
        if self.quadratic:
            require_matrix(dynamics, "ChangeOfVariables(quadratic=True)")
            require_hessian(dynamics, "ChangeOfVariables(quadratic=True)", "quadratic=False")
        self._midpoint._bind(dynamics, layout)
        forward, image = trace(self.forward, layout, "forward")
        inverse, preimage = trace(self.inverse, image, "inverse")
        if not layout.size == image.size == preimage.size:
            raise ValueError(
                f"ChangeOfVariables needs a bijection, but `forward` maps {layout.size} numbers "
                f"to {image.size}, and `inverse` maps those to {preimage.size}."
            )
        return eqx.tree_at(lambda m: (m.forward, m.inverse), self, (forward, inverse))

    def _probe(self, dynamics: Dynamics, positions: np.ndarray) -> None:
        # Starts may be special, such as all zero, so look around them as well.
        nudges = np.random.default_rng(0).standard_normal(positions.shape).astype(positions.dtype)
        probes = np.vstack([positions, positions + nudges])
        errors = np.asarray(Compiled(_round_trip, self, dynamics)(probes))
        if errors.any():
            raise ValueError(
                "ChangeOfVariables needs `inverse` to undo `forward`, but the round-trip error "
                f"|inverse(forward(x)) - x| reaches {errors.max():.3g}. Correct one of the two."
            )

    def _probe_cost(self) -> int:
        return 2

    def _needs_jacobian(self, dynamics: Dynamics) -> bool:
        return True


def _cayley_move(dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar) -> Move:
    """The midpoint step for the field γ(0) + ∇γ(0)·z, which no chain's state enters."""
    dynamics = dataclasses.replace(dynamics, truncation=Truncation())
    origin = jnp.zeros(start.position.shape, start.position.dtype)
    slope = dynamics.field_jacobian(origin)
    velocity = dynamics.field(dynamics.evaluate(origin)) + matvec(slope, start.position)
    forth, back = (
        matvec(time * invert(identity_minus(time / 2 * slope)), velocity)
        for time in (step_size, -step_size)
    )
    return Move(dynamics.evaluate(start.position + jnp.where(direction > 0, forth, back)))


def _round_trip_tolerance(u: Vector, v: Vector) -> Scalar:
    """How far a round trip between u and v may miss by rounding alone."""
    return jnp.finfo(u.dtype).eps ** 0.5 * (max_norm(u) + max_norm(v))


def _round_trip(maps: ChangeOfVariables, dynamics: Dynamics, positions: np.ndarray) -> Vector:
    def error_at(x: Vector) -> Scalar:
        z = maps.forward(x)
        error = max_norm(maps.inverse(z) - x)
        is_wrong = jnp.isfinite(dynamics.density(x).logdensity) & ~(
            error <= _round_trip_tolerance(x, z)
        )
        return jnp.where(is_wrong, error, 0)

    return jax.lax.map(error_at, jnp.asarray(positions))
