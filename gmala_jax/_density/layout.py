"""Conversion between a user's pytrees and the flat vectors that kernels work on."""

import dataclasses
import itertools
import math
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.structure import Structure, has_carried, sampled_leaves
from gmala_jax._density.types import PyTree, Vector


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure of one pytree, in `ravel_pytree` order, and the one dtype of its vector.

    Attributes:
        leaf_dtypes: The dtype of each leaf in the original pytree.
    """

    structure: Structure
    shapes: tuple[tuple[int, ...], ...]
    dtype: np.dtype
    leaf_dtypes: tuple[np.dtype, ...] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, tree: PyTree, dtype: Any = None, *, batch_axes: int = 0) -> "Layout":
        """Describe a pytree of arrays, leaving out the first `batch_axes` axes of each leaf."""
        structure = Structure.of(tree)
        leaves = structure.leaves(tree)
        shapes = tuple(tuple(leaf.shape[batch_axes:]) for leaf in leaves)
        dtype = _float_dtype(leaves) if dtype is None else np.dtype(dtype)
        return cls(structure, shapes, dtype, tuple(leaf.dtype for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(self._sizes)

    @property
    def _sizes(self) -> list[int]:
        return [math.prod(shape) for shape in self.shapes]

    def flatten(self, tree: PyTree) -> Vector:
        leaves = self.structure.leaves(tree)
        return jnp.concatenate([jnp.ravel(jnp.asarray(leaf).astype(self.dtype)) for leaf in leaves])

    def unflatten(self, vector: Vector) -> PyTree:
        pieces = jax.lax.split(vector, self._sizes) if len(self.shapes) > 1 else [vector]
        return self.structure.unflatten(map(jnp.reshape, pieces, self.shapes))

    def pack(self, trees: PyTree, batch_axes: int = 1) -> np.ndarray:
        """`flatten` on the host, for leaves with leading batch axes."""
        leaves = map(np.asarray, self.structure.leaves(trees))
        pairs = zip(leaves, self._sizes, strict=True)
        columns = [leaf.reshape(*leaf.shape[:batch_axes], size) for leaf, size in pairs]
        return np.concatenate(columns, axis=-1, dtype=self.dtype)

    def unpack(self, vectors: np.ndarray) -> PyTree:
        """`unflatten` on the host, along the last axis. The leaves are views."""
        pieces = np.split(vectors, list(itertools.accumulate(self._sizes))[:-1], axis=-1)
        pairs = zip(pieces, self.shapes, strict=True)
        return self.structure.unflatten(
            x.reshape(vectors.shape[:-1] + shape)[()] for x, shape in pairs
        )

    def leaf_names(self, root: str = "x") -> list[str]:
        """Name each leaf by its path, such as `effects.school`; `root` stands for a bare array."""
        names = []
        for path in self.structure.paths:
            name = jax.tree_util.keystr(path, simple=True, separator=".")
            is_named = path and not isinstance(path[0], jax.tree_util.SequenceKey)
            names.append(name if is_named else f"{root}.{name}" if path else root)
        return names

    def names(self, root: str = "x") -> list[str]:
        """Name each coordinate, such as `beta[0, 1]`."""
        return [
            f"{name}{list(index)}" if shape else name
            for name, shape in zip(self.leaf_names(root), self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]


def as_arrays(tree: PyTree, argument: str) -> PyTree:
    """Make every leaf an array. A list of numbers, nested or not, counts as one array.

    An Equinox module with leaves to carry along stays as it is.
    """

    def convert(path: Any, leaf: Any) -> Any:
        if has_carried(leaf):
            return leaf
        name = f"`{argument}{jax.tree_util.keystr(path)}`"
        try:
            array = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        except ValueError as error:
            raise ValueError(f"{name} has rows of unequal length; pass an array.") from error
        if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer, bool)):
            raise TypeError(
                f"{name} must hold real numbers, but it is a {type(leaf).__name__} of dtype "
                f"{array.dtype}. Keep what is not sampled outside, and close over it."
            )
        return array

    arrays = jax.tree.map_with_path(convert, tree, is_leaf=_is_whole)
    arrays = jax.tree.map(_still_sampled, tree, arrays, is_leaf=_is_module_or_list)
    if not any(math.prod(leaf.shape[1:]) for leaf in sampled_leaves(arrays)):
        raise ValueError(f"`{argument}` holds no numbers; pass an array or a pytree of arrays.")
    return arrays


def _still_sampled(given: Any, arrays: Any) -> Any:
    """Return `arrays`, cast to float if a module's integer starts would else not be sampled."""
    if has_carried(given) or not has_carried(arrays):
        return arrays
    dtype = _float_dtype(jax.tree.leaves(arrays))
    return jax.tree.map(lambda array: array.astype(dtype), arrays)


def _is_module_or_list(node: Any) -> bool:
    return isinstance(node, eqx.Module) or _is_list_of_numbers(node)


def _is_whole(node: Any) -> bool:
    return has_carried(node) or _is_list_of_numbers(node)


def _is_list_of_numbers(node: Any) -> bool:
    return (
        isinstance(node, list)
        and bool(node)
        and all(isinstance(item, numbers.Number) or _is_list_of_numbers(item) for item in node)
    )


def _float_dtype(leaves: list[Any]) -> np.dtype:
    """The widest float among the leaves, at least float32; JAX's default if there is none."""
    widths = [leaf.dtype.itemsize for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]
    widest = np.float64 if max(widths, default=8) >= 8 else np.float32
    return np.dtype(jax.dtypes.canonicalize_dtype(widest))
