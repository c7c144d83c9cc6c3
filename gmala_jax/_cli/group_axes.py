"""Which axes of a model a text column of `--data` indexes, so that they can carry its labels.

Equal sizes are no evidence, since three groups would label three slopes. Nor is a plate's name,
since the model may order its groups as it likes. So the model is built again with the codes swapped
in pairs. Where all groups have the same effects, that only moves gradient from each group to its
partner. An axis runs over the groups if its entries follow that change, in the same pairs.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._cli.data.categories import Categories
from gmala_jax._cli.data.entries import folded
from gmala_jax._density.evaluate_once import evaluate_once
from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model
from gmala_jax._density.types import PyTree, Vector

Target = Callable[[PyTree], Any] | Model
Axes = dict[str, int]  # By the name of a variable, which of its axes runs over the groups.
# Gradients are compared where every coordinate has one of these values. Effects that sum to zero
# are equal only at 0, and there a product hides the gradients of its factors.
_PROBE_VALUES = 0.0, 0.3
_TOLERANCE = 1e-3  # Of the largest change in a variable, for a pair's changes to count as opposite.


def with_group_labels(
    target: Target, start: PyTree, name: str, column: Categories, rebuild: Callable[..., Target]
) -> Target:
    """Label the axes that `column` indexes. `rebuild(codes)` makes the target from other codes."""
    model = target if isinstance(target, Model) else Model(target, start, lambda x: x)
    size, codes, moves = len(column.labels), column.codes, None
    partners = _partners(size)
    # A model may fail on data that it was not written for. It then only goes without labels.
    with contextlib.suppress(Exception):
        moves = _moves(model, rebuild(partners[codes]), Layout.of(start))
    if moves is None:
        return target
    if size == len(codes):  # With one row for each group, an axis of that size may be the rows'.
        if not moves:  # The codes index nothing, so a plate of the column's name is the rows'.
            own = {dim for dims in model.dims.values() for dim in dims if dim}
            named = [dim for dim in own if folded(dim) == folded(name)]
            in_file_order = [column.labels[code] for code in codes]
            return _labelled(model, model.dims, named, in_file_order) or target
        if np.any(codes != np.arange(size)):
            return target
    axes = _paired_axes(moves, partners)
    dims, indexed = _with_named_axes(model, axes, name)
    for dim in indexed:
        _require_same_order(model, dim, name, column.labels)
    return _labelled(model, dims, indexed, column.labels) or target


def _partners(size: int) -> np.ndarray:
    """Swap 0 with 1, 2 with 3 and so on. Of three or more the last stays, to show a reversal."""
    codes = np.arange(size)
    num_swapped = size if size == 2 else 2 * ((size - 1) // 2)
    return np.where(codes < num_swapped, codes ^ 1, codes)


def _moves(model: Model, swapped: Target, positions: Layout) -> list[tuple[str, np.ndarray]]:
    """At each probe, how each variable moves along the change in the gradient, if it does."""

    def gradient(target: Target, x: Vector) -> Vector:
        fn = target.logdensity_fn if isinstance(target, Model) else target
        return jax.grad(lambda x: jnp.sum(fn(positions.unflatten(x))))(x)

    def values(x: Vector) -> PyTree:
        return jax.tree.map(lambda v: v * 1.0, model.constrain(positions.unflatten(x)))

    def move(x: Vector) -> PyTree:
        before, after = gradient(model, x), gradient(swapped, x)
        rounding = np.finfo(x.dtype).eps ** 0.5 * (jnp.abs(before) + jnp.abs(after))
        change = jnp.where(jnp.abs(after - before) > rounding, after - before, 0)
        return jax.jvp(values, (x,), (change,))[1]

    probes = np.outer(_PROBE_VALUES, np.ones(positions.size)).astype(positions.dtype)
    found = evaluate_once(jax.vmap(move), probes)
    layout = Layout.of(found, batch_axes=1)
    leaves = zip(layout.leaf_names(), layout.structure.leaves(found), strict=True)
    return [(name, at_probe) for name, leaf in leaves for at_probe in leaf if np.any(at_probe)]


def _paired_axes(moves: list[tuple[str, np.ndarray]], partners: np.ndarray) -> Axes:
    """The axes along which each entry moves by the opposite of its partner's move."""

    def is_paired(move: np.ndarray, axis: int) -> bool:
        imbalance = np.abs(move + move.take(partners, axis))
        return bool(np.all(imbalance < _TOLERANCE * np.abs(move).max()))

    # Two shares that sum to 1 are always opposite. If a scalar moves too, the codes are no index.
    if len(partners) == 2 and any(move.ndim == 0 for _, move in moves):
        return {}
    return {
        name: axis
        for name, move in moves
        for axis, size in enumerate(move.shape)
        if size == len(partners) and is_paired(move, axis)
    }


def _with_named_axes(model: Model, axes: Axes, name: str) -> tuple[dict[str, Any], list[str]]:
    """The model's `dims` with a name for each of `axes`, and the names that those axes have."""
    dims = {variable: list(own) for variable, own in model.dims.items()}
    taken = {dim for own in dims.values() for dim in own} | set(model.coords)
    for variable, axis in axes.items():
        own = dims.setdefault(variable, [])
        own += [None] * (axis + 1 - len(own))
    indexed = sorted({dim for variable, axis in axes.items() if (dim := dims[variable][axis])})
    if axes and not indexed:
        indexed = [f"{name}_" if name in taken else name]
    for variable, axis in axes.items():
        dims[variable][axis] = dims[variable][axis] or indexed[0]
    return dims, indexed


def _require_same_order(model: Model, dim: str, name: str, labels: list[str]) -> None:
    own = list(map(str, model.coords.get(dim, labels)))
    if sorted(own) == labels and own != labels:
        raise ValueError(
            f"The model's coords for {dim!r} begin with {own[:3]}, but the codes of `{name}` that "
            f"index that axis stand for {labels[:3]}. Sort the coords, or leave them out."
        )


def _labelled(model: Model, dims: Any, chosen: list[str], labels: list[str]) -> Model | None:
    """Give `labels` to each of the `chosen` dims that has none. None if all have their own."""
    codes = list(map(str, range(len(labels))))
    new = {dim: labels for dim in chosen if list(map(str, model.coords.get(dim, codes))) == codes}
    if not new:
        return None
    seen = model._observations
    # ArviZ must keep PyMC's own labels, or PyMC would predict from the prior along that axis.
    observations = seen and (lambda: dataclasses.replace(seen(), insists_on_coords=True))
    coords = {**model.coords, **new}
    return dataclasses.replace(model, dims=dims, coords=coords, _observations=observations)
