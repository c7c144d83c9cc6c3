"""An interpreter that evaluates a program with the axes of every array in reverse order.

`vmap` moves the chain axis to the front whenever a chain's vector meets one of its scalars. A CPU
is quickest with that axis last, where every operation, and every sum over the coordinates, runs
along the chains. So the batched program is evaluated on the transposes of its arrays. An operation
with no rule here gets its operands transposed back.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gmala_jax._density.types import PyTree
from gmala_jax._engine.scalar_program import ELEMENTWISE
from gmala_jax._system import jax_internals
from gmala_jax._system.jax_internals import CALLS

_REDUCTIONS = "reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"


def with_reversed_axes(fn: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """`fn(*args)`, computed on transposes. XLA cancels them against the caller's transposes."""
    program, outputs = jax.make_jaxpr(fn, return_shape=True)(*args)
    results = _call(program, _transposed(jax.tree.leaves(args)))
    return jax.tree.structure(outputs).unflatten(_transposed(results))


def _transposed(arrays: Sequence[Any]) -> list[Any]:
    return [jnp.transpose(a) if jnp.ndim(a) > 1 else a for a in arrays]


def _call(closed: Any, args: list[Any]) -> list[Any]:
    constants = _transposed(jax_internals.constants(closed))
    return jax_internals.interpret(
        jax_internals.without_constants(closed), constants + args, _apply
    )


def _apply(equation: Any, args: list[Any]) -> list[Any]:
    name, params = equation.primitive.name, equation.params
    if name in CALLS:
        return _call(params[CALLS[name]], args)
    if name == "while":
        return _while(args, **params)
    if name == "gather" and _takes_shared_places(params, args[1]):
        return _gather(equation, *args)
    changes = {} if name in ELEMENTWISE else _mirrored(name, params, args)
    if changes is None:
        return _transposed(jax_internals.apply(equation, _transposed(args)))
    return jax_internals.apply(equation, args, **changes)


def _mirror(axes: Sequence[int], rank: int) -> tuple[int, ...]:
    return tuple(rank - 1 - axis for axis in reversed(axes))


def _mirrored(name: str, params: Any, args: list[Any]) -> dict[str, Any] | None:
    """The parameters with which an operation does to transposes what it did to the arrays."""
    rank = jnp.ndim(args[0]) if args else 0
    if name in _REDUCTIONS:
        return {"axes": _mirror(params["axes"], rank)}
    match name:
        case "slice":
            bounds = "start_indices", "limit_indices", "strides"
            return {key: params[key] and params[key][::-1] for key in bounds}
        case "pad":
            return {"padding_config": params["padding_config"][::-1]}
        case "concatenate":
            return {"dimension": rank - 1 - params["dimension"]}
        case "split":
            return {"axis": rank - 1 - params["axis"]}
    return None


def _takes_shared_places(params: Any, indices: Any) -> bool:
    """Whether a gather is x[indices], with one list of places for all chains."""
    return jnp.ndim(indices) == 2 and not params["dimension_numbers"].operand_batching_dims


def _gather(equation: Any, operand: Any, indices: Any) -> list[Any]:
    numbers, rank = equation.params["dimension_numbers"], jnp.ndim(operand)
    mirrored = jax.lax.GatherDimensionNumbers(
        offset_dims=_mirror(numbers.offset_dims, len(numbers.offset_dims) + 1),
        collapsed_slice_dims=_mirror(numbers.collapsed_slice_dims, rank),
        start_index_map=_mirror(numbers.start_index_map, rank)[::-1],
    )
    changes = {"dimension_numbers": mirrored, "slice_sizes": equation.params["slice_sizes"][::-1]}
    return jax_internals.apply(equation, [operand, jnp.transpose(indices)], **changes)


def _while(
    args: list[Any], *, cond_jaxpr: Any, cond_nconsts: int, body_jaxpr: Any, body_nconsts: int
) -> list[Any]:
    """A batched `while` loop. Chains whose own condition has failed keep their values."""
    cond_consts, rest = args[:cond_nconsts], args[cond_nconsts:]
    body_consts, start = rest[:body_nconsts], rest[body_nconsts:]

    def goes_on(values: list[Any]) -> Array:
        return _call(cond_jaxpr, cond_consts + values)[0]

    def iterate(values: list[Any]) -> list[Any]:
        updated, is_active = _call(body_jaxpr, body_consts + values), goes_on(values)
        if not jnp.ndim(is_active):
            return updated
        return [
            jax.lax.select(jnp.broadcast_to(is_active, jnp.shape(new)), new, old)
            for new, old in zip(updated, values, strict=True)
        ]

    return jax.lax.while_loop(lambda values: jnp.any(goes_on(values)), iterate, start)
