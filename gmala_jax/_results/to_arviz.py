"""A result's draws in ArviZ's format."""

import json
from collections.abc import Container, Mapping
from typing import Any

import jax
import numpy as np

from gmala_jax._density.layout import Layout
from gmala_jax._density.model import labels_from_json
from gmala_jax._results.fields import ResultFields
from gmala_jax._results.warning_codes import with_codes
from gmala_jax._system.installation import import_extra

_SAMPLE_DIMS: tuple[str, ...] = "chain", "draw"
_RUN_FIELDS = (
    "num_steps",
    "num_gradients",
    "num_warmup_gradients",
    "acceptance_rate",
    "hybrid_acceptance_rate",
    "solver_failure_rate",
    "num_divergences",
    "is_partial",
    "warnings",
)


def to_arviz(result: ResultFields) -> Any:
    """Return groups `posterior` and `sample_stats`, as the installed ArviZ wants them."""
    if result.draws is None or not jax.tree.leaves(result.draws)[0].shape[1]:
        raise ValueError(
            "`to_arviz` needs draws, and this result has none. Pass `run` a `keep_every` that is "
            "at most `num_steps`, or use `sample`, which keeps draws."
        )
    arviz = import_extra("arviz")
    import xarray  # It comes with ArviZ, and unlike `arviz.from_dict` is the same for 0.x and 1.x.

    dims, coords = (result.settings.get(key) or {} for key in ("dims", "coords"))
    variables, labels = _posterior(result.draws, dims, coords)
    stats = {
        "lp" if name == "logdensity" else name: (_SAMPLE_DIMS, values)
        for name, values in (result.draw_stats or {}).items()
    }
    sample_labels = {dim: labels[dim] for dim in _SAMPLE_DIMS}
    attributes = _attributes(result)
    groups = {
        "posterior": xarray.Dataset(variables, labels, attributes),
        "sample_stats": xarray.Dataset(stats, sample_labels, attributes),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(attrs=attributes, **groups)
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=attributes), **groups})


def _posterior(
    draws: Any, dims: Mapping[str, Any], coords: Mapping[str, Any]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Return each leaf with the names of its axes, and the labels along every axis."""
    leaves = jax.tree.leaves(draws)
    labels = dict(zip(_SAMPLE_DIMS, map(np.arange, leaves[0].shape), strict=False))
    variables: dict[str, Any] = {}
    for name, leaf in zip(Layout.of(draws).leaf_names(), leaves, strict=True):
        values = leaf.astype(np.int8) if leaf.dtype == bool else leaf  # ArviZ subtracts draws.
        variables[_free_name(name, {*_SAMPLE_DIMS, *variables})] = dims.get(name, ()), values
    for name, (declared, leaf) in variables.items():
        axes = list(_SAMPLE_DIMS)
        for axis, size in enumerate(leaf.shape[2:]):
            dim = (axis < len(declared) and declared[axis]) or f"{name}_dim_{axis}"
            other_sizes = (other for other in labels if len(labels[other]) != size)
            axes.append(_free_name(dim, {*variables, *axes, *other_sizes}))
            has_labels = dim in coords and len(coords[dim]) == size
            labels[axes[-1]] = labels_from_json(coords[dim]) if has_labels else np.arange(size)
        variables[name] = axes, leaf
    return variables, labels


def _free_name(name: str, taken: Container[str]) -> str:
    name = name.replace("/", ".")  # NetCDF reads a slash as a group.
    return _free_name(f"{name}_", taken) if name in taken else name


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
        **{key: value for key, value in result.settings.items() if key not in ("dims", "coords")},
    }
    return {key: v if is_storable(v) else json.dumps(v) for key, v in values.items()}
