"""What PyMC looks for in ArviZ's groups before it predicts: its variables, and their labels."""

from collections.abc import Sequence

import numpy as np
import xarray

from gmala_jax._results.arviz_groups import SAMPLE_DIMS, Axes, free_name, with_labels
from gmala_jax._results.arviz_writing import USES_TREES
from gmala_jax._results.pymc_labels import are_equal

Groups = dict[str, xarray.Dataset]


def with_renamed_axes(groups: Groups, variables: Sequence[str], axes: Axes) -> Groups:
    """Add to `constant_data` the labels of each axis that was renamed, under the model's name."""
    constants, found = groups.get("constant_data", xarray.Dataset()), _labels(groups)
    missing = {}
    for dim in _dims(variables, axes):
        new_name = free_name(dim, {*variables, *SAMPLE_DIMS})
        can_be_held = dim not in constants and not (USES_TREES and "/" in dim)
        if dim not in found and new_name in found and can_be_held:
            missing[dim] = axes.labels.get(dim, found[new_name])
    return groups | {"constant_data": with_labels(constants, missing)} if missing else groups


def unrecognised(groups: Groups, variables: Sequence[str], axes: Axes) -> list[str]:
    """The variables and axes that PyMC will not find, or will think have changed."""
    present, found = {name for g in _searched(groups) for name in g.data_vars}, _labels(groups)
    constants = groups["constant_data"].data_vars if "constant_data" in groups else ()

    def is_recognised(dim: str) -> bool:
        if dim not in found or dim in constants:  # PyMC 5 takes that constant for the length.
            return False
        return dim not in axes.labels or are_equal(found[dim], list(axes.labels[dim]))

    missed = [name for name in variables if name not in present]
    return missed + [dim for dim in _dims(variables, axes) if not is_recognised(dim)]


def _dims(variables: Sequence[str], axes: Axes) -> list[str]:
    return sorted({dim for name in variables for dim in axes.dims.get(name) or () if dim})


def _labels(groups: Groups) -> dict[str, np.ndarray]:
    return {str(dim): c.data for group in _searched(groups) for dim, c in group.coords.items()}


def _searched(groups: Groups) -> list[xarray.Dataset]:
    return [groups[name] for name in ("constant_data", "posterior") if name in groups]
