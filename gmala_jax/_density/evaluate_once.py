"""One call of a user's function, which compiles as little as it can."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.tracing import Traced
from gmala_jax._density.types import PyTree
from gmala_jax._system import jax_internals


def evaluate_once(fn: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """Return `jax.jit(fn)(*arguments)` as NumPy arrays. Other data reuse the compiled code.

    Arrays that `fn` returns unchanged are read from its trace. If all are such, nothing compiles.
    """
    parts = []

    def computed_leaves(*arguments: PyTree) -> list[Any]:
        computed, given = eqx.partition(fn(*arguments), jax_internals.is_tracer)
        leaves, treedef = jax.tree.flatten(computed)
        parts.extend([treedef, given])
        return leaves

    traced = Traced.from_jaxpr(jax.make_jaxpr(computed_leaves)(*arguments)).for_values()
    (treedef, given), inputs = parts, jax.tree.leaves(arguments)
    has_work = bool(traced.program.jaxpr.eqns)
    leaves = Compiled(_call, traced)(*inputs) if has_work else _call(traced, *inputs)
    return jax.tree.map(_copy_on_host, eqx.combine(treedef.unflatten(leaves), given))


def _call(fn: Traced, *inputs: Any) -> list[Any]:
    return fn.program(fn.data, *inputs)


def _copy_on_host(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
