"""`vmap` along the last axis, in a form that a CPU can vectorise.

Under plain `vmap`, indexing, stacking and loops move the chain axis to the front, and a CPU then
works along one chain's few coordinates. So a tiny array is held as one vector along the chains for
each of its entries, and one chain's program is rewritten over scalars to match. A program of larger
arrays is evaluated on their transposes.
"""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gmala_jax._density.program_size import ProgramSize
from gmala_jax._engine import scalar_program
from gmala_jax._engine.reversed_axes import with_reversed_axes
from gmala_jax._maps.linalg import TINY

CHAIN_AXIS = "chain"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Entries:
    """One tiny vector for each chain, held entry by entry."""

    rows: list[Any]


def unrolling_pays(dimension: int, density: ProgramSize) -> bool:
    """Whether all arrays are tiny. With larger data, unrolling would only slow the compilation."""
    return dimension <= TINY and density.width <= scalar_program.LARGEST


def reversing_pays(positions_shape: tuple[int, ...], density: ProgramSize) -> bool:
    """False if the data outnumber both chains and coordinates, and so are the better last axis."""
    return density.width <= max(positions_shape)


def split(tree: Any, num_leading_axes: int = 0) -> Any:
    """Hold each leaf shaped (*leading, entry, chain), if it has few entries, as `Entries`."""

    def split_leaf(a: Array) -> Any:
        is_tiny = a.ndim == num_leading_axes + 2 and scalar_program.is_tiny(a.shape[-2:-1])
        return Entries(list(jnp.unstack(a, axis=-2))) if is_tiny else a

    return jax.tree.map(split_leaf, tree)


def join(tree: Any) -> Any:
    return jax.tree.map(
        lambda a: concatenate([a]) if _is_entries(a) else a, tree, is_leaf=_is_entries
    )


def concatenate(parts: Sequence[Any]) -> Array:
    """Stack parts shaped (entry, chain). XLA does not vectorise `jnp.concatenate` on a CPU."""
    pieces = ([row[None] for row in p.rows] if _is_entries(p) else [p] for p in parts)
    blocks = [block for block in itertools.chain(*pieces) if len(block)]
    *starts, size = itertools.accumulate(map(len, blocks), initial=0)
    result = jnp.zeros((size, blocks[0].shape[1]), blocks[0].dtype)
    for start, block in zip(starts, blocks, strict=True):
        if size == len(blocks):
            result = jnp.where(jnp.arange(size)[:, None] == start, block, result)
        else:
            result = jax.lax.dynamic_update_slice_in_dim(result, block, start, 0)
    return result


def map_chains(fn: Callable[..., Any], *args: Any) -> Any:
    """Apply `fn` to each chain. If an argument has `Entries`, tiny results are `Entries` too."""
    is_tiny = any(map(_is_entries, jax.tree.leaves(args, is_leaf=_is_entries)))
    try:
        return _unrolled(fn, args) if is_tiny else _reversed(fn, args)
    except Exception:  # The rewriters read JAX's primitives, which any release may change.
        results = vmap_chains(fn, *join(args))
        return split(results) if is_tiny else results


def vmap_chains(fn: Callable[..., Any], *args: Any) -> Any:
    """Plain `vmap`, for a density over long data and for another library's kernel."""
    return jax.vmap(fn, -1, -1, axis_name=CHAIN_AXIS)(*args)


def _reversed(fn: Callable[..., Any], args: Any) -> Any:
    rows = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), args)
    results = with_reversed_axes(jax.vmap(fn, axis_name=CHAIN_AXIS), *rows)
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), results)


def _unrolled(fn: Callable[..., Any], args: Any) -> Any:
    leaves, treedef = jax.tree.flatten(args, is_leaf=_is_entries)
    one_chain = treedef.unflatten(map(_shape_for_one_chain, leaves))
    axes = [(CHAIN_AXIS, jax.tree.leaves(leaves)[0].shape[-1])]
    program, outputs = jax.make_jaxpr(fn, axis_env=axes, return_shape=True)(*one_chain)

    def unrolled(leaves: list[Any]) -> list[Any]:
        values = scalar_program.evaluate(program, [a.rows if _is_entries(a) else a for a in leaves])
        return [Entries(value) if isinstance(value, list) else value for value in values]

    results = jax.vmap(unrolled, -1, -1, axis_name=CHAIN_AXIS)(leaves)
    return jax.tree.structure(outputs).unflatten(results)


def _is_entries(node: Any) -> bool:
    return isinstance(node, Entries)


def _shape_for_one_chain(leaf: Any) -> jax.ShapeDtypeStruct:
    if _is_entries(leaf):
        return jax.ShapeDtypeStruct((len(leaf.rows),), leaf.rows[0].dtype)
    return jax.ShapeDtypeStruct(leaf.shape[:-1], leaf.dtype)
