"""The range of every index that a program takes from its data.

The program is evaluated in part. A value that depends on the position is unknown, which None
stands for, and so is whatever is computed from it. Compiling then drops all but the indices.
"""

from typing import Any

import jax
import jax.numpy as jnp

from gmala_jax._density.program import equations
from gmala_jax._system import jax_internals

_SCATTERS = "scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"
_SLICES = {"dynamic_slice": 1, "dynamic_update_slice": 2}  # With the place of their first index.
INDEXING = "gather", *_SCATTERS, *_SLICES
CALLS = "jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"

Known = jax.Array | None
# By the `id` of an equation: the lowest and the highest index, for each of its `indexed_axes`.
Ranges = dict[int, list[jax.Array]]


def indexed_axes(operation: Any) -> tuple[int, ...]:
    if operation.primitive.name in _SLICES:
        return tuple(range(operation.invars[0].aval.ndim))
    numbers = operation.params["dimension_numbers"]
    is_read = operation.primitive.name == "gather"
    return numbers.start_index_map if is_read else numbers.scatter_dims_to_operand_dims


def index_operands(operation: Any, operands: list[Any]) -> list[Any]:
    """The operands that are indices: a scalar an axis for a slice, and otherwise one array."""
    name = operation.primitive.name
    return operands[_SLICES[name] :] if name in _SLICES else [operands[1]]


def indices_of(operation: Any, operands: list[Any]) -> list[Any]:
    """The operation's indices, as one array for each of its `indexed_axes`."""
    if operation.primitive.name in _SLICES:
        return index_operands(operation, operands)
    return [None] if operands[1] is None else list(jnp.unstack(operands[1], axis=-1))


def while_constants(loop: Any, operands: list[Any]) -> list[Any]:
    """The operands of a `while` that are the constants of its body."""
    return operands[loop.params["cond_nconsts"] :][: loop.params["body_nconsts"]]


def has_indexing(jaxpr: Any) -> bool:
    return any(equation.primitive.name in INDEXING for equation in equations(jaxpr))


def index_ranges(jaxpr: Any, arguments: list[Known]) -> Ranges:
    ranges: Ranges = {}
    _evaluate(jaxpr, arguments, ranges)
    return ranges


def _evaluate(jaxpr: Any, arguments: list[Known], ranges: Ranges) -> list[Known]:
    """Return the known results, and add to `ranges`."""

    def perform(equation: Any, operands: list[Known]) -> list[Known]:
        name, inners = equation.primitive.name, list(jax_internals.inner_jaxprs(equation))
        if name in INDEXING:
            indices = indices_of(equation, operands)
            if indices and all(index is not None and jnp.size(index) for index in indices):
                _widen(ranges, id(equation), [jnp.stack([jnp.min(i), jnp.max(i)]) for i in indices])
        elif name in CALLS:
            return _evaluate(inners[0], operands, ranges)
        elif any(map(has_indexing, inners)):
            _enter(equation, operands, ranges)
        if equation.effects or any(operand is None for operand in operands):
            return [None] * len(equation.outvars)
        return jax_internals.apply(equation, operands)

    return jax_internals.interpret(jaxpr, arguments, perform)


def _enter(equation: Any, operands: list[Known], ranges: Ranges) -> None:
    """Look inside a loop or a branch. A branch counts whether or not it is taken."""
    params = equation.params
    match equation.primitive.name:
        case "scan" if params["length"]:
            _scan(equation, operands, ranges)
        case "cond":
            for branch in params["branches"]:
                _evaluate(branch, operands[1:], ranges)
        case "while":
            constants = while_constants(equation, operands)
            _evaluate(params["body_jaxpr"], constants + [None] * len(equation.outvars), ranges)


def _scan(equation: Any, operands: list[Known], ranges: Ranges) -> None:
    step = equation.params["jaxpr"]
    constants, start, sliced = jax_internals.scan_operands(equation, operands)

    def take_step(carry: list[Known], slices: list[Known]) -> tuple[list[Known], Ranges]:
        found: Ranges = {}
        results = _evaluate(step, [*constants, *carry, *slices], found)
        return _where_known(carry, results[: len(carry)]), found

    # A carried value, such as a counter, stays known only if no unknown one ever enters it.
    first = [None if rows is None else rows[0] for rows in sliced]
    while _num_known(after := take_step(start, first)[0]) < _num_known(start):
        start = _where_known(after, start)
    options = {name: equation.params[name] for name in ("length", "reverse")}
    for key, by_step in jax.lax.scan(take_step, start, sliced, **options)[1].items():
        _widen(ranges, key, by_step)


def _widen(ranges: Ranges, key: int, bounds: list[jax.Array]) -> None:
    """Extend `ranges[key]` to cover `bounds`. A loop or a second call meets an operation again."""
    both = zip(bounds, ranges.get(key, bounds), strict=True)
    joined = (jnp.append(new, old) for new, old in both)
    ranges[key] = [jnp.stack([values.min(), values.max()]) for values in joined]


def _num_known(values: list[Known]) -> int:
    return sum(value is not None for value in values)


def _where_known(pattern: list[Known], values: list[Known]) -> list[Known]:
    return [None if p is None else value for p, value in zip(pattern, values, strict=True)]
