"""Solvers for the fixed point u = update(u) of an implicit step."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from gmala_jax._arguments import checks
from gmala_jax._arguments.display import Displayed
from gmala_jax._density.types import Flag, Scalar, Vector
from gmala_jax._maps.linalg import HESSIAN_COLUMN, TINY, identity_minus, max_norm, solve, total

Update: TypeAlias = Callable[[Vector], Vector]
# The error allowed in a displacement, relative to its size, by the bytes in a float.
RELATIVE_TOLERANCE = {4: 3e-5, 8: 1e-9}
_LOOSEST = 1e-2  # Beyond it the reverse check would pass almost any return.


class Solution(NamedTuple):
    """What a solver found.

    Attributes:
        value: The fixed point.
        is_converged: Whether it is within the tolerance.
        num_gradients: The calls of `update`, and 2d for each of its Jacobians.

    Examples:
        >>> solution = gj.Picard()(lambda u: u / 2 + 1, jnp.zeros(1), jnp.array(1e-5))
        >>> round(float(solution.value[0]), 3), bool(solution.is_converged)
        (2.0, True)
    """

    value: Vector
    is_converged: Flag
    num_gradients: Int[Array, ""] | int


class Solver(Displayed):
    """The protocol of a solver.

    It may fail freely, provided it says so: the reverse check then keeps the chain exact.

    Examples:
        >>> class Ten(gj.Solver):
        ...     def __call__(self, update, guess, tolerance):
        ...         last = jax.lax.fori_loop(0, 9, lambda _, u: update(u), guess)
        ...         value = update(last)
        ...         return gj.Solution(value, jnp.all(abs(value - last) <= tolerance), 10)
        >>> bool(Ten()(lambda u: u / 10 + 1, jnp.zeros(1), 1e-5).is_converged)
        True
    """

    @abc.abstractmethod
    def __call__(self, update: Update, guess: Vector, tolerance: Scalar) -> Solution:
        """Return a `Solution` of u = update(u), within `tolerance` in each coordinate.

        It must be deterministic.
        """

    def _relative_tolerance(self, dtype: np.dtype) -> float:
        return RELATIVE_TOLERANCE[dtype.itemsize]


class _Iterative(Solver):
    max_iterations: eqx.AbstractVar[int]
    tolerance: eqx.AbstractVar[float | None]

    def __check_init__(self) -> None:
        checks.count(self.max_iterations, "max_iterations")
        if self.tolerance is not None and checks.positive(self.tolerance, "tolerance") > _LOOSEST:
            raise ValueError(
                f"`tolerance` is a share of the step, and the chain is exact only up to it. Give "
                f"at most {_LOOSEST}, not {self.tolerance}."
            )

    def _relative_tolerance(self, dtype: np.dtype) -> float:
        if self.tolerance is None:
            return super()._relative_tolerance(dtype)
        if self.tolerance < (epsilon := np.finfo(dtype).eps):
            raise ValueError(
                f"No solve can reach a `tolerance` of {self.tolerance} in {dtype}, which rounds to "
                f"{epsilon:.1g}. Raise it, or leave it out."
            )
        return float(self.tolerance)

    def _limit(self, memory: Any) -> Any:
        return self.max_iterations

    def _iterate(
        self,
        improve: Callable[[Vector, Any], tuple[Vector, Scalar, Any]],
        guess: Vector,
        memory: Any,
        tolerance: Scalar,
        cost: int = 1,
    ) -> Solution:
        """Repeat `improve`, which returns a new value, its error and what it wants to remember."""

        def is_unfinished(carry: tuple[Vector, Scalar, Any, Array]) -> Flag:
            _, error, memory, iterations = carry
            return (error > tolerance) & (iterations < self._limit(memory))  # NaN gives up.

        def iterate(carry: tuple[Vector, Scalar, Any, Array]) -> tuple[Vector, Scalar, Any, Array]:
            value, _, memory, iterations = carry
            return *improve(value, memory), iterations + 1

        start = guess, jnp.full_like(tolerance, jnp.inf), memory, jnp.zeros((), jnp.int32)
        value, error, _, iterations = jax.lax.while_loop(is_unfinished, iterate, start)
        return Solution(value, (error <= tolerance) & jnp.isfinite(error), cost * iterations)


class Picard(_Iterative):
    """Plain iteration, as in the paper. It converges only while h‖J∇²ℓ‖/2 < 1.

    Attributes:
        max_iterations: After this many the solve fails. By default 50.
        tolerance: The error allowed, as a share of the step. By default 1e-9 in float64, and 3e-5
            in float32.

    Examples:
        >>> gj.Midpoint(gj.Picard(max_iterations=20)).solver
        Picard(max_iterations=20)
    """

    max_iterations: int = eqx.field(default=50, static=True)
    tolerance: float | None = eqx.field(default=None, static=True)

    def __call__(self, update: Update, guess: Vector, tolerance: Scalar) -> Solution:
        def improve(u: Vector, _: None) -> tuple[Vector, Scalar, None]:
            updated = update(u)
            return updated, max_norm(updated - u), None

        return self._iterate(improve, guess, None, tolerance)


class Newton(_Iterative):
    """Newton's method: few iterations, each with a Hessian and a dense solve.

    Where the Hessian is not finite it falls back on `Picard`, so that chains can still pass there.

    Attributes:
        max_iterations: After this many the solve fails. By default 6.
        tolerance: The error allowed, as a share of the step. By default 1e-9 in float64, and 3e-5
            in float32.

    Examples:
        >>> gj.Midpoint(gj.Newton()).solver
        Newton(max_iterations=6)
    """

    max_iterations: int = eqx.field(default=6, static=True)
    tolerance: float | None = eqx.field(default=None, static=True)

    def __call__(self, update: Update, guess: Vector, tolerance: Scalar) -> Solution:
        def improve(u: Vector, memory: tuple[Scalar, Flag]) -> tuple[Vector, Scalar, Any]:
            jacobian, updated = jax.jacfwd(lambda u: (update(u),) * 2, has_aux=True)(u)
            is_plain = ~jnp.isfinite(total(jacobian.ravel()))
            step = solve(identity_minus(jnp.where(is_plain, 0, jacobian)), updated - u)
            size, last_size = max_norm(step), memory[0]
            # The steps shrink ever faster, so the last ratio bounds the next.
            is_fast = (size < last_size) & ~is_plain
            return u + step, jnp.where(is_fast, size * (size / last_size), size), (size, is_plain)

        memory = jnp.zeros_like(tolerance), jnp.asarray(False)
        return self._iterate(improve, guess, memory, tolerance, 1 + HESSIAN_COLUMN * len(guess))

    def _limit(self, memory: Any) -> Any:
        return jnp.where(memory[1], Picard().max_iterations, self.max_iterations)


class Anderson(_Iterative):
    """Iteration that extrapolates from the last few residuals: one gradient and O(d) work each.

    This is Anderson's (1965) acceleration.

    Attributes:
        max_iterations: After this many the solve fails. By default 30.
        tolerance: The error allowed, as a share of the step. By default 1e-9 in float64, and 3e-5
            in float32.

    Examples:
        >>> gj.Midpoint(gj.Anderson(tolerance=1e-6)).solver
        Anderson(max_iterations=30, tolerance=1e-06)
    """

    max_iterations: int = eqx.field(default=30, static=True)
    tolerance: float | None = eqx.field(default=None, static=True)

    def __call__(self, update: Update, guess: Vector, tolerance: Scalar) -> Solution:
        def improve(u: Vector, past: list[Any]) -> tuple[Vector, Scalar, list[Any]]:
            updated = update(u)
            residual = updated - u
            error = max_norm(residual)
            # Slots not filled yet hold NaN, and count as no change.
            changes = [(_or_zero(updated - v), _or_zero((residual - r) / error)) for v, r in past]
            weights = _least_squares([change for _, change in changes], residual / error)
            mixed = updated - sum(w * v for w, (v, _) in zip(weights, changes, strict=True))
            value = jnp.where(error <= tolerance, updated, mixed)
            return value, error, [(updated, residual), *past[:-1]]

        empty = jnp.full_like(guess, jnp.nan)
        return self._iterate(improve, guess, [(empty, empty)] * min(TINY, len(guess)), tolerance)


def _or_zero(v: Vector) -> Vector:
    return jnp.where(jnp.isnan(v), 0, v)


def _least_squares(columns: list[Vector], target: Vector) -> tuple[Scalar, ...]:
    """Minimise ‖target − Σ wᵢ·columnᵢ‖ by Gram–Schmidt, ignoring columns that add nothing."""
    threshold = 100 * jnp.finfo(target.dtype).eps
    unit = jnp.eye(len(columns), dtype=target.dtype)
    weights = jnp.zeros(len(columns), target.dtype)
    done: list[tuple[Vector, Vector, Scalar]] = []
    for column, recipe in zip(columns, unit, strict=True):
        size = total(column * column)
        for earlier, earlier_recipe, inverse_size in done:
            overlap = total(column * earlier) * inverse_size
            column, recipe = column - overlap * earlier, recipe - overlap * earlier_recipe
        left = total(column * column)
        inverse_size = jnp.where(left > threshold * size, 1 / left, 0)
        weights += total(column * target) * inverse_size * recipe
        done.append((column, recipe, inverse_size))
    return jnp.unstack(weights)
