"""Arrays as xarray's datasets, with a name and labels for every axis."""

import dataclasses
from collections.abc import Container, Mapping, Sequence
from typing import Any

import numpy as np
import pandas
import xarray

from gmala_jax._results.pymc_labels import Tuples

SAMPLE_DIMS: tuple[str, ...] = "chain", "draw"


@dataclasses.dataclass(frozen=True)
class Axes:
    """The names of each variable's axes and the labels along them, as far as the model says."""

    dims: Mapping[str, Sequence[str | None] | None]
    labels: Mapping[str, np.ndarray]

    def dataset(self, arrays: Mapping[str, np.ndarray], leading: tuple[str, ...]) -> xarray.Dataset:
        """Each array has the axes `leading` before its own."""
        variables, labels = {}, {}
        for given_name, array in arrays.items():
            name = free_name(given_name, {*SAMPLE_DIMS, *variables})
            declared, axes = self.dims.get(given_name) or (), list(leading)
            labels |= dict(zip(leading, map(np.arange, array.shape), strict=False))
            for axis, size in enumerate(array.shape[len(leading) :]):
                dim = (axis < len(declared) and declared[axis]) or f"{name}_dim_{axis}"
                other_sizes = (other for other in labels if len(labels[other]) != size)
                axes.append(free_name(dim, {*arrays, *SAMPLE_DIMS, *axes, *other_sizes}))
                has_labels = dim in self.labels and len(self.labels[dim]) == size
                labels[axes[-1]] = self.labels[dim] if has_labels else np.arange(size)
            variables[name] = axes, array
        return with_labels(xarray.Dataset(variables), labels)


def free_name(name: str, taken: Container[str]) -> str:
    name = name.replace("/", ".")  # NetCDF and `DataTree` read a slash as a group.
    return free_name(f"{name}_", taken) if name in taken else name


def with_labels(dataset: xarray.Dataset, labels: Mapping[str, np.ndarray]) -> xarray.Dataset:
    for dim, values in labels.items():
        dataset = dataset.assign_coords(_coordinate(dim, values))
    return dataset


def _coordinate(dim: str, labels: np.ndarray) -> Any:
    if labels.dtype != object:
        return {dim: labels}
    # Left to infer a dtype, pandas would alter some labels, such as None among text.
    index = pandas.Index(np.asarray(labels), dtype=object, tupleize_cols=False)
    if isinstance(labels, Tuples):
        return xarray.Coordinates.from_xindex(_TuplesIndex(index, dim))
    return {dim: index}


class _TuplesIndex(xarray.indexes.PandasIndex):
    """An index whose labels stay `Tuples`. xarray's own would make a plain array of them."""

    def create_variables(self, variables: Any = None) -> dict[Any, xarray.Variable]:
        labels = self.to_pandas_index()
        return {labels.name: xarray.Variable(self.dim, labels.to_numpy().view(Tuples))}
