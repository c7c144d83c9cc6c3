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
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.precision import full_precision
from gmala_jax._density.program_size import ProgramSize, program_size
from gmala_jax._system import jax_internals

# These hold their derivative rule as a new function at every trace, so rules cannot be compared
# directly. A rule does not affect the operation's value.
_CUSTOM_DERIVATIVES = "custom_jvp_call", "custom_vjp_call"
_DERIVATIVE_RULE = "a derivative rule"  # Stands for any such rule in a fingerprint.
_SMALL_TABLE = 1024  # Entries. Constants up to this size count as code, and not as a data set.


class Program:
    """A jaxpr whose arguments are data, and then inputs: mostly one vector. Data are not compared.

    Attributes:
        jaxpr: A copy of the given one, which takes its data as its first arguments.

    Args:
        is_differentiated: Whether a sampler may take its Jacobian. Derivative rules are then
            compared through the program that they make of that Jacobian.
    """

    def __init__(self, jaxpr: Any, num_data: int, is_differentiated: bool) -> None:
        self.jaxpr = jax_internals.without_constants(jaxpr)
        self._num_data, self._is_differentiated = num_data, is_differentiated

    def __call__(self, data: list[Any], *inputs: Any) -> list[Any]:
        return jax_internals.evaluate(self.jaxpr, *data, *inputs)

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self.fingerprint == other.fingerprint

    @functools.cached_property
    def fingerprint(self) -> Hashable:
        """What is compared. It refers to no array, and to no jaxpr."""
        own = _Outline.of(_operations(self.jaxpr))
        has_rules = self._is_differentiated and _DERIVATIVE_RULE in own.symbols
        return own, self._jacobian if has_rules else None

    @functools.cached_property
    def size(self) -> ProgramSize:
        return program_size(self.jaxpr, self._num_data)

    @functools.cached_property
    def data_holders(self) -> list[Any]:
        """The jaxprs of inner `jit`s that keep data inside. JAX frees each with its function."""
        inners = (j for e in equations(self.jaxpr) for j in jax_internals.inner_jaxprs(e))
        return [j for j in inners if sum(map(np.size, jax_internals.constants(j))) > _SMALL_TABLE]

    @property
    def has_jacobian(self) -> bool:
        """False under a `custom_vjp`, or around a callback, which forward mode cannot pass."""
        return self._jacobian is not None

    @functools.cached_property
    def _jacobian(self) -> "_Outline | None":
        *data, x = jax_internals.input_shapes(self.jaxpr)
        try:
            with full_precision():
                return _Outline.of(_symbols(jax.make_jaxpr(jax.jacfwd(self, 1))(data, x)))
        except Exception:  # Every library refuses with an error of its own.
            return None


def equations(jaxpr: Any) -> Iterator[Any]:
    """All of a jaxpr's operations, with those inside its loops, branches and calls."""
    for equation in jax_internals.body(jaxpr).eqns:
        yield equation
        for inner in jax_internals.inner_jaxprs(equation):
            yield from equations(inner)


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
            is_literal = jax_internals.is_literal(atom)
            yield _contents(atom.val) if is_literal else numbers.setdefault(atom, len(numbers))

    yield from atoms(jaxpr.constvars)
    yield from atoms(jaxpr.invars)
    yield len(jaxpr.eqns)
    for equation in jaxpr.eqns:
        params = equation.params
        if equation.primitive.name in _CUSTOM_DERIVATIVES and "call_jaxpr" in params:
            params = {"call_jaxpr": params["call_jaxpr"]}
            yield _DERIVATIVE_RULE
        yield equation.primitive
        yield from _symbols(sorted(params.items()))
        yield from atoms(equation.invars)
        yield from atoms(equation.outvars)
    yield from atoms(jaxpr.outvars)


def _symbols(value: Any) -> Iterator[Hashable]:
    yield type(value)
    if jax_internals.is_jaxpr(value):
        yield from _operations(jax_internals.body(value))
        yield from map(_contents, jax_internals.constants(value))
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
