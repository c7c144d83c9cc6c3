"""From positions and gradients to a hierarchical map: its effects, its scales, then whitening.

The governors are found once, so that no later fit changes a shape.
"""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from gmala_jax._maps.hierarchical.crossed import Scale, expand, find_scales, scales_of
from gmala_jax._maps.hierarchical.effects import fit_effects
from gmala_jax._maps.hierarchical.map import CrossedHierarchy, HierarchicalMap, IndependentHierarchy
from gmala_jax._maps.hierarchical.skews import fit_skew, no_skews, unskew
from gmala_jax._maps.hierarchical.structure import find_structure
from gmala_jax._maps.linear.fit import fit_linear, typical_rows
from gmala_jax._maps.map import History

_FEWEST_POINTS = 32


@np.errstate(all="ignore")
def fit_independent(history: History, previous: HierarchicalMap | None) -> HierarchicalMap | None:
    """For any number of effects, if they are nearly independent given their governors."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if _is_enough(history) and (start := previous.hierarchy if previous else _blank(history)):
            hierarchy = fit_effects(history, start)
            return _complete(history, hierarchy, previous and previous.whitening) or previous
    return previous


@np.errstate(all="ignore")
def fit_crossed(history: History, previous: HierarchicalMap | None) -> HierarchicalMap | None:
    """For effects that the data confound with one another, or with an intercept."""
    with contextlib.suppress(np.linalg.LinAlgError):
        if _is_enough(history) and (scales := _scales(history, previous)):
            return _complete(history, expand(history, scales), None) or previous
    return previous


def _is_enough(history: History) -> bool:
    has_moved = len(history.positions) >= _FEWEST_POINTS and history.positions.std(axis=0).all()
    return bool(has_moved and history.gradients.std(axis=0).all())


def _scales(history: History, previous: HierarchicalMap | None) -> list[Scale]:
    return scales_of(previous.hierarchy) if previous else find_scales(history)


def _blank(history: History) -> IndependentHierarchy | None:
    """A hierarchy that knows its governors, and only standardises."""
    if (structure := find_structure(history)) is None:
        return None
    (scales, locations, exponents), x = structure, history.positions
    governors = np.arange(x.shape[1]) == np.array(scales + locations)[:, None]
    unit = np.where(governors.any(axis=0), x.std(axis=0), 1 / history.gradients.std(axis=0))
    fields: dict[str, Any] = {
        "centre": np.median(x, axis=0),
        "unit": unit,
        "governors": governors.astype(float),
        "exponents": exponents * unit[scales],
        "skews": no_skews(len(scales)),
        "precisions": np.eye(1, 1 + len(exponents)).repeat(len(unit), axis=0),
        "shifts": np.zeros((len(unit), (1 + 2 * len(exponents)) * (1 + len(locations)))),
    }
    return IndependentHierarchy(**fields)


def _complete(
    history: History, hierarchy: IndependentHierarchy | CrossedHierarchy, whitening: Any
) -> HierarchicalMap | None:
    """Fit the scales' own transforms, and whiten what is left."""
    hierarchy = dataclasses.replace(hierarchy, skews=no_skews(hierarchy.num_scales))
    z, _, score = hierarchy.transform_rows(history.positions, history.gradients)
    z, score = _finite(z, score)
    if len(z) < _FEWEST_POINTS:
        return None
    scales, is_typical = hierarchy.tables.scales, typical_rows(z, score)
    skews = np.column_stack([fit_skew(z[is_typical, i], score[is_typical, i]) for i in scales])
    z[:, scales], score[:, scales] = unskew(skews, z[:, scales], score[:, scales])
    z, score = _finite(z, score)
    fitted = fit_linear(history._replace(positions=z, gradients=score), whitening)
    hierarchy = dataclasses.replace(hierarchy, skews=skews)
    return fitted and HierarchicalMap(hierarchy.centre, hierarchy, fitted)


def _finite(z: np.ndarray, score: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_finite = np.isfinite(z + score).all(axis=1)
    return z[is_finite], score[is_finite]
