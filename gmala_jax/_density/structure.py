"""Which leaves of a pytree are sampled.

An Equinox module may also hold settings, such as an activation function or an integer size. These
leaves are "carried": they are passed on unchanged, and are not coordinates.
"""

import dataclasses
import re
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax

from gmala_jax._density.types import PyTree
from gmala_jax._system import jax_internals


@dataclasses.dataclass(frozen=True)
class Structure:
    """A tree definition whose leaves are the coordinates alone.

    Attributes:
        carried: The other leaves, by their index among all.
    """

    treedef: Any
    carried: dict[int, Any] = dataclasses.field(compare=False)

    @classmethod
    def of(cls, tree: PyTree) -> "Structure":
        leaves, treedef = jax.tree.flatten(tree)
        pairs = enumerate(zip(leaves, jax.tree.leaves(_are_carried(tree)), strict=True))
        return cls(treedef, {i: leaf for i, (leaf, is_carried) in pairs if is_carried})

    def leaves(self, tree: PyTree) -> list[Any]:
        return self._without_carried(self.treedef.flatten_up_to(tree))

    def unflatten(self, leaves: Iterable[Any]) -> PyTree:
        every = list(leaves)
        for index, leaf in self.carried.items():
            every.insert(index, leaf)
        return self.treedef.unflatten(every)

    @property
    def paths(self) -> list[tuple[Any, ...]]:
        numbered = self.treedef.unflatten(range(self.treedef.num_leaves))
        return self._without_carried([path for path, _ in jax.tree.leaves_with_path(numbered)])

    def _without_carried(self, items: list[Any]) -> list[Any]:
        return [item for index, item in enumerate(items) if index not in self.carried]


def sampled_leaves(tree: PyTree) -> list[Any]:
    return Structure.of(tree).leaves(tree)


def map_sampled(fn: Any, tree: PyTree) -> PyTree:
    structure = Structure.of(tree)
    return structure.unflatten(map(fn, structure.leaves(tree)))


def without_carried(tree: PyTree) -> PyTree:
    """Return `tree` with None in place of each carried leaf."""
    return eqx.filter(tree, _are_carried(tree), inverse=True)


def computed_as_floats(value: PyTree) -> PyTree:
    """Cast a module's traced integers and booleans to float, so that they are not carried."""

    def convert(leaf: Any) -> Any:
        return (
            leaf.astype(float)
            if jax_internals.is_tracer(leaf) and not eqx.is_inexact_array(leaf)
            else leaf
        )

    return _map_carriers(lambda module: jax.tree.map(convert, module), value)


def with_shared_carried(positions: PyTree, num_chains: int) -> PyTree:
    """All chains share what is carried, so drop the axis that stacking gave a carried array."""

    def shared(leaf: Any) -> Any:
        is_stacked = eqx.is_array(leaf) and leaf.shape[:1] == (num_chains,)
        is_copies = is_stacked and not eqx.is_inexact_array(leaf) and (leaf == leaf[0]).all()
        return leaf[0] if is_copies else leaf

    return _map_carriers(lambda module: jax.tree.map(shared, module), positions)


def has_carried(node: Any) -> bool:
    """Whether `node` is a module with both float arrays and settings. Others are sampled whole."""
    is_module = isinstance(node, eqx.Module)
    return (
        is_module and any(map(eqx.is_inexact_array, jax.tree.leaves(node))) and _has_settings(node)
    )


def _has_settings(module: eqx.Module) -> bool:
    """Whether some leaf is a setting, and not a starting value.

    Floats are starting values, and so is a Python int in a field that is not annotated `int`.
    """

    def is_setting(leaf: Any, annotation: Any) -> bool:
        if isinstance(leaf, eqx.Module):
            return _has_settings(leaf)
        if type(leaf) is int:
            return bool(re.search(r"\bint\b", str(annotation)))
        return not (isinstance(leaf, float) or eqx.is_inexact_array(leaf))

    return any(
        is_setting(leaf, field.type)
        for field in dataclasses.fields(module)
        if not field.metadata.get("static")
        for leaf in jax.tree.leaves(
            vars(module).get(field.name), lambda a: isinstance(a, eqx.Module)
        )
    )


def _map_carriers(fn: Any, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda a: fn(a) if has_carried(a) else a, tree, is_leaf=has_carried)


def _are_carried(tree: PyTree) -> PyTree:
    def mark(node: Any) -> Any:
        return has_carried(node) and jax.tree.map(lambda a: not eqx.is_inexact_array(a), node)

    return jax.tree.map(mark, tree, is_leaf=has_carried)
