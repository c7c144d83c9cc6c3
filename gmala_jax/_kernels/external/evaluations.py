"""Counting how often another library's kernel evaluates the density.

The kernel gets a density that leaves a mark in the traced program at each evaluation. That program
is then run by an interpreter, which carries a tally past the marks and through loops and branches.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from gmala_jax._density.density import Point
from gmala_jax._density.program import equations
from gmala_jax._density.types import Flag, PyTree, Scalar, Vector
from gmala_jax._maps.linalg import total
from gmala_jax._system import jax_internals
from gmala_jax._system.jax_internals import MARK

Count = Int[Array, ""]
_CALLS = jax_internals.CALLS | {"closed_call": "call_jaxpr", "remat2": "jaxpr"}
_CONTROL_FLOW = "while", "scan", "cond"


class Tally(NamedTuple):
    """What a program's evaluations have shown so far.

    Attributes:
        is_nonfinite: Whether any density or gradient was not finite.
        fault: The point of highest ℓ whose gradient was not finite. If there is none, ℓ is −∞.
    """

    num_calls: Count
    is_nonfinite: Flag
    fault: Point

    @classmethod
    def empty(cls, position: Vector) -> "Tally":
        zeros = jnp.zeros_like(position)
        fault = Point(zeros, jnp.asarray(-jnp.inf, position.dtype), zeros)
        return cls(jnp.zeros((), jnp.int32), jnp.asarray(False), fault)


def marked(logdensity_fn: Callable[[PyTree], Scalar]) -> Callable[[PyTree], Scalar]:
    """The same function. Each call marks its value, and if differentiated its point too."""

    @jax.custom_jvp
    def logdensity(position: PyTree) -> Scalar:
        return jax_internals.mark(logdensity_fn(position))

    @logdensity.defjvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Scalar, Scalar]:
        value, gradient = jax.value_and_grad(logdensity_fn)(*primals)
        value, _, gradient = jax_internals.mark((value, *primals, gradient))
        changes = jax.tree.map(lambda g, change: jnp.sum(g * change), gradient, *tangents)
        return value, jnp.asarray(sum(jax.tree.leaves(changes)), value.dtype)

    return logdensity


def is_countable(jaxpr: Any) -> bool:
    """Whether it has marks, all of first order, and all where the interpreter can reach them."""
    holders = [equation for equation in equations(jaxpr) if _has_marks(equation)]
    is_known = all(e.primitive.name in (MARK, *_CALLS, *_CONTROL_FLOW) for e in holders)
    return bool(holders) and is_known and not any(e.params.get("has_tangents") for e in holders)


class Counter(NamedTuple):
    """Runs a program for one chain among others, with which it shares its loops and branches.

    Attributes:
        most: Gives the maximum of a count over those chains, since all loop until the last is done.
    """

    most: Callable[[Count], Count]

    def run(self, jaxpr: Any, arguments: Sequence[Any], tally: Tally) -> tuple[list[Any], Tally]:
        def perform(equation: Any, operands: list[Any]) -> list[Any]:
            nonlocal tally
            results, tally = self._perform(equation, operands, tally)
            return results

        return jax_internals.interpret(jaxpr, arguments, perform), tally

    def _perform(self, equation: Any, operands: list[Any], tally: Tally) -> tuple[list[Any], Tally]:
        name, params = equation.primitive.name, equation.params
        if name == MARK:
            operands = list(map(_computed_once, operands))
            return operands, _add(tally, *operands)
        if _has_marks(equation):
            if name in _CALLS:
                return self.run(params[_CALLS[name]], operands, tally)
            if name == "while":
                return self._while(operands, tally, **params)
            if name == "scan":
                return self._scan(equation, operands, tally)
            if name == "cond":
                return self._cond(operands, tally, params["branches"])
        return jax_internals.apply(equation, operands), tally

    def _while(
        self,
        operands: list[Any],
        tally: Tally,
        *,
        cond_jaxpr: Any,
        cond_nconsts: int,
        body_jaxpr: Any,
        body_nconsts: int,
    ) -> tuple[list[Any], Tally]:
        """Run a `while`. Its condition is carried, or `vmap` would evaluate it twice a turn."""
        cond_consts, rest = operands[:cond_nconsts], operands[cond_nconsts:]
        body_consts, start = rest[:body_nconsts], rest[body_nconsts:]

        def tested(values: list[Any], tally: Tally) -> tuple[Flag, list[Any], Tally]:
            (goes_on,), tally = self.run(cond_jaxpr, cond_consts + values, tally)
            return goes_on, values, tally

        def turn(carry: tuple[Flag, list[Any], Tally]) -> tuple[Flag, list[Any], Tally]:
            return tested(*self.run(body_jaxpr, body_consts + carry[1], carry[2]))

        _, values, tally = jax.lax.while_loop(lambda carry: carry[0], turn, tested(start, tally))
        return values, tally._replace(num_calls=self.most(tally.num_calls))

    def _scan(self, equation: Any, operands: list[Any], tally: Tally) -> tuple[list[Any], Tally]:
        params = equation.params
        consts, start, rows = jax_internals.scan_operands(equation, operands)

        def turn(carry: tuple[list[Any], Tally], row: list[Any]) -> tuple[Any, list[Any]]:
            results, tally = self.run(params["jaxpr"], consts + carry[0] + row, carry[1])
            return (results[: len(start)], tally), results[len(start) :]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        (values, tally), outputs = jax.lax.scan(turn, (start, tally), rows, **options)
        return values + outputs, tally

    def _cond(
        self, operands: list[Any], tally: Tally, branches: Sequence[Any]
    ) -> tuple[list[Any], Tally]:
        """As under `vmap`, every branch is evaluated and one is chosen."""
        index, *arguments = operands
        outcomes = [self.run(branch, arguments, tally) for branch in branches]
        count = tally.num_calls + sum(own.num_calls - tally.num_calls for _, own in outcomes)
        results, tally = jax.tree.map(functools.partial(jax.lax.select_n, index), *outcomes)
        return results, tally._replace(num_calls=count)


def _add(tally: Tally, value: Array, *leaves: Array) -> Tally:
    """The tally after one more mark.

    `leaves` are those of a position and then of its gradient, or none if only ℓ was evaluated.
    """
    count, is_finite = tally.num_calls + value.size, jnp.isfinite(value).all()
    if value.ndim or not leaves:  # Of a batch of points, only the values are read.
        return Tally(count, tally.is_nonfinite | ~is_finite, tally.fault)
    dtype = tally.fault.position.dtype
    x, gradient = (
        jnp.concatenate([leaf.ravel() for leaf in half], dtype=dtype)
        for half in (leaves[: len(leaves) // 2], leaves[len(leaves) // 2 :])
    )
    point, has_gradient = Point(x, value.astype(dtype), gradient), jnp.isfinite(total(gradient))
    is_worse = is_finite & ~has_gradient & (point.logdensity > tally.fault.logdensity)
    fault = jax.tree.map(functools.partial(jnp.where, is_worse), point, tally.fault)
    return Tally(count, tally.is_nonfinite | ~(is_finite & has_gradient), fault)


def _computed_once(array: Array) -> Array:
    """The same values, as a division that XLA cannot simplify and will not repeat.

    Otherwise XLA recomputes the point, and the kernel's noise with it, for each of its uses.
    """
    return array / jnp.where(jnp.isnan(array), 2, 1).astype(array.dtype)


def _has_marks(equation: Any) -> bool:
    inside = (e for jaxpr in jax_internals.inner_jaxprs(equation) for e in equations(jaxpr))
    return any(e.primitive.name == MARK for e in (equation, *inside))
