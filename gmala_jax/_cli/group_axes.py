"""Which axes of a model a text column of `--data` indexes, so that they can carry its labels.

Equal sizes are no evidence: three groups would label three slopes. So the model is built again
with two codes exchanged, and the gradient shows which two entries exchanged their data. A plate or
a dim that is named after the column counts too.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._cli.data.categories import Categories
from gmala_jax._cli.data.entries import folded
from gmala_jax._density.evaluate_once import evaluate_once
from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model
from gmala_jax._density.types import PyTree

Target = Callable[[PyTree], Any] | Model
Axes = dict[str, int]  # By the name of a leaf, which of its axes runs over the groups.
# Every coordinate of the point at which gradients are compared. At 0, a product would hide its
# factors' gradients.
_PROBE_VALUE = 0.3


def with_group_labels(
    target: Target, start: PyTree, name: str, column: Categories, rebuild: Callable[..., Target]
) -> Target:
    """Label the axes that `column` indexes. `rebuild(codes)` makes the target from other codes."""
    model = target if isinstance(target, Model) else Model(target, start, lambda x: x)
    axes = Axes()
    # A model may fail on data that it was not written for. It then only goes without labels.
    with contextlib.suppress(Exception):
        axes = _indexed_axes(model, Layout.of(start), column, rebuild)
    dims, labelled = _dims_to_label(model, axes, name, column)
    if not labelled:
        return target
    coords, seen = {**model.coords, **dict.fromkeys(labelled, column.labels)}, model._observations
    # ArviZ must keep PyMC's own labels, or PyMC would predict from the prior along that axis.
    observations = seen and (lambda: dataclasses.replace(seen(), insists_on_coords=True))
    return dataclasses.replace(model, dims=dims, coords=coords, _observations=observations)


def _dims_to_label(
    model: Model, axes: Axes, name: str, column: Categories
) -> tuple[dict[str, list[str | None]], list[str]]:
    """The model's `dims` with a name for each of `axes`, and the names that take the labels."""
    dims = {variable: list(own) for variable, own in model.dims.items()}
    taken = {dim for own in dims.values() for dim in own if dim} | set(model.coords)
    for variable, axis in axes.items():
        own = dims.setdefault(variable, [])
        own += [None] * (axis + 1 - len(own))
    indexed = {dims[variable][axis] for variable, axis in axes.items()}
    candidates = (dim for dim in sorted(taken) if dim in indexed or folded(dim) == folded(name))
    labelled = [dim for dim in candidates if _may_take_labels(model, dim, column)]
    if None in indexed and not labelled:
        labelled = [f"{name}_" if name in taken else name]
    for variable, axis in axes.items():
        dims[variable][axis] = dims[variable][axis] or labelled[0]
    return dims, labelled


def _may_take_labels(model: Model, dim: str, column: Categories) -> bool:
    """Whether an axis that the model has named may take the column's labels."""
    codes = list(range(len(column.labels)))
    has_own_labels = list(map(str, model.coords.get(dim, codes))) != list(map(str, codes))
    # With one row for each group, the axis may be that of the rows, which are in another order.
    may_be_rows = len(column.codes) == len(codes) and column.codes.tolist() != codes
    return not (has_own_labels or may_be_rows)


def _indexed_axes(
    model: Model, positions: Layout, column: Categories, rebuild: Callable[..., Target]
) -> Axes:
    """Return the axes that `column` indexes in the model's values, deterministics included."""
    size, codes = len(column.labels), column.codes
    if size < 2 or not any(size in shape for shape in positions.shapes):
        return {}
    # Here all groups have the same effects, so exchanging two changes no other gradient.
    probe = np.full(positions.size, _PROBE_VALUE, positions.dtype)
    other = rebuild(np.where(codes < 2, 1 - codes, codes))
    before, after = (_gradient(t, positions, probe) for t in (model, other))
    noise = np.sqrt(np.finfo(probe.dtype).eps) * (np.abs(before) + np.abs(after))
    change = np.where(np.abs(after - before) > noise, after - before, 0)
    groups = np.full(positions.size, -1)  # The code that each coordinate belongs to, if any.
    for leaf, own in zip(*(_leaves(positions, v) for v in (change, groups)), strict=True):
        for axis in _axes_of_size(leaf.shape, size):
            first, second, *rest = np.moveaxis(leaf, axis, 0)
            if first.any() and np.allclose(first, -second, 1e-2, 0) and not np.any(rest):
                np.moveaxis(own, axis, -1)[...] = np.arange(size)
    return dict(_dependent_axes(model, positions, probe, groups, size)) if groups.max() > 0 else {}


def _dependent_axes(
    model: Model, positions: Layout, probe: np.ndarray, groups: np.ndarray, size: int
) -> Iterator[tuple[str, int]]:
    """The axes along which entry k moves with the effects of group k, and with no other's.

    Each trial moves the groups whose code has one bit set, so few trials tell all groups apart.
    """
    bits = np.arange((size - 1).bit_length())[:, None]
    shifts = ((groups >> bits) & 1) * (groups >= 0)
    points = np.vstack([probe, probe + shifts]).astype(probe.dtype)
    values = evaluate_once(jax.vmap(lambda x: model.constrain(positions.unflatten(x))), points)
    layout = Layout.of(values, batch_axes=1)
    for name, leaf in zip(layout.leaf_names(), layout.structure.leaves(values), strict=True):
        for axis in _axes_of_size(leaf.shape[1:], size):
            has_moved = np.moveaxis(leaf[1:] != leaf[0], axis + 1, 1).reshape(len(bits), size, -1)
            if np.array_equal(has_moved.any(axis=2), (np.arange(size) >> bits) & 1):
                yield name, axis


def _gradient(target: Target, positions: Layout, x: np.ndarray) -> np.ndarray:
    fn = target.logdensity_fn if isinstance(target, Model) else target
    return evaluate_once(jax.grad(lambda x: jnp.sum(fn(positions.unflatten(x)))), x)


def _leaves(layout: Layout, vector: np.ndarray) -> list[np.ndarray]:
    """Split `vector` into leaves. All but the scalars are views, so writing to them changes it."""
    return layout.structure.leaves(layout.unpack(vector))


def _axes_of_size(shape: tuple[int, ...], size: int) -> list[int]:
    return [axis for axis, length in enumerate(shape) if length == size]
