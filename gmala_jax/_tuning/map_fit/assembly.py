"""Write fitted leaves into the fixed arrays of a `LearnedMap`."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gmala_jax._parts.learned_map import NUM_RIDGES, Conditional, LearnedMap
from gmala_jax._parts.learned_map_curves import NUM_KNOTS
from gmala_jax._tuning.map_fit.leaf import PLAIN_TERMS, SCALE, SHIFT, SPLINE_TERMS, TAILS, Term
from gmala_jax._tuning.map_fit.peeling import Peeled


def assemble(centre: np.ndarray, leaves: list[Peeled], straight: np.ndarray) -> LearnedMap:
    """The map that bends `leaves`, roots first, and is linear in the coordinates `straight @ x`."""
    frame = np.vstack([*(peeled.t_frame for peeled in leaves), straight])
    linear = affine_map(centre, frame)
    basis = np.asarray(linear.basis)[:, : len(leaves)]
    conditionals = [_conditional(peeled, basis) for peeled in leaves]
    stacked = jax.tree.map(lambda *rows: np.stack(rows), *conditionals)
    tails = np.array([peeled.leaf.parameters.get(TAILS, np.zeros(2)) for peeled in leaves]).T
    return replace(linear, conditionals=stacked, tails=tails)


def affine_map(centre: np.ndarray, frame: np.ndarray) -> LearnedMap:
    """The map z = frame·(x − centre)."""
    linear = {"centre": centre, "basis": np.linalg.inv(frame), "dual_basis": frame}
    identity = LearnedMap.identity(len(centre), np.float32)
    return replace(identity, **linear, log_volume=-np.linalg.slogdet(frame)[1])


def _conditional(peeled: Peeled, basis: np.ndarray) -> Conditional:
    parameters, index = peeled.leaf.parameters, len(peeled.r_frame)

    def gather(kinds: tuple[str, ...], size: int) -> np.ndarray:
        terms = [[Term(kind, ridge) for ridge in range(NUM_RIDGES)] for kind in kinds]
        return np.array([[parameters.get(term, np.zeros(size)) for term in row] for row in terms])

    affine = np.vstack([parameters[SHIFT], *gather(("ridge", "gate"), index + 1)])
    weights = affine[:, 1:] @ peeled.r_frame @ basis
    weights[:, index:] = 0  # Rounding must not spoil the triangular form.
    coefficients = gather(PLAIN_TERMS, 1)[..., 0]
    splines, bounds = gather(SPLINE_TERMS, NUM_KNOTS), _bounds(peeled.leaf.log_scale)
    fields: Any = weights, affine[:, 0], coefficients, splines, parameters[SCALE][0], bounds
    return Conditional(*fields)


def _bounds(log_scales: np.ndarray) -> np.ndarray:
    """Trust a log-scale only a little beyond the range that it took on the data."""
    margin = min(0.5 + np.ptp(log_scales) / 2, 4.0)
    return np.array([log_scales.min() - margin, log_scales.max() + margin])
