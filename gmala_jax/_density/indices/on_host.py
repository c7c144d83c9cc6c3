"""A first check of a program's indices, in NumPy, so that most programs need no compiled one.

As in `ranges.py`, None stands for a value that depends on the position. `_UNCOMPUTED` stands for
one that comes from the data but was not computed here. Such an index needs the compiled check.
"""

from typing import Any

import numpy as np

from gmala_jax._density.indices import integers, ranges
from gmala_jax._density.indices.source import has_no_mode
from gmala_jax._system import jax_internals

_UNCOMPUTED = object()


def are_indices_safe(jaxpr: Any, data: list[Any]) -> bool:
    """True only if every index from the data is in range, or has an explicit `mode`."""
    doubtful: list[Any] = []
    if ranges.has_indexing(jaxpr):
        _evaluate(jaxpr, [*data, None], doubtful)
    return not any(map(has_no_mode, doubtful))


def _evaluate(jaxpr: Any, arguments: list[Any], doubtful: list[Any]) -> list[Any]:
    """Return the results, and add to `doubtful` each operation that may go past an end."""

    def perform(equation: Any, operands: list[Any]) -> list[Any]:
        name, inners = equation.primitive.name, list(jax_internals.inner_jaxprs(equation))
        if name in ranges.INDEXING:
            if _may_overrun(equation, operands):
                doubtful.append(equation)
        elif name in ranges.CALLS:
            return _evaluate(inners[0], operands, doubtful)
        elif any(map(ranges.has_indexing, inners)):
            for body, inputs in _bodies(equation, operands):
                _evaluate(body, inputs, doubtful)
        if equation.effects or any(operand is None for operand in operands):
            return [None] * len(equation.outvars)
        if any(operand is _UNCOMPUTED for operand in operands):
            return [_UNCOMPUTED] * len(equation.outvars)
        return integers.results_of(equation, operands) or [_UNCOMPUTED] * len(equation.outvars)

    return jax_internals.interpret(jaxpr, arguments, perform)


def _may_overrun(operation: Any, operands: list[Any]) -> bool:
    given = ranges.index_operands(operation, operands)
    if any(index is None for index in given):
        return False
    if any(index is _UNCOMPUTED for index in given):
        return True
    shape = operation.invars[0].aval.shape
    sizes = [shape[axis] for axis in ranges.indexed_axes(operation)]
    indices = np.array(given)  # Its last axis runs over the indexed ones.
    return bool(np.any((indices < 0) | (indices >= sizes)))


def _bodies(equation: Any, operands: list[Any]) -> list[tuple[Any, list[Any]]]:
    """The jaxprs inside a loop or a branch, each with what is known of its inputs at every pass."""
    params = equation.params
    match equation.primitive.name:
        case "scan":
            constants, start, sliced = jax_internals.scan_operands(equation, operands)
            changing = [None if value is None else _UNCOMPUTED for value in start + sliced]
            return [(params["jaxpr"], constants + changing)]
        case "cond":
            return [(branch, operands[1:]) for branch in params["branches"]]
        case "while":
            constants = ranges.while_constants(equation, operands)
            return [(params["body_jaxpr"], constants + [None] * len(equation.outvars))]
    return []
