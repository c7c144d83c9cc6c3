"""The equation of an implicit midpoint step: its solve, and the derivative of its solution."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from gmala_jax._density.types import Flag, Scalar, Vector
from gmala_jax._kernels.dynamics import Dynamics, require_hessian
from gmala_jax._kernels.linear_flow import LinearFlow
from gmala_jax._kernels.solvers import Solution, Solver
from gmala_jax._maps.linalg import identity_minus, invert, matvec, max_norm, squared_norm, total


class MidpointEquation(eqx.Module):
    """u = push + time·γ(x + u/2), for the displacement u, which rounds far better than x + u."""

    dynamics: Dynamics
    position: Vector
    push: Vector
    time: Scalar

    def update(self, step: Vector) -> Vector:
        return self.push + self.time * self.dynamics._field_at(self.position + step / 2)

    def solve(
        self, solver: Solver, explicit_step: Vector, flow: LinearFlow | None
    ) -> tuple[Solution, Scalar]:
        """Return the solution and its tolerance. `explicit_step` is `update(0)`."""
        # No derivative passes through the iterations. The solution gets its own below.
        equation, explicit_step, flow = _stop_gradient((self, explicit_step, flow))
        x, size = equation.position, max_norm(explicit_step)
        rounding = jnp.minimum(4 * jnp.finfo(x.dtype).eps * max_norm(x), 1e-3 * size)
        tolerance = solver._relative_tolerance(x.dtype) * size + rounding
        if flow is None:
            found = solver(equation.update, explicit_step, tolerance)
        else:
            found = equation._solve_with_flow(solver, explicit_step, flow, tolerance)
        value = _with_derivative(self, found.value, found.is_converged)
        return found._replace(value=value), tolerance

    def _solve_with_flow(
        self, solver: Solver, explicit_step: Vector, flow: LinearFlow, tolerance: Scalar
    ) -> Solution:
        """A quasi-Newton iteration that takes −JP for ∇γ, accelerated by `solver`.

        If the flow was not fitted, the scale of P is estimated from the first gradient.
        """
        first = jnp.where(flow.is_fitted, flow.solve(explicit_step, self.time), explicit_step)
        updated, direction = self.update(first), flow(first)
        # For a Gaussian of precision κP, the update has changed by −κ·time·JP·first/2.
        measured = 2 * total((explicit_step - updated) * direction) / squared_norm(direction)
        time = jnp.where(flow.is_fitted, self.time, jnp.where(jnp.isfinite(measured), measured, 0))

        def corrected(step: Vector, updated: Vector) -> Vector:
            return step + flow.solve(updated - step, time)

        guess = corrected(first, updated)
        found = solver(lambda step: corrected(step, self.update(step)), guess, tolerance)
        return found._replace(num_gradients=found.num_gradients + 1)


def _stop_gradient(tree: Any) -> Any:
    arrays, others = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.lax.stop_gradient(arrays), others)


@eqx.filter_custom_jvp
def _with_derivative(equation: MidpointEquation, step: Vector, is_solved: Flag) -> Vector:
    return step


@_with_derivative.def_jvp
def _implicit_derivative(
    primals: tuple[MidpointEquation, Vector, Flag], tangents: tuple[MidpointEquation, ...]
) -> tuple[Vector, Vector]:
    """The implicit function theorem: du = (I − ∂update/∂u)⁻¹·(the update's change at fixed u)."""
    equation, step, is_solved = primals
    require_hessian(equation.dynamics, "A derivative through Midpoint()", "Euler() or Leapfrog()")
    solved = jnp.where(is_solved, step, 0)  # A failed solve may have ended at NaN.
    update = functools.partial(MidpointEquation.update, step=solved)
    _, change = eqx.filter_jvp(update, (equation,), tangents[:1])
    if change is None:
        return step, jnp.zeros_like(step)
    slope = jnp.where(is_solved, jax.jacfwd(equation.update)(solved), 0)
    return step, matvec(invert(identity_minus(slope)), change)
