"""A copy of a program in which an index past the end gives another value than JAX's own."""

from typing import Any

import jax
import jax.numpy as jnp

from gmala_jax._density.indices.ranges import indexed_axes, indices_of
from gmala_jax._density.program import equations
from gmala_jax._system import jax_internals

_MODES = jax.lax.GatherScatterMode


def disturbed(jaxpr: Any, chosen: set[int], size: float) -> Any:
    """A copy of `jaxpr` in which some operations give other values where an index is out of range.

    `chosen` holds the `id` of each such operation. A result in floats is changed by adding `size`.
    """
    if not any(id(equation) in chosen for equation in equations(jaxpr)):
        return jaxpr

    def rewritten(value: Any) -> Any:
        if type(value) is tuple:  # The branches of a `cond`.
            return tuple(map(rewritten, value))
        return disturbed(value, chosen, size) if jax_internals.is_jaxpr(value) else value

    def perform(equation: Any, operands: list[Any]) -> list[Any]:
        params = {name: rewritten(value) for name, value in equation.params.items()}
        results = jax_internals.apply(equation, operands, **params)
        if id(equation) not in chosen:
            return results
        (value,) = results
        return [jnp.where(_is_outside(equation, operands), _different_value(value, size), value)]

    trace = jax.make_jaxpr(lambda *arguments: jax_internals.interpret(jaxpr, arguments, perform))
    return jax_internals.like(jaxpr, trace(*jax_internals.input_shapes(jaxpr)))


def _different_value(value: jax.Array, size: float) -> jax.Array:
    if jnp.issubdtype(value.dtype, jnp.inexact):
        return value + size
    if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        return jax.random.wrap_key_data(
            ~jax.random.key_data(value), impl=jax.random.key_impl(value)
        )
    # An integer may itself be used as an index, so the new value is 0 or 1, to stay in range.
    return (value == jnp.zeros_like(value)).astype(value.dtype)


def _is_outside(operation: Any, operands: list[Any]) -> jax.Array:
    """Whether an index is out of range: for each entry of a gather, and otherwise as one flag."""
    name, shape = operation.primitive.name, jnp.shape(operands[0])
    if name == "gather":
        nowhere, fill = jnp.zeros(shape, bool), _MODES.FILL_OR_DROP
        return jax_internals.apply(operation, [nowhere, operands[1]], mode=fill, fill_value=True)[0]
    if name == "scatter-add":  # A sum loses nothing if what is dropped is zero.
        zeros, counted = jnp.zeros_like(operands[0]), (operands[2] != 0).astype(operands[2].dtype)
        kept, clipped = (
            jax_internals.apply(operation, [zeros, operands[1], counted], mode=mode)[0]
            for mode in (_MODES.FILL_OR_DROP, _MODES.CLIP)
        )
        return jnp.any(kept != clipped)
    pairs = zip(indexed_axes(operation), indices_of(operation, operands), strict=True)
    return jnp.any(jnp.stack([jnp.any((i < 0) | (i > shape[axis] - 1)) for axis, i in pairs]))
