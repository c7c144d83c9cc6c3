"""Users' functions as programs over flat vectors, with their data lifted out as arguments.

So a fresh closure over the same code compiles nothing, and large data is not a constant.
"""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from gmala_jax._density.layout import Layout
from gmala_jax._density.precision import full_precision
from gmala_jax._density.program import Program
from gmala_jax._density.program_size import ProgramSize
from gmala_jax._density.structure import computed_as_floats, map_sampled, sampled_leaves
from gmala_jax._density.trace_errors import checked_jaxpr
from gmala_jax._density.types import PyTree, Scalar, Vector
from gmala_jax._system import jax_internals


class Traced(eqx.Module):
    """A function of one flat vector, whose data are the leaves of this pytree."""

    program: Program = eqx.field(static=True)
    data: list[Any]

    @classmethod
    def of(
        cls, fn: Callable[[Vector], Any], layout: Layout, argument: str, is_differentiated: bool
    ) -> "Traced":
        vector = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        with full_precision():
            closed = checked_jaxpr(fn, argument, vector)
        return cls.from_jaxpr(closed, is_differentiated)

    @classmethod
    def from_jaxpr(cls, closed: Any, is_differentiated: bool = False) -> "Traced":
        data = jax_internals.constants(closed)
        return cls(Program(closed, len(data), is_differentiated), data)

    def __call__(self, x: Vector) -> Any:
        outputs = self.program(self.data, x)
        return outputs[0] if len(outputs) == 1 else outputs

    @property
    def size(self) -> ProgramSize:
        return self.program.size

    @property
    def input_size(self) -> int:
        return self.program.jaxpr.invars[-1].aval.size

    @property
    def output_size(self) -> int:
        return self.program.jaxpr.outvars[0].aval.size

    def for_values(self) -> "Traced":
        """A copy for code that only calls it, and must never differentiate it.

        It lacks the operations and the data that no result needs. Its derivative rules are not
        compared, which saves a trace of its Jacobian.
        """
        jaxpr, is_used = jax_internals.pruned(self.program.jaxpr, len(self.data))
        data = list(itertools.compress(self.data, is_used))
        return Traced(Program(jaxpr, len(data), is_differentiated=False), data)


def trace(
    fn: Callable[[PyTree], PyTree], layout: Layout, argument: str, *, is_differentiated: bool = True
) -> tuple[Traced, Layout]:
    """Return `fn` between flat vectors, and the layout of its output."""
    outputs = []

    def flat_fn(x: Vector) -> Vector:
        value = _real_arrays(fn, layout.unflatten(x), argument)
        outputs.append(Layout.of(value, layout.dtype))
        return outputs[0].flatten(value)

    return Traced.of(flat_fn, layout, argument, is_differentiated), outputs[0]


def flat_scalar(
    fn: Callable[[PyTree], Any], layout: Layout, argument: str
) -> Callable[[Vector], Scalar]:
    """Return `fn` on flat vectors, and refuse it unless it returns one number."""

    def flat_fn(x: Vector) -> Scalar:
        leaves = jax.tree.leaves(_real_arrays(fn, layout.unflatten(x), argument))
        if [leaf.shape for leaf in leaves] != [()]:
            shapes = ", ".join(str(leaf.shape) for leaf in leaves)
            raise ValueError(
                f"`{argument}` must return a scalar for one position, but it returned shape "
                f"{shapes}. Sum its terms."
            )
        return leaves[0].astype(layout.dtype)

    return flat_fn


def as_pytree(fn: Any, argument: str) -> Any:
    """Wrap a plain function so that a module that holds it can cross `jax.jit`."""
    if not callable(fn):
        hint = " Pass its `logdensity_fn`." * hasattr(fn, "logdensity_fn")
        raise TypeError(f"`{argument}` must be a function of one position, not {type(fn)}.{hint}")
    # A jitted function would keep the data that it closes over as constants.
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(fn))
    return jax.tree_util.Partial(jax_internals.without_jit(fn)) if is_leaf else fn


def _real_arrays(fn: Callable[[PyTree], PyTree], position: PyTree, argument: str) -> PyTree:
    value = map_sampled(jnp.asarray, computed_as_floats(jax_internals.without_jit(fn)(position)))
    leaves = sampled_leaves(value)
    if not any(leaf.size for leaf in leaves) or any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(f"`{argument}` must return real numbers, but it returned {value}.")
    return value
