"""A traced function, equal to another only where it can be shown to compute the same thing.

Compiled code is cached under this equality. Two programs are compared operation by operation, and
arrays held anywhere inside them byte by byte. Any other parameter of an operation must be equal by
its own rule, which for a function is identity. So whatever is unknown here compiles again.
"""

import functools
import hashlib
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.core
import jax.extend.core as jex
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.precision import full_precision
from gmala_jax._density.types import Vector

# These hold a derivative rule as a new function at every trace. It has no part in their value.
_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"
_RULE = "a derivative rule"


class Program:
    """A jaxpr of some data and one vector. The data are arguments, and are not compared.

    Args:
        is_differentiated: Whether a sampler may take its Jacobian. Derivative rules are then
            compared through the program that they make of that Jacobian.
    """

    def __init__(self, jaxpr: Any, is_differentiated: bool) -> None:
        self.jaxpr = jaxpr
        own = _Outline.of(_operations(jaxpr))
        has_rules = is_differentiated and _RULE in own.symbols
        self._outlines = own, self._jacobian if has_rules else None

    def __call__(self, data: list[Any], x: Vector) -> Any:
        return jax.core.eval_jaxpr(self.jaxpr, data, x)

    def __hash__(self) -> int:
        return hash(self._outlines)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._outlines == other._outlines

    @property
    def has_jacobian(self) -> bool:
        """False under a `custom_vjp`, or around a callback, which forward mode cannot pass."""
        return self._jacobian is not None

    @functools.cached_property
    def _jacobian(self) -> "_Outline | None":
        *data, x = (
            jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype, weak_type=v.aval.weak_type)
            for v in (*self.jaxpr.constvars, *self.jaxpr.invars)
        )
        try:
            with full_precision():
                return _Outline.of(_symbols(jax.make_jaxpr(jax.jacfwd(self, 1))(data, x)))
        except Exception:  # Every library refuses with an error of its own.
            return None


class _Outline(NamedTuple):
    """A long sequence in a form that is quick to compare: its distinct symbols, and their order."""

    symbols: tuple[Hashable, ...]
    order: bytes

    @classmethod
    def of(cls, sequence: Iterator[Hashable]) -> "_Outline":
        numbers: dict[Hashable, int] = {}
        order = np.array([numbers.setdefault(symbol, len(numbers)) for symbol in sequence])
        return cls(tuple(numbers), order.tobytes())


def _operations(jaxpr: Any) -> Iterator[Hashable]:
    numbers: dict[Any, int] = {}

    def atoms(group: Any) -> Iterator[Hashable]:
        yield len(group)
        for atom in group:
            yield atom.aval
            is_literal = isinstance(atom, jex.Literal)
            yield _contents(atom.val) if is_literal else numbers.setdefault(atom, len(numbers))

    yield from atoms(jaxpr.constvars)
    yield from atoms(jaxpr.invars)
    yield len(jaxpr.eqns)
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES and "call_jaxpr" in params:
            params = {"call_jaxpr": params["call_jaxpr"]}
            yield _RULE
        yield equation.primitive
        yield from _symbols(sorted(params.items()))
        yield from atoms(equation.invars)
        yield from atoms(equation.outvars)
    yield from atoms(jaxpr.outvars)


def _symbols(value: Any) -> Iterator[Hashable]:
    yield type(value)
    if isinstance(value, jex.Jaxpr | jex.ClosedJaxpr):
        yield from _operations(getattr(value, "jaxpr", value))
        yield from map(_contents, getattr(value, "consts", ()))
    elif isinstance(value, tuple | list):
        yield len(value)
        for item in value:
            yield from _symbols(item)
    elif isinstance(value, float | np.ndarray | np.generic | jax.Array):
        yield _contents(value)
    else:
        try:
            hash(value)
        except TypeError:
            value = object()
        yield type(value), value  # With its type, since 1 == True.


def _contents(array: Any) -> Hashable:
    try:
        if isinstance(array, jax.Array) and jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
            array = jax.random.key_data(array)
        numbers = np.asarray(array)
    except Exception:  # A tracer or a mutable reference has no contents to compare.
        return object()
    if numbers.dtype.hasobject:
        return object()
    return numbers.dtype.str, numbers.shape, hashlib.sha256(numbers.tobytes()).digest()
