"""ArviZ's containers, for names and labels that a file cannot hold. Writing converts a copy."""

from collections.abc import Mapping
from typing import Any

import arviz
import numpy as np
import xarray

from gmala_jax._density.labels import labels_from_json, labels_to_json
from gmala_jax._results.arviz_groups import free_name

USES_TREES = not arviz.__version__.startswith("0.")
_InferenceData: Any = object if USES_TREES else arviz.InferenceData  # ArviZ 1 has none.


def container(groups: Mapping[str, xarray.Dataset], attributes: dict[str, Any]) -> Any:
    """Return the groups in ArviZ's container, or in a subclass if writing needs a conversion."""
    is_plain = not any(_new_names(group) or _new_labels(group) for group in groups.values())
    if USES_TREES:
        kind = xarray.DataTree if is_plain else DataTree
        return kind.from_dict({"/": xarray.Dataset(attrs=attributes), **groups})
    data: Any = _InferenceData() if is_plain else InferenceData()
    data.attrs = attributes
    for name, group in groups.items():  # The constructor would drop one that has only labels.
        data[name] = group if is_plain else Dataset(group.data_vars, group.coords, group.attrs)
    return data


class _ConvertsOnWriting:
    __slots__ = ()

    def _storable(self) -> Any:
        """A copy of the library's own class."""
        raise NotImplementedError

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        return self._storable().to_netcdf(*args, **kwargs)

    def to_zarr(self, *args: Any, **kwargs: Any) -> Any:
        return self._storable().to_zarr(*args, **kwargs)


class Dataset(_ConvertsOnWriting, xarray.Dataset):
    __slots__ = ()

    def _storable(self) -> xarray.Dataset:
        return _storable(self)


class DataTree(_ConvertsOnWriting, xarray.DataTree):
    __slots__ = ()

    def _storable(self) -> Any:
        nodes = {node.path: _storable(node.to_dataset(inherit=False)) for node in self.root.subtree}
        return xarray.DataTree.from_dict(nodes)[self.path]


class InferenceData(_ConvertsOnWriting, _InferenceData):
    def _storable(self) -> Any:
        groups = {name: _storable(group) for name, group in self.items()}
        return _InferenceData(attrs=self.attrs, **groups)

    def to_json(self, *args: Any, **kwargs: Any) -> Any:
        return self._storable().to_json(*args, **kwargs)


def _storable(group: xarray.Dataset) -> xarray.Dataset:
    plain = xarray.Dataset(group.data_vars, group.coords, group.attrs)
    return plain.assign_coords(_new_labels(group)).rename(_new_names(group))


def _new_names(group: xarray.Dataset) -> dict[str, str]:
    names, taken = {}, [*map(str, group.variables)]
    for name in [name for name in taken if "/" in name]:
        names[name] = free_name(name, {*taken, *names.values()})
    return names


def _new_labels(group: xarray.Dataset) -> dict[Any, Any]:
    """Python's objects become what they are in `Model.coords`: dates, or else text."""
    new = {}
    for name, coordinate in group.coords.items():
        labels = np.asarray(coordinate.values)
        if labels.dtype == object and not all(isinstance(label, str) for label in labels.flat):
            plain = labels_from_json(labels_to_json(labels.flat))
            new[name] = coordinate.dims, plain.reshape(labels.shape), coordinate.attrs
    return new
