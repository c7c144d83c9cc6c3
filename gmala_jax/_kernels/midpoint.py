"""The implicit midpoint rule with its reverse check, for both GMALA and GHMALA.

The reverse check is from Zappa, Holmes-Cerfon and Goodman (2018).
"""

from typing import Self

import jax.numpy as jnp

from gmala_jax._density.density import Point
from gmala_jax._density.layout import Layout
from gmala_jax._density.types import Scalar, Vector
from gmala_jax._kernels.dynamics import Dynamics, require_hessian
from gmala_jax._kernels.linear_flow import MOST_DENSE, LinearFlow
from gmala_jax._kernels.midpoint_equation import MidpointEquation
from gmala_jax._kernels.moves import Integrator, Move, Proposal
from gmala_jax._kernels.proposals import gaussian_correction
from gmala_jax._kernels.skews import Field, PlaneRotations, Skew
from gmala_jax._kernels.solvers import Anderson, Newton, Solution, Solver
from gmala_jax._maps.linalg import HESSIAN_COLUMN, TINY, identity_minus, log_abs_det, max_norm

# The reverse check allows this many times the two solves' tolerances, since a slow solver's error
# can be several times its last correction.
RETURN_SLACK = 16


class Midpoint(Proposal, Integrator):
    """The implicit midpoint rule, with m = (x + y)/2.

    As a proposal it is the paper's Q2, y = x + hg(x) + hξJg(m) + √(2h)χ, whose rejection rate is
    of order h^1.5. As an integrator it is y = x + hξJg(m), of order h³.

    Attributes:
        solver: By default `Newton()` up to three dimensions, and `Anderson()` above that or if
            the density has no second derivatives.

    Examples:
        >>> gj.Midpoint(gj.Picard(20))
        Midpoint(solver=Picard(max_iterations=20))
    """

    solver: Solver | None = None

    def __check_init__(self) -> None:
        if self.solver is not None and (not callable(self.solver) or isinstance(self.solver, type)):
            raise TypeError(f"`solver` must be a solver such as Picard(), not {self.solver!r}.")

    def propose(
        self, dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar, noise: Vector
    ) -> Move:
        h = step_size
        push = h * dynamics.drift(start) + jnp.sqrt(2 * h) * noise
        move = self._move(dynamics, start, push, h * direction)
        residual = -push - h * dynamics.drift(move.point)  # x − y + hξγ(m) is −push.
        correction = move.log_correction + gaussian_correction(residual, noise, 2 * h)
        return move._replace(log_correction=correction)

    def integrate(
        self, dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar
    ) -> Move:
        return self._move(dynamics, start, jnp.zeros_like(start.position), step_size * direction)

    def _move(self, dynamics: Dynamics, start: Point, push: Vector, time: Scalar) -> Move:
        """Solve y = x + push + time·γ(m), then check that the same solver finds the way back."""
        forth, tolerance = self._solve(dynamics, start, push, time)
        # After a failure the way back is made trivial, so that no other chain waits for it.
        step, push, time = (jnp.where(forth.is_converged, v, 0) for v in (forth.value, push, time))
        end = dynamics.evaluate(start.position + step)
        back, back_tolerance = self._solve(dynamics, end, -push, -time)
        has_returned = max_norm(step + back.value) <= RETURN_SLACK * (tolerance + back_tolerance)
        is_reversible = forth.is_converged & back.is_converged & has_returned
        cost = (
            dynamics._evaluated(forth.num_gradients) + 1 + dynamics._evaluated(back.num_gradients)
        )
        if not isinstance(dynamics.skew, Field):
            return Move(end, 0.0, is_reversible, cost)
        half = time / 2 * dynamics.field_jacobian(start.position + step / 2)
        log_volume = log_abs_det(identity_minus(-half)) - log_abs_det(identity_minus(half))
        return Move(end, log_volume, is_reversible, cost + HESSIAN_COLUMN * len(step))

    def _solve(
        self, dynamics: Dynamics, start: Point, push: Vector, time: Scalar
    ) -> tuple[Solution, Scalar]:
        equation = MidpointEquation(dynamics, start.position, push, time)
        explicit_step = push + time * dynamics.field(start)
        return equation.solve(self._solver(dynamics), explicit_step, self._flow(dynamics))

    def _flow(self, dynamics: Dynamics) -> LinearFlow | None:
        """The flow that was fitted to the chains; or else, for plane rotations, that of N(0, I)."""
        if not self._uses_flow(dynamics):
            return None
        is_planar = isinstance(skew := dynamics.skew, PlaneRotations)
        return dynamics._flow or (LinearFlow(skew) if is_planar else None)

    def _solver(self, dynamics: Dynamics) -> Solver:
        has_cheap_jacobian = dynamics._dimension <= TINY and dynamics._has_field_jacobian
        return self.solver or (Newton() if has_cheap_jacobian else Anderson())

    def _uses_flow(self, dynamics: Dynamics) -> bool:
        """Only Anderson gains, and not in a few dimensions, where it soon learns the Jacobian."""
        skew, dimension = dynamics.skew, dynamics._dimension
        is_cheap = isinstance(skew, Skew if dimension <= MOST_DENSE else PlaneRotations)
        return dimension > TINY and is_cheap and isinstance(self._solver(dynamics), Anderson)

    def _bind(self, dynamics: Dynamics, layout: Layout) -> Self:
        if isinstance(self.solver, Newton):
            require_hessian(dynamics, "Newton()", "Anderson()")
        return self

    def _needs_jacobian(self, dynamics: Dynamics) -> bool:
        return isinstance(self.solver, Newton) or isinstance(dynamics.skew, Field)
