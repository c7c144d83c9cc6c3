"""Write the regressions of all coordinates into the fixed arrays of a `LearnedMap`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmala_jax._maps.curved.layers import Innovations
from gmala_jax._maps.curved.map import NUM_RIDGES, Conditional, LearnedMap
from gmala_jax._maps.curved.ordering import Coordinate
from gmala_jax._maps.curved.regression import SCALE, SHIFT, TAILS, Term
from gmala_jax._maps.curved.terms import NUM_KNOTS, PLAIN_TERMS, SPLINE_TERMS


def assemble(centre: np.ndarray, fits: list[Coordinate], straight: np.ndarray) -> LearnedMap:
    """The map that is curved in the coordinates of `fits`, and linear in `straight @ x`."""
    rows = np.vstack([*(own.t_rows for own in fits), straight])
    basis, log_volume = np.linalg.inv(rows), -np.linalg.slogdet(rows)[1]
    conditionals = [_conditional(own, basis[:, : len(fits)]) for own in fits]
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *conditionals)
    tails = np.array([own.fit.parameters.get(TAILS, np.zeros(2)) for own in fits]).T
    fields: Any = centre, basis, rows, log_volume, stacked, tails
    return LearnedMap(*fields)


def decoupled(map: LearnedMap, tolerance: float) -> LearnedMap:
    """Drop a ridge's weights on curved coordinates, where they are a small share of its largest.

    The fit leaves such small weights everywhere, and each can add a layer to every evaluation.
    """
    conditionals = map.on_host.conditionals
    parts = Innovations.of(conditionals)
    sizes = np.abs(weights := np.hstack(list(parts.weights)))
    is_trace = (sizes < tolerance * sizes.max(axis=2, keepdims=True)) & parts.is_used().any(axis=1)
    weights = np.where(is_trace, 0, weights) @ np.linalg.inv(parts.basis)
    offsets = np.hstack(list(parts.offsets)) - weights @ parts.origin
    changed = jax.tree.map(np.copy, conditionals)
    changed.weights[:, 1:] = weights * np.tri(len(weights), k=-1)[:, None]
    changed.offsets[:, 1:] = offsets
    return dataclasses.replace(map, conditionals=changed)


def _conditional(own: Coordinate, basis: np.ndarray) -> Conditional:
    parameters, index = own.fit.parameters, len(own.r_rows)

    def gather(kinds: tuple[str, ...], size: int) -> np.ndarray:
        terms = [[Term(kind, ridge) for ridge in range(NUM_RIDGES)] for kind in kinds]
        return np.array([[parameters.get(term, np.zeros(size)) for term in row] for row in terms])

    affine = np.vstack([parameters[SHIFT], *gather(("ridge", "gate"), index + 1)])
    weights = affine[:, 1:] @ own.r_rows @ basis
    weights[:, index:] = 0  # Rounding must not spoil the triangular form.
    coefficients = gather(PLAIN_TERMS, 1)[..., 0]
    splines, bounds = gather(SPLINE_TERMS, NUM_KNOTS), _bounds(own.fit.log_scale)
    fields: Any = weights, affine[:, 0], coefficients, splines, parameters[SCALE][0], bounds
    return Conditional(*fields)


def _bounds(log_scales: np.ndarray) -> np.ndarray:
    """Trust a log-scale only a little beyond the range that it took on the data."""
    margin = min(0.5 + np.ptp(log_scales) / 2, 4.0)
    return np.array([log_scales.min() - margin, log_scales.max() + margin])
