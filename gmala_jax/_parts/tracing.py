"""Users' functions as programs over flat vectors, with their data lifted out as arguments.

Compiled code is cached by what a function computes, not by its identity. So a fresh closure over
the same code compiles nothing, changed data is never stale, and large data is never a constant.
"""

import functools
import hashlib
import math
from collections.abc import Callable, Hashable
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from gmala_jax._parts.layout import Layout
from gmala_jax._parts.types import PyTree, Vector

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)


class Program:
    """A jaxpr from one vector to another, equal to any other that lowers to the same code."""

    def __init__(self, jaxpr: Any, is_differentiated: bool) -> None:
        self.jaxpr = jaxpr
        self.is_differentiated = is_differentiated
        self.has_x64 = jax.enable_x64.value

    def __call__(self, data: list[Any], x: Vector) -> Vector:
        return jax.core.eval_jaxpr(self.jaxpr, data, x)[0]

    @functools.cached_property
    def digest(self) -> str:
        """Lowering takes longer than a short run, so it is skipped for a jaxpr seen before."""
        try:
            known = _digests_of((_outline(self.jaxpr), self.is_differentiated, self.has_x64))
        except TypeError:  # Some operation has a parameter that cannot be hashed.
            known = []
        if not known:
            known.append(self._lowered_digest())
        return known[0]

    def _lowered_digest(self) -> str:
        def program(data: list[Any], x: Vector) -> Any:
            if not self.is_differentiated:
                return self(data, x)
            # Two functions can agree in value and differ in a custom derivative.
            value, transpose = jax.vjp(functools.partial(self, data), x)
            return value, transpose(value)

        *data, x = (
            jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
            for v in (*self.jaxpr.constvars, *self.jaxpr.invars)
        )
        with jax.enable_x64(self.has_x64):  # The setting may have changed since the trace.
            text = jax.jit(program, keep_unused=True).lower(data, x).as_text()
        if "callback" in text:  # The lowered text does not say which Python function is called.
            text += str(id(self))
        return hashlib.sha256(text.encode()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.digest == other.digest


class Traced(eqx.Module):
    """A function of one flat vector, whose data are the leaves of this pytree."""

    program: Program = eqx.field(static=True)
    data: list[Any]

    def __call__(self, x: Vector) -> Vector:
        return self.program(self.data, x)

    @property
    def work(self) -> int:
        """Roughly how many arithmetic operations one call takes."""
        return _measure(self.program.jaxpr)[0]

    @property
    def width(self) -> int:
        """The size of the largest intermediate array that depends on the argument."""
        return _measure(self.program.jaxpr)[1]


def trace(
    fn: Callable[[PyTree], PyTree], layout: Layout, argument: str, *, is_differentiated: bool = True
) -> tuple[Traced, Layout]:
    """Return `fn` between flat vectors, and the layout of its output."""
    outputs = []

    def flat_fn(x: Vector) -> Vector:
        value = jax.tree.map(jnp.asarray, _without_jit(fn)(layout.unflatten(x)))
        leaves = jax.tree.leaves(value)
        if not leaves or any(jnp.iscomplexobj(leaf) for leaf in leaves):
            raise TypeError(f"`{argument}` must return real numbers, but it returned {value}.")
        outputs.append(Layout.of(value, layout.dtype))
        return outputs[0].flatten(value)

    try:
        closed = jax.make_jaxpr(flat_fn)(jax.ShapeDtypeStruct((layout.size,), layout.dtype))
    except _UNTRACEABLE as error:
        raise TypeError(
            f"`{argument}` must be traceable by JAX, but it calls NumPy or branches in Python on "
            "its argument. Use jax.numpy, and jnp.where in place of `if`."
        ) from error
    return Traced(Program(closed.jaxpr, is_differentiated), list(closed.consts)), outputs[0]


def trace_scalar(fn: Callable[[PyTree], Any], layout: Layout, argument: str) -> Traced:
    """`trace` for a function that must return one number."""
    if isinstance(fn, Traced):
        return fn
    traced, output = trace(fn, layout, argument, is_differentiated=argument == "logdensity_fn")
    if output.shapes != ((),):
        shapes = ", ".join(map(str, output.shapes))
        raise ValueError(
            f"`{argument}` must return a scalar for one position, but it returned shape {shapes}. "
            "Sum its terms."
        )
    return traced


def as_pytree(fn: Any, argument: str) -> Any:
    """Wrap a plain function so that a module that holds it can cross `jax.jit`."""
    if not callable(fn):
        raise TypeError(f"`{argument}` must be a function of one position, not {type(fn)}.")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(fn))
    return jax.tree_util.Partial(_without_jit(fn)) if is_leaf else fn


@functools.lru_cache(maxsize=64)
def _digests_of(outline: Hashable) -> list[str]:
    return []


def _outline(jaxpr: Any) -> Hashable:
    """Equal only for equal programs. A parameter such as a custom derivative counts by identity."""
    numbers: dict[Any, int] = {}

    def atom(v: Any) -> Hashable:
        if isinstance(v, jex.Literal):
            return v.aval, np.asarray(v.val).tobytes()
        return v.aval, numbers.setdefault(v, len(numbers))

    ends = tuple(tuple(map(atom, vs)) for vs in (jaxpr.constvars, jaxpr.invars, jaxpr.outvars))
    return ends, tuple(
        (e.primitive, tuple(e.params.items()), *map(atom, (*e.invars, *e.outvars)))
        for e in jaxpr.eqns
    )


def _without_jit(fn: Any) -> Any:
    # A jitted function would keep the data that it closes over as constants.
    return getattr(fn, "__wrapped__", fn) if isinstance(fn, jax.stages.Wrapped) else fn


def _measure(jaxpr: Any, is_outermost: bool = True) -> tuple[int, int]:
    """Count the operations that depend on the argument, and the largest array among them."""
    varying = set(jaxpr.invars)
    work, width = 0, 1
    for equation in jaxpr.eqns:
        inputs = [v for v in equation.invars if isinstance(v, jex.Var)]
        if is_outermost and varying.isdisjoint(inputs):
            continue
        varying.update(equation.outvars)
        size = max(map(_size, equation.outvars), default=0)
        work, width = work + max([size, *map(_size, inputs)]), max(width, size)
        for value in equation.params.values():
            if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
                inner_work, inner_width = _measure(getattr(value, "jaxpr", value), False)
                work += inner_work * equation.params.get("length", 1)
                width = max(width, inner_width)
    return work, width


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))
