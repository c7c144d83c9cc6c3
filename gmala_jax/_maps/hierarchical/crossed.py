"""Fit a crossed hierarchy by Laplace expansions, at the scales' mean and with each scale moved."""

from typing import Any, NamedTuple

import numpy as np

from gmala_jax._maps.hierarchical.map import CrossedHierarchy
from gmala_jax._maps.hierarchical.probes import Probes, conditional_widths, largest, nearly_whole
from gmala_jax._maps.hierarchical.skews import no_skews
from gmala_jax._maps.map import History

_NUM_PROBES, _MOST_CANDIDATES, _MOST_SCALES = 32, 16, 8
_STEP = 0.05  # Of a difference, in standard deviations.
_LEAST_RESPONSE = 0.5  # Of tr(Σ∇²ℓ), to a standard deviation of a scale.
# What a non-centred effect is multiplied by: a standard deviation, or the root of a variance or of
# the inverse of a precision.
_GROWTHS = np.array([1, 0.5, -0.5])
# A non-centred effect is no larger than this, nor more standard deviations from 0 than that.
_LARGEST_EFFECT, _FARTHEST = 5, 30
_NOISE_MARGIN = 3
_LEAST_PRECISION = 1e-5  # Where the data say nothing, as a share of the usual one.


class Scale(NamedTuple):
    """A coordinate h, such that the precision of x·exp(growths·h) is linear in exp(exponent·h)."""

    coordinate: int
    exponent: float
    growths: np.ndarray


def find_scales(history: History) -> list[Scale]:
    """Look along the posterior's own directions, where a scale may rule what no diagonal shows."""
    probes, x = Probes.among(history, _NUM_PROBES), history.positions
    steps = _STEP * (history.rng.permutation(probes.x) - x.mean(axis=0))
    bends = probes.moved(steps).gradient + probes.moved(-steps).gradient - 2 * probes.gradient
    responses = np.abs(np.median(bends, axis=0)) * x.std(axis=0) / _STEP**2
    candidates = largest(responses, _MOST_CANDIDATES, _LEAST_RESPONSE / 2)
    return list(filter(None, (_as_scale(history, i, steps) for i in candidates)))[:_MOST_SCALES]


def scales_of(hierarchy: Any) -> list[Scale]:
    units = hierarchy.governors @ hierarchy.unit
    fields = hierarchy.governors.argmax(axis=1), np.diag(hierarchy.exponents) / units
    return list(map(Scale, *fields, (hierarchy.growths / units).T))


def expand(history: History, scales: list[Scale]) -> CrossedHierarchy:
    """A scale changes the prior alone, so the difference of two expansions has no noise."""
    x = history.positions
    indices, exponents, growths = map(np.array, zip(*scales, strict=True))
    governors, is_scale = np.eye(x.shape[1])[indices], np.isin(np.arange(x.shape[1]), indices)
    growths[:, is_scale] = 0  # The map reads the scales off x before it centres the rest.
    centre = _centred(x, governors, growths).mean(axis=0)
    unit = np.where(is_scale, x.std(axis=0), conditional_widths(history))
    hessians, slopes, steps = [], [], np.diag(_STEP * unit * ~is_scale)
    for change in [np.zeros(len(scales)), *np.diag(1 / exponents)]:  # Each power grows by e.
        pair = _around(history, centre + change @ governors, steps, change @ growths)
        ahead, behind = (gradients * unit * ~is_scale for gradients in pair)
        hessian = (behind - ahead) / (2 * _STEP)
        hessians.append((hessian + hessian.T) / 2 + np.diag(is_scale))
        slopes.append(np.mean(ahead + behind, axis=0) / 2)
    values, vectors = np.linalg.eigh(hessians[0])
    axes = vectors * np.abs(values) ** -0.5 @ vectors.T
    precisions, shifts = _separate(axes @ hessians @ axes, slopes @ axes, history.dtype)
    fields: dict[str, Any] = {
        "centre": centre,
        "unit": unit,
        "governors": governors,
        "exponents": np.diag(exponents * unit[indices]),
        "skews": no_skews(len(scales)),
        "growths": growths.T * unit[indices],
        "axes": axes,
        "dual_axes": np.linalg.inv(axes),
        "precisions": precisions,
        "shifts": shifts,
    }
    return CrossedHierarchy(**fields)


def _separate(hessians: Any, slopes: Any, dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Split the first expansion into what each scale adds, and the rest. No part is negative."""
    values, vectors = np.linalg.eigh((hessians[1:] - hessians[0]) / (np.e - 1))
    # A neck would magnify noise, whose size the negative eigenvalues show.
    is_kept = values > np.sqrt(np.finfo(dtype).eps) - _NOISE_MARGIN * values[:, :1].clip(max=0)
    priors = vectors * (values * is_kept)[:, None] @ vectors.mT
    projections = vectors * is_kept[:, None] @ vectors.mT
    pulls = np.einsum("kij,kj->ki", projections, slopes[1:] - slopes[0]) / (np.e - 1)
    values, vectors = np.linalg.eigh(np.eye(len(slopes[0])) - priors.sum(axis=0))
    rest = vectors * values.clip(_LEAST_PRECISION) @ vectors.T
    return np.array([rest, *priors]), np.array([slopes[0] - pulls.sum(axis=0), *pulls])


def _as_scale(history: History, index: int, steps: np.ndarray) -> Scale | None:
    """The curvature along each step must go as a + b·exp(c·h), with one c, as for a logarithm."""
    x = history.positions
    axis, spread = np.eye(x.shape[1])[index], x[:, index].std()
    growths, steps = _growths(history, axis), steps * (1 - axis)
    centre, curvatures = _centred(x, axis[None], growths[None]).mean(axis=0), []
    for change in -spread / 2, 0, spread / 2:
        ahead, behind = _around(history, centre + change * axis, steps, change * growths)
        curvatures.append(np.sum((behind - ahead) * steps, axis=1) / (2 * _STEP**2))
    lower, upper = np.diff(curvatures, axis=0)
    least, most = map(nearly_whole, np.quantile(np.log(upper / lower) / (spread / 2), [0.2, 0.8]))
    is_scale = least == most and abs(most) in (1, 2)
    is_felt = np.sign(most) * np.mean(lower + upper) > _LEAST_RESPONSE
    return Scale(index, most, growths) if is_scale and is_felt else None


def _growths(history: History, axis: np.ndarray) -> np.ndarray:
    """Where the effects are 0, a scale multiplies the gradients of the non-centred ones alone."""
    mean, spread = history.positions.mean(axis=0), history.positions.std(axis=0)
    is_near_zero = (np.abs(mean) < np.minimum(_LARGEST_EFFECT, _FARTHEST * spread)) & (axis == 0)
    x = np.where(is_near_zero, 0, mean)
    before, after = Probes.at(history, np.array([x, x + axis * spread])).gradient
    rates = np.log(after / before) / (axis @ spread)
    return np.isclose(rates[:, None], _GROWTHS, rtol=0.03) @ _GROWTHS * is_near_zero


def _centred(x: np.ndarray, governors: np.ndarray, growths: np.ndarray) -> np.ndarray:
    return x * np.exp((x - x.mean(axis=0)) @ governors.T @ growths)


def _around(
    history: History, theta: np.ndarray, steps: np.ndarray, log_growths: np.ndarray
) -> list[np.ndarray]:
    """The gradients of the centred form, at θ + steps and at θ − steps."""
    factors = np.exp(-log_growths)
    return [Probes.at(history, (theta + s) * factors).gradient * factors for s in (steps, -steps)]
