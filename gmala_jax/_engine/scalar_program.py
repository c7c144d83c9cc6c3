"""An interpreter that evaluates one chain's program with its tiny arrays written out.

A tiny array is held as a NumPy array of objects, each a JAX scalar. Larger arrays stay whole. An
operation with no rule here, or on a larger array, is kept as it is.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._system import jax_internals
from gmala_jax._system.jax_internals import CALLS

LARGEST = 16  # Entries. Each one makes the program longer to compile.

# fmt: off
ELEMENTWISE = frozenset((
    "abs", "add", "add_any", "and", "atan", "atan2", "convert_element_type", "copy", "cos", "cosh",
    "div", "eq", "erf", "exp", "expm1", "ge", "gt", "integer_pow", "is_finite", "le", "log",
    "log1p", "logistic", "lt", "max", "min", "mul", "ne", "neg", "not", "or", "pow", "rsqrt",
    "select_n", "sign", "sin", "sinh", "sqrt", "square", "stop_gradient", "sub", "tan", "tanh",
))
# fmt: on


def evaluate(closed: Any, args: list[Any]) -> list[Any]:
    """Evaluate a closed jaxpr. A tiny vector comes and goes as a list of scalars."""
    values = [_cells(a, [len(a)]) if isinstance(a, list) else _to_cells(a) for a in args]
    return [list(v) if _is_split(v) and v.ndim == 1 else _whole(v) for v in _call(closed, values)]


def is_tiny(shape: Sequence[int]) -> bool:
    return 0 < math.prod(shape) <= LARGEST


def _is_split(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _cells(scalars: Any, shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(scalars, object).reshape(shape)


def _to_cells(array: Any) -> Any:
    if _is_split(array) or not is_tiny(np.shape(array)):
        return array
    return _cells(jnp.ravel(array) if np.ndim(array) else [array], np.shape(array))


def _whole(value: Any) -> Any:
    if not _is_split(value):
        return value
    return jnp.stack(list(value.flat)).reshape(value.shape) if value.ndim else value[()]


def _to_entries(value: Any) -> Any:
    return list(value.flat) if _is_split(value) else value


def _from_entries(entries: Any, like: Any) -> Any:
    return _cells(entries, like.shape) if isinstance(entries, list) else entries


def _call(closed: Any, args: list[Any]) -> list[Any]:
    def perform(equation: Any, operands: list[Any]) -> list[Any]:
        return _apply(equation, list(map(_to_cells, operands)))

    return list(map(_to_cells, jax_internals.interpret(closed, args, perform)))


def _apply(equation: Any, args: list[Any]) -> list[Any]:
    primitive, params = equation.primitive, equation.params
    outputs = [variable.aval for variable in equation.outvars]
    if primitive.name in CALLS:
        return _call(params[CALLS[primitive.name]], args)
    if primitive.name == "while":
        return _while(args, **params)
    if outputs and all(map(_is_split, args)) and all(is_tiny(output.shape) for output in outputs):
        if primitive.name in ELEMENTWISE:
            entries = zip(*(a.flat for a in np.broadcast_arrays(*args)), strict=True)
            results = (jax_internals.apply(equation, entry)[0] for entry in entries)
            return [_cells(results, outputs[0].shape)]
        results = _rearrange(primitive.name, args, params, outputs[0])
        if results is not None:
            return results
    return list(map(_to_cells, jax_internals.apply(equation, list(map(_whole, args)))))


def _rearrange(name: str, args: list[Any], params: Any, output: Any) -> list[Any] | None:
    """The operations that move entries about or add them up, done on the host."""
    match name, args:
        case "squeeze", [a]:
            return [a.reshape(output.shape)]
        case "reshape", [a] if params["dimensions"] is None:
            return [a.reshape(output.shape)]
        case "transpose", [a]:
            return [a.transpose(params["permutation"])]
        case "broadcast_in_dim", [a]:
            new = [i for i in range(output.ndim) if i not in params["broadcast_dimensions"]]
            return [np.broadcast_to(np.expand_dims(a, new), output.shape)]
        case "slice", [a]:
            strides = params["strides"] or [1] * a.ndim
            return [a[*map(slice, params["start_indices"], params["limit_indices"], strides), ...]]
        case "pad", [a, fill] if all(min(c) >= 0 for c in params["padding_config"]):
            padded = np.broadcast_to(fill, output.shape).copy()
            axes = zip(params["padding_config"], output.shape, strict=True)
            padded[*(slice(low, n - high, gap + 1) for (low, high, gap), n in axes), ...] = a
            return [padded]
        case "concatenate", _:
            return [np.concatenate(args, params["dimension"])]
        case "stack", _:
            return [np.stack(args, params["axis"])]
        case "split", [a]:
            return np.split(a, np.cumsum(params["sizes"])[:-1], params["axis"])
        case "unstack", [a]:
            return [
                p.squeeze(params["axis"])
                for p in np.split(a, a.shape[params["axis"]], params["axis"])
            ]
        case "iota", []:
            indices = np.indices(output.shape, output.dtype)[params["dimension"]]
            return [_cells(indices.flat, output.shape)]
        case "reduce_sum", [a]:
            kept = [i for i in range(a.ndim) if i not in params["axes"]]
            rows = a.transpose(*kept, *params["axes"]).reshape(output.size, -1)
            return [_cells((functools.reduce(jax.lax.add, row) for row in rows), output.shape)]
    return None


def _while(
    args: list[Any], *, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
) -> list[Any]:
    cond_consts, rest = args[:cond_nconsts], args[cond_nconsts:]
    body_consts, start = rest[:body_nconsts], rest[body_nconsts:]

    def carried(entries: list[Any]) -> list[Any]:
        return list(map(_from_entries, entries, start))

    def goes_on(entries: list[Any]) -> Any:
        return _whole(_call(cond_jaxpr, cond_consts + carried(entries))[0])

    def iterate(entries: list[Any]) -> list[Any]:
        return list(map(_to_entries, _call(body_jaxpr, body_consts + carried(entries))))

    return carried(jax.lax.while_loop(goes_on, iterate, list(map(_to_entries, start))))
