"""The operations on integers and booleans that ordinary indexing makes, in NumPy.

A rule takes an operation's operands and its parameters. It returns None wherever NumPy's result
might not be XLA's.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmala_jax._system import jax_internals

Rule = Callable[..., np.ndarray | None]

_DROP = jax.lax.GatherScatterMode.FILL_OR_DROP
_LARGEST_MASK = 2**14  # Entries. Larger arrays of floats are data, and not worth a look.


def results_of(equation: Any, operands: list[Any]) -> list[np.ndarray] | None:
    """The equation's outputs, computed in NumPy, or None if no rule applies."""
    if jax_internals.is_nonzero(equation):
        return _nonzero(np.asarray(operands[0]), equation.outvars[0].aval)
    if (rule := _RULES.get(equation.primitive.name)) is None:
        return None
    inputs, output = [atom.aval for atom in equation.invars], equation.outvars[0].aval
    is_integral = all(map(_is_integer_or_bool, [output] if rule is _convert else [output, *inputs]))
    if not (is_integral or _is_on_mask(equation, operands)):
        return None
    arrays = [np.asarray(a, kind.dtype) for a, kind in zip(operands, inputs, strict=True)]
    with np.errstate(over="ignore"):  # Integers wrap around, as XLA's do.
        result = rule(*arrays, **equation.params)
    if result is None:
        return None
    return [np.asarray(result).astype(output.dtype, copy=False).reshape(output.shape)]


def _is_integer_or_bool(kind: Any) -> bool:
    return isinstance(kind.dtype, np.dtype) and kind.dtype.kind in "biu"


def _is_on_mask(equation: Any, operands: list[Any]) -> bool:
    """Whether it only arranges a few zeros and ones, as `tril_indices` does in floats."""
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    return (
        equation.primitive.name in ("broadcast_in_dim", "convert_element_type", "ne", "select_n")
        and all(isinstance(t.dtype, np.dtype) and t.size <= _LARGEST_MASK for t in types)
        and all(np.isin(operand, (0, 1)).all() for operand in operands)
    )


def _entrywise(fn: np.ufunc) -> Rule:
    """A product may ask for a wider result than its factors, which is left to XLA."""
    return lambda *operands, out_dtype=None, **_: fn(*operands) if out_dtype is None else None


def _convert(x: np.ndarray, *, new_dtype: np.dtype, **_: Any) -> np.ndarray | None:
    """Group codes often come as floats. Only small whole ones convert alike in NumPy and XLA."""
    if x.dtype.kind in "biu":
        return x
    if x.dtype.kind != "f" or new_dtype.kind != "i" or new_dtype.itemsize < 4:
        return None
    return x if np.all((np.abs(x) < np.float32(2**31)) & (x == np.trunc(x))) else None


def _nonzero(mask: np.ndarray, output: Any) -> list[np.ndarray] | None:
    """`jnp.nonzero`, only if its `size` is the true count, so that nothing is padded or cut off."""
    if not np.isin(mask, (0, 1)).all() or output.shape != (np.count_nonzero(mask),):
        return None
    return [indices.astype(output.dtype) for indices in np.nonzero(mask)]


def _remainder(x: np.ndarray, y: np.ndarray, **_: Any) -> np.ndarray | None:
    return np.fmod(x, y) if np.all(y > 0) else None


def _quotient(x: np.ndarray, y: np.ndarray, **_: Any) -> np.ndarray | None:
    """Rounded towards zero."""
    return (x - np.fmod(x, y)) // y if np.all(y > 0) else None


def _select(which: np.ndarray, *cases: np.ndarray, **_: Any) -> np.ndarray | None:
    return np.where(which, cases[-1], cases[0]) if which.dtype == bool else None


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    ordered = x.transpose(np.argsort(broadcast_dimensions))
    return np.broadcast_to(ordered.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _iota(*, shape: Any, dimension: int, **_: Any) -> np.ndarray:
    return _broadcast(np.arange(shape[dimension]), shape=shape, broadcast_dimensions=[dimension])


def _slice(
    x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any
) -> np.ndarray:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _gather(
    table: np.ndarray, indices: np.ndarray, *, dimension_numbers: Any, **_: Any
) -> np.ndarray | None:
    """Only `table[codes]`, of a vector."""
    is_plain = table.ndim == 1 and dimension_numbers.collapsed_slice_dims == (0,)
    if not (
        is_plain and indices.shape[-1] == 1 and np.all((indices >= 0) & (indices < len(table)))
    ):
        return None
    return table[indices]


def _scatter_add(
    counts: np.ndarray, indices: np.ndarray, steps: np.ndarray, *, mode: Any, **params: Any
) -> np.ndarray | None:
    """Only `counts.at[codes].add(steps)`, of a vector, which drops what falls outside."""
    is_plain = counts.ndim == 1 and params["dimension_numbers"].inserted_window_dims == (0,)
    if not (is_plain and indices.shape[-1] == 1 and mode == _DROP):
        return None
    codes, counts = indices.ravel(), counts.copy()
    is_inside = (codes >= 0) & (codes < len(counts))
    np.add.at(counts, codes[is_inside], steps.ravel()[is_inside])
    return counts


_ENTRYWISE = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "sign": np.sign,
    "abs": np.abs, "min": np.minimum, "max": np.maximum,
    "eq": np.equal, "ne": np.not_equal, "lt": np.less, "le": np.less_equal,
    "gt": np.greater, "ge": np.greater_equal,
    "and": np.bitwise_and, "or": np.bitwise_or, "not": np.invert,
}  # fmt: skip
_RULES: dict[str, Rule] = {
    **{name: _entrywise(fn) for name, fn in _ENTRYWISE.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *xs, dimension, **_: np.concatenate(xs, dimension),
    "convert_element_type": _convert,
    "copy": lambda x, **_: x,
    "cumsum": lambda x, *, axis, reverse, **_: None if reverse else np.cumsum(x, axis),
    "div": _quotient,
    "gather": _gather,
    "iota": _iota,
    "reduce_sum": lambda x, *, axes, **_: x.sum(tuple(axes)),
    "rem": _remainder,
    "reshape": lambda x, *, dimensions, **_: x if dimensions is None else x.transpose(dimensions),
    "rev": lambda x, *, dimensions, **_: np.flip(x, dimensions),
    "scatter-add": _scatter_add,
    "select_n": _select,
    "slice": _slice,
    "squeeze": lambda x, **_: x,
    "stack": lambda *xs, axis, **_: np.stack(xs, axis),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
}
