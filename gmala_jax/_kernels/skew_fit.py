"""The skew of a given strength under which an observable's predicted variance is least.

The variance falls as J grows, so the search holds the size tr(JFJᵀF) fixed, with F = E[ggᵀ]. In
coordinates where F is the identity J becomes a skew matrix K, and that size is ‖K‖². So Adam moves
K on a sphere.
"""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._kernels.skew_variance import Moments, predicted_variance, whitening

if TYPE_CHECKING:
    from optax import OptState, Updates

DRAWS_A_COORDINATE = 2  # With fewer, the covariance is mostly noise.
_NUM_STEPS = 200
# The length of Adam's first steps, on a sphere of radius 1. They shrink to nothing along a cosine.
_FIRST_STEP = 0.5
_SQUARES_DECAY = 0.99  # Adam's β₂. Its usual 0.999 would remember the first gradients to the end.
# The start is this far from the plane rotations, whose symmetry can make them a saddle point.
_NUDGE = 0.1
# Values that differ by no more than this many roundings count as constant.
_ROUNDINGS = 8
# Normalised columns count as dependent if a unit combination has a root mean square below this.
_RANK_TOLERANCE = 1e-6


def best_skew(z: np.ndarray, g: np.ndarray, values: np.ndarray, strength: float) -> np.ndarray:
    """Return a (d, d) skew matrix, from rows of positions, gradients and the observable's values.

    It has the size of `PlaneRotations(d, strength)`, and is never predicted to be worse. It is
    those rotations if the rows cannot tell a better one: they are too few, not finite or in a
    subspace, or the observable is constant. Each output counts in units of its own variance.
    """
    count, dimension = z.shape
    planes = strength * _unit_planes(dimension)
    values = values.reshape(count, -1)
    # Up to two dimensions, the size leaves only the sign of J, which does not matter.
    if dimension <= 2 or strength == 0 or count < DRAWS_A_COORDINATE * dimension:
        return planes
    if not all(np.isfinite(rows).all() for rows in (z, g, values)):
        return planes
    values = values[:, varies(values)].astype(float)
    if not (values.size and varies(z).all() and spans(centred(z)) and spans(g)):
        return planes
    # Where scales differ by 10¹² or more, rounding can spoil the prediction. Then the planes stay.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        return _fit(centred(z), g.astype(float), _normalised(centred(values)), planes)
    return planes


def varies(rows: np.ndarray) -> np.ndarray:
    """Mark the columns that change by more than their rounding."""
    epsilon = np.finfo(rows.dtype if rows.dtype.kind == "f" else float).eps
    rows = rows.astype(float)
    return np.ptp(rows, axis=0) > _ROUNDINGS * epsilon * np.abs(rows).max(axis=0)


def spans(rows: np.ndarray) -> bool:
    """Whether the rows have full column rank, whatever the units of the columns."""
    if not rows.any(axis=0).all():
        return False
    rows = _normalised(rows.astype(float))
    return bool(np.linalg.eigvalsh(rows.T @ rows / len(rows))[0] > _RANK_TOLERANCE**2)


def centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=0, dtype=float)


def _fit(z: np.ndarray, g: np.ndarray, values: np.ndarray, planes: np.ndarray) -> np.ndarray:
    moments = Moments.of(z, g, values)
    white, unwhite = moments.whitening, np.linalg.inv(moments.whitening)
    reversible = white.T @ white
    # In whitened coordinates the skew is root·K·rootᵀ, and K is `size` times one of norm 1.
    root = whitening(g @ unwhite.T)
    to_k = np.linalg.solve(root, white.T)
    start = to_k @ planes @ to_k.T
    size = np.linalg.norm(start)

    def log_variance(unit: np.ndarray) -> tuple[float, np.ndarray]:
        drift = reversible + size * root @ unit @ root.T
        variance, gradient = predicted_variance(drift, moments)
        return np.log(variance), size * root.T @ gradient @ root / variance

    unit, least = _minimise_on_sphere(log_variance, start / size)
    if not least < log_variance(start / size)[0]:
        return planes
    from_k = unwhite.T @ root
    return _skew_part(size * from_k @ unit @ from_k.T)


def _minimise_on_sphere(
    objective: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray
) -> tuple[np.ndarray, float]:
    """Adam over skew matrices of norm 1. Return the best one that it met, and its value."""
    import optax  # Not at the top, so that only a fit pays for the import.

    noise = _unit_skew(np.random.default_rng(0).normal(size=start.shape))
    point = _unit_skew(start + _NUDGE * noise)
    best, least = start, np.inf
    # Adam only picks directions, and float32 gives the same ones whether or not x64 is on.
    zeros = np.zeros(start.shape, np.float32)
    state = optax.ScaleByAdamState(jax.device_put(np.int32(0)), zeros, zeros)
    adam = Compiled(_adam_direction)
    for step in range(_NUM_STEPS):
        value, gradient = objective(point)
        if value < least:
            best, least = point, value
        gradient = _skew_part(gradient)
        tangent = gradient - np.sum(gradient * point) * point
        direction, state = adam(tangent.astype(np.float32), state)
        # Adam moves each of the d² entries by about 1, and so the matrix by about d.
        rate = _FIRST_STEP / len(start) * (1 + np.cos(np.pi * step / _NUM_STEPS)) / 2
        point = _unit_skew(point - rate * np.asarray(direction, float))
    return best, least


def _adam_direction(gradient: jax.Array, state: "OptState") -> "tuple[Updates, OptState]":
    import optax

    with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer's power.
        return optax.scale_by_adam(b2=_SQUARES_DECAY).update(gradient, state)


def _unit_planes(dimension: int) -> np.ndarray:
    """`PlaneRotations(dimension)` as a matrix."""
    upper = np.diag(1.0 - np.arange(dimension - 1) % 2, k=1)
    return upper - upper.T


def _normalised(rows: np.ndarray) -> np.ndarray:
    rows = rows / np.abs(rows).max(axis=0)  # The squares could overflow.
    return rows / np.sqrt(np.mean(rows**2, axis=0))


def _skew_part(matrix: np.ndarray) -> np.ndarray:
    return (matrix - matrix.T) / 2


def _unit_skew(matrix: np.ndarray) -> np.ndarray:
    skew = _skew_part(matrix)
    return skew / np.linalg.norm(skew)
