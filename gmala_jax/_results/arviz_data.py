"""A result's draws, data and settings as ArviZ's groups.

They are built with xarray, which unlike `arviz.from_dict` is the same for ArviZ 0.x and 1.x.
"""

import json
from typing import Any

import numpy as np

from gmala_jax._density.labels import labels_from_json
from gmala_jax._density.layout import Layout
from gmala_jax._density.observations import ByName, Coords
from gmala_jax._results.arviz_for_pymc import unrecognised, with_renamed_axes
from gmala_jax._results.arviz_groups import SAMPLE_DIMS, Axes, free_name
from gmala_jax._results.arviz_writing import container
from gmala_jax._results.fields import ResultFields
from gmala_jax._results.pymc_labels import as_array
from gmala_jax._results.warning_codes import with_codes

_LABELS = "dims", "observed_dims", "coords", "pymc_coords"
_RUN_FIELDS = (
    "num_steps",
    "num_gradients",
    "num_warmup_gradients",
    "acceptance_rate",
    "hybrid_acceptance_rate",
    "solver_failure_rate",
    "num_divergences",
    "log_normalizer",
    "log_normalizer_error",
    "is_partial",
    "warnings",
)


def arviz_data(
    result: ResultFields, computed: dict[str, ByName], own_labels: Coords
) -> tuple[Any, list[str]]:
    """Return the groups, and the names in them that the result's PyMC model will not recognise.

    Args:
        result: It must have draws.
        computed: More groups, with a value for each draw.
        own_labels: A PyMC model's labels, for the axes where the result's JSON labels differ.
    """
    settings, layout = result.settings, Layout.of(result.draws)
    given_names, names = layout.leaf_names(), _free_names(layout)
    dims = (settings.get("observed_dims") or {}) | (settings.get("dims") or {})
    dims |= {name: dims.get(given) for name, given in zip(names, given_names, strict=True)}
    labels = {dim: labels_from_json(plain) for dim, plain in (settings.get("coords") or {}).items()}
    axes = Axes(dims, labels | {dim: as_array(own) for dim, own in own_labels.items()})

    draws = dict(zip(names, layout.structure.leaves(result.draws), strict=True))
    stats = {"lp" if k == "logdensity" else k: v for k, v in (result.draw_stats or {}).items()}
    groups = {
        group: axes.dataset(_booleans_as_integers(arrays), SAMPLE_DIMS)
        for group, arrays in {"posterior": draws, "sample_stats": stats, **computed}.items()
    }
    if result._observed_data:
        groups["observed_data"] = axes.dataset(_booleans_as_integers(result._observed_data), ())
    if constants := result._constant_data or {}:
        groups["constant_data"] = axes.dataset(constants, ())
    unmatched = []
    if settings.get("pymc_coords") is not None:
        variables = [*given_names, *constants]
        groups = with_renamed_axes(groups, variables, axes)
        unmatched = unrecognised(groups, variables, axes)
    attributes = _attributes(result)
    groups = {name: group.assign_attrs(attributes) for name, group in groups.items()}
    return container(groups, attributes), unmatched


def _free_names(layout: Layout) -> list[str]:
    names: list[str] = []
    for name in layout.leaf_names():
        names.append(free_name(name, {*SAMPLE_DIMS, *names}))
    return names


def _booleans_as_integers(arrays: ByName) -> ByName:
    """ArviZ subtracts draws, which NumPy refuses for booleans. `diverging` is used as a mask."""
    return {
        name: array.astype(np.int8) if array.dtype == bool and name != "diverging" else array
        for name, array in arrays.items()
    }


def _attributes(result: ResultFields) -> dict[str, Any]:
    """NetCDF holds text and 64-bit numbers, so everything else is written as JSON text."""

    def is_storable(value: Any) -> bool:
        return isinstance(value, str | float) or (type(value) is int and abs(value) < 2**63)

    values = {
        "inference_library": "gmala_jax",
        "inference_library_version": result.settings.get("versions", {}).get("gmala-jax"),
        "sampling_time": result.seconds,
        **{field: getattr(result, field) for field in _RUN_FIELDS},
        "warning_codes": [warning.code for warning in with_codes(result.warnings)],
        **{key: value for key, value in result.settings.items() if key not in _LABELS},
    }
    return {key: v if is_storable(v) else json.dumps(v) for key, v in values.items()}
