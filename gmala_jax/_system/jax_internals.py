"""Every name of JAX, jaxlib and XLA that we use and that they do not promise to keep.

No other module imports `jax.core`, `jax.extend` or `jax.experimental`. Besides the names below,
the modules that read jaxprs rely on:

- the fields of a jaxpr (`constvars`, `invars`, `outvars`, `eqns`, `effects`, `debug_info`,
  `replace`), of an equation (`primitive`, `params`, `effects`), of a variable (`aval`) and of a
  literal (`val`);
- the names and parameters of primitives. An unknown primitive is compiled again
  (`program.py`), costed by its size (`program_size.py`) or left whole (`scalar_program.py`).
  `indices/` would pass over it, which its tests would show.
"""

import functools
import importlib
import re
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jaxlib.version
import numpy as np

JAXLIB_VERSION = jaxlib.version.__version__
JAXLIB_RELEASE = tuple(map(int, re.findall(r"\d+", JAXLIB_VERSION)[:2]))

# The operations that only call a jaxpr, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
MARK = "gmala_mark"
# XLA's options for a CPU. None changes a result, so code is compiled without any that is refused.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# JAX's settings that change what a trace or its compilation gives.
_TRACE_SETTINGS = (
    "jax_enable_x64",
    "jax_default_device",
    "jax_default_matmul_precision",
    "jax_numpy_dtype_promotion",
    "jax_numpy_rank_promotion",
    "jax_debug_key_reuse",
    "jax_threefry_partitionable",
)


def _optional(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def _required(module: str, name: str) -> Any:
    if (found := _optional(module, name)) is None:
        raise _lack_of(f"{module}.{name}")
    return found


def _lack_of(name: str) -> ImportError:
    return ImportError(
        f"gmala-jax needs {name}, which jax {jax.__version__} does not have. Upgrade gmala-jax, "
        'or install a JAX that it was tested with: pip install "jax<0.13".'
    )


_Tracer = _required("jax.core", "Tracer")
_eval_jaxpr = _required("jax.core", "eval_jaxpr")
_Jaxpr = _required("jax.extend.core", "Jaxpr")
_Literal = _required("jax.extend.core", "Literal")
# Before jax 0.12, this wraps a jaxpr with its constants. Since then a jaxpr holds them itself.
_ClosedJaxpr = _optional("jax.extend.core", "ClosedJaxpr") or _Jaxpr


class SourceSpan(NamedTuple):
    """Where an expression stands. Lines count from 1, and columns from 0 in UTF-8 bytes."""

    file: str
    start_line: int
    start_column: int
    end_line: int
    end_column: int


def setting(name: str) -> Any:
    """The value of one of `jax.config`'s options in this thread."""
    if not hasattr(jax.config, name):
        raise _lack_of(f"jax.config.{name}")
    return getattr(jax.config, name)


def trace_settings() -> tuple[Hashable, ...]:
    """The values of `_TRACE_SETTINGS`. One that JAX has dropped changes no trace, and is None."""
    return tuple(getattr(jax.config, name, None) for name in _TRACE_SETTINGS)


def is_jit_disabled() -> bool:
    return getattr(jax.config, "jax_disable_jit", False)


def is_tracer(value: object) -> bool:
    return isinstance(value, _Tracer)


def is_literal(atom: object) -> bool:
    return isinstance(atom, _Literal)


def is_jaxpr(value: object) -> bool:
    return isinstance(value, _Jaxpr | _ClosedJaxpr)


def body(jaxpr: Any) -> Any:
    """The object that has the variables and the equations."""
    return jaxpr if isinstance(jaxpr, _Jaxpr) else jaxpr.jaxpr


def constants(jaxpr: Any) -> list[Any]:
    """The arrays that a jaxpr holds, one for each of its `constvars`."""
    return list(jaxpr.consts) if isinstance(jaxpr, _ClosedJaxpr) else []


def without_constants(jaxpr: Any) -> Any:
    """A copy that holds no arrays, and takes them as its first arguments."""
    jaxpr = body(jaxpr)
    return jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])


def pruned(jaxpr: Any, num_optional: int) -> tuple[Any, list[bool]]:
    """A copy without dead code, and which of the first `num_optional` arguments it still takes."""
    needed, kept = {atom for atom in jaxpr.outvars if not is_literal(atom)}, []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not needed.isdisjoint(equation.outvars):
            needed.update(atom for atom in equation.invars if not is_literal(atom))
            kept.append(equation)
    if jaxpr.effects:  # An effect may name an argument by its place.
        needed.update(jaxpr.invars)
    optional, others = jaxpr.invars[:num_optional], jaxpr.invars[num_optional:]
    inputs = [*filter(needed.__contains__, optional), *others]
    # The arguments' names would no longer match them.
    names = jaxpr.debug_info._replace(arg_names=None)
    copy = jaxpr.replace(invars=inputs, eqns=kept[::-1], debug_info=names)
    return copy, [variable in needed for variable in optional]


def like(jaxpr: Any, traced: Any) -> Any:
    """What `jax.make_jaxpr` gave, in the form that can take the place of `jaxpr`."""
    return body(traced) if isinstance(jaxpr, _Jaxpr) else traced


def input_shapes(jaxpr: Any) -> list[jax.ShapeDtypeStruct]:
    types = (variable.aval for variable in body(jaxpr).invars)
    return [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in types]


def inner_jaxprs(equation: Any) -> Iterator[Any]:
    """The bodies of a loop, a branch or a call."""
    for value in equation.params.values():
        yield from filter(is_jaxpr, value if isinstance(value, tuple | list) else [value])


def is_nonzero(equation: Any) -> bool:
    """Whether it is `jnp.nonzero` over all axes in order, which jax 0.12 keeps as one operation."""
    operation = equation.params.get("_prim")
    if type(operation).__name__ != "Nonzero" or len(equation.invars) != 1:
        return False
    return getattr(operation, "axes", None) == tuple(range(equation.invars[0].aval.ndim))


def evaluate(jaxpr: Any, *arguments: Any) -> list[Any]:
    return _eval_jaxpr(body(jaxpr), constants(jaxpr), *arguments)


def interpret(
    jaxpr: Any, arguments: Sequence[Any], perform: Callable[[Any, list[Any]], Sequence[Any]]
) -> list[Any]:
    """`evaluate`, with `perform(equation, operands)` in the place of each operation."""
    values = dict(zip(body(jaxpr).constvars, constants(jaxpr), strict=True))
    values.update(zip(body(jaxpr).invars, arguments, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if is_literal(atom) else values[atom] for atom in atoms]

    for equation in body(jaxpr).eqns:
        values.update(zip(equation.outvars, perform(equation, read(equation.invars)), strict=True))
    return read(body(jaxpr).outvars)


def apply(equation: Any, operands: Sequence[Any], **changes: Any) -> list[Any]:
    """Perform an equation's operation on other operands, with any changes to its parameters."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params | changes))
    return results if primitive.multiple_results else [results]


def scan_operands(equation: Any, operands: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """A scan's constants, carry and scanned inputs, told apart by rank in any release of JAX."""
    inner = body(equation.params["jaxpr"])

    def num_unstacked(outside: Sequence[Any], inside: Sequence[Any]) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outside, inside, strict=True))

    end = num_unstacked(equation.invars, inner.invars)
    start = end - num_unstacked(equation.outvars, inner.outvars)
    return operands[:start], operands[start:end], operands[end:]


def mark(tree: Any) -> Any:
    """The identity, as an operation named `MARK`. Once differentiated it `has_tangents`."""
    leaves, structure = jax.tree.flatten(tree)
    return structure.unflatten(_mark().bind(*leaves, has_tangents=False))


@functools.cache
def _mark() -> Any:
    def differentiated(primals: Any, tangents: Any, **_: bool) -> tuple[Any, Any]:
        return primitive.bind(*primals, has_tangents=True), tangents

    def batched(arrays: Any, axes: Any, **params: bool) -> tuple[Any, Any]:
        return primitive.bind(*arrays, **params), axes

    primitive = _identity(MARK)
    _required("jax.interpreters.ad", "primitive_jvps")[primitive] = differentiated
    _required("jax.interpreters.batching", "primitive_batchers")[primitive] = batched
    return primitive


def _identity(name: str) -> Any:
    primitive = _required("jax.extend.core", "Primitive")(name)
    primitive.multiple_results = True
    primitive.def_impl(lambda *arrays, **_: arrays)
    primitive.def_abstract_eval(lambda *types, **_: types)
    lower = _required("jax.interpreters.mlir", "register_lowering")
    lower(primitive, lambda context, *arrays, **_: arrays)
    return primitive


def untransposable(tangent: jax.Array, message: str) -> jax.Array:
    """The identity, as a linear operation that raises a ValueError when it is transposed."""
    return _untransposable().bind(tangent, message=message)


@functools.cache
def _untransposable() -> Any:
    def refuse(*_: Any, message: str) -> None:
        raise ValueError(message)

    primitive = _required("jax.extend.core", "Primitive")("untransposable")
    primitive.def_impl(lambda x, message: x)
    primitive.def_abstract_eval(lambda x, message: x)
    _required("jax.interpreters.mlir", "register_lowering")(primitive, lambda _, x, message: [x])
    _required("jax.interpreters.batching", "defvectorized")(primitive)
    _required("jax.interpreters.ad", "deflinear2")(primitive, refuse)
    return primitive


def source_span(equation: Any) -> SourceSpan | None:
    """The expression outside JAX that made an equation, or None if JAX does not tell."""
    try:
        frame = _required("jax._src.source_info_util", "user_frame")(equation.source_info.traceback)
        return SourceSpan(
            frame.file_name, frame.start_line, frame.start_column, frame.end_line, frame.end_column
        )
    except (AttributeError, ImportError, TypeError):
        return None


def without_jit(fn: Any) -> Any:
    """The function inside `jax.jit`. If that is hidden, its data become constants of the code."""
    return getattr(fn, "__wrapped__", fn) if isinstance(fn, jax.stages.Wrapped) else fn


def clear_with_jax(cache: object, name: str) -> None:
    """Have `jax.clear_caches` call `cache.cache_clear`. Do nothing if JAX has no such hook."""
    if register := _optional("jax.extend.backend", "register_backend_cache"):
        register(cache, name)


def is_unknown_option(error: Exception) -> bool:
    return "No such compile option" in str(error)


def all_gather(array: np.ndarray) -> np.ndarray:
    """Every process's array, stacked."""
    gather: Callable[..., Any] = _required("jax.experimental.multihost_utils", "process_allgather")
    return gather(array)
