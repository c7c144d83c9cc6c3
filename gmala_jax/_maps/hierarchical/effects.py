"""Fit each effect's precision and location, by weighted least squares on the powers of scales."""

import dataclasses
from typing import Any

import numpy as np

from gmala_jax._maps.hierarchical.laws import IndependentLaw
from gmala_jax._maps.hierarchical.map import IndependentHierarchy
from gmala_jax._maps.hierarchical.probes import Probes
from gmala_jax._maps.map import History

_NUM_PROBES, _MOST_ROWS = 64, 1024
_STEP = 0.1  # Of a difference, in standard deviations.
_REACHES = 2, 6, 18  # How far each wave of probes moves a scale, in its standard deviations.
_FARTHEST = 100  # In standard deviations. A density such as an ODE's might not return from further.
_DEEPEST = 15.0  # A probe that falls further in log density has left the target.
# A power stays in a precision if it makes up this share of it as a rule, or that share somewhere.
_USUAL_SHARE, _LARGEST_SHARE = 0.03, 0.6
_NUM_REWEIGHTINGS = 4
_RIDGE = 1e-6


def fit_effects(history: History, hierarchy: Any) -> IndependentHierarchy:
    """Fit at the chains' points, then at probes that each fit carries further along the scales.

    A location that is a little off in the bulk is many widths off deep in a neck, so chains alone
    would get there only after many rounds.
    """
    rows = history.rng.permutation(len(history.positions))[:_MOST_ROWS]
    home = Probes.among(history, _NUM_PROBES)
    x = np.vstack([history.positions[rows], home.x])
    g = np.vstack([history.gradients[rows], home.gradient])
    curvatures = _curvatures(home, hierarchy)
    hierarchy = _regress(hierarchy, x, g, curvatures)
    for reach in _REACHES:
        probes, is_kept = _along_scales(home, hierarchy, reach)
        x, g = np.vstack([x, probes.x[is_kept]]), np.vstack([g, probes.gradient[is_kept]])
        curvatures = np.vstack([curvatures, _curvatures(probes, hierarchy)[is_kept]])
        hierarchy = _regress(hierarchy, x, g, curvatures)
    return hierarchy


def _law(hierarchy: Any, x: np.ndarray) -> IndependentLaw:
    return hierarchy.tables.law((x - hierarchy.centre) / hierarchy.unit)


def _curvatures(probes: Probes, hierarchy: Any) -> np.ndarray:
    """The governors stay still, since their rows of the Hessian are dense."""
    widths = hierarchy.unit / np.sqrt(_law(hierarchy, probes.x).precisions)
    steps = probes.random_steps(_STEP * widths * ~hierarchy.governors.any(axis=0))
    return probes.curvatures(steps) * hierarchy.unit**2


def _along_scales(home: Probes, hierarchy: Any, reach: float) -> tuple[Probes, np.ndarray]:
    """Move one scale of each probe, and carry its effects along. Mark those on the target."""
    rng, count, scales = home.history.rng, len(home.x), hierarchy.governors[: hierarchy.num_scales]
    moves = scales[np.arange(count) % len(scales)] * rng.uniform(-reach, reach, (count, 1))
    moves *= (spreads := home.history.positions.std(axis=0))
    here, there = (_law(hierarchy, x) for x in (home.x, home.x + moves))
    growth = np.sqrt(here.precisions / there.precisions)
    x = there.restore(here.standardise(home.x + moves)).x
    is_near = (np.abs(x - home.x) <= _FARTHEST * spreads).all(axis=1)
    probes = Probes.at(home.history, np.where(is_near[:, None], x, home.x))
    rise = probes.logdensity + np.log(growth).sum(axis=1) - home.logdensity
    return probes, is_near & (rise > -_DEEPEST) & np.isfinite(rise + probes.gradient.sum(axis=1))


def _regress(
    hierarchy: Any, x: np.ndarray, g: np.ndarray, curvatures: np.ndarray
) -> IndependentHierarchy:
    """`curvatures` are those of the last rows, which begin with the probes that were not moved."""
    law, y = _law(hierarchy, x), (x - hierarchy.centre) / hierarchy.unit
    powers, terms = law.powers[:, : 1 + len(hierarchy.exponents)], law.terms
    weights = _fit_precisions(powers[-len(curvatures) :], curvatures)
    is_plain = hierarchy.governors.any(axis=0) | ~weights.any(axis=1)
    weights[is_plain] = np.eye(weights.shape[1])[0]
    is_used = np.hstack([weights > 0, weights[:, 1:] > 0]) & ~is_plain[:, None]
    is_used = is_used.repeat(terms.shape[1] // is_used.shape[1], axis=1)
    # y + g/p is a Newton step, which lands on the location with hardly any noise.
    precisions = powers @ weights.T
    shifts = _least_squares(terms, precisions * y + g * hierarchy.unit, 1 / precisions, is_used)
    return dataclasses.replace(hierarchy, precisions=weights, shifts=shifts)


def _fit_precisions(powers: np.ndarray, curvatures: np.ndarray) -> np.ndarray:
    """Positive weights for the powers, with the least relative errors."""
    is_known, curvatures = np.isfinite(curvatures), np.nan_to_num(curvatures, posinf=0, neginf=0)
    expected = np.abs(curvatures) + np.median(np.abs(curvatures), axis=0)
    is_used = np.ones((curvatures.shape[1], powers.shape[1]), bool)
    weights = np.zeros(is_used.shape)
    for count in range(_NUM_REWEIGHTINGS + powers.shape[1]):
        inverse = np.where(is_known & (expected > 0), 1 / expected, 0)
        weights = _least_squares(powers, curvatures, inverse**2, is_used)
        expected = powers @ weights.clip(0).T
        merits = weights * np.column_stack([_merit(power[:, None] * inverse) for power in powers.T])
        is_idle = is_used & ~(merits > 1) & (count > 0)
        if count + 1 >= _NUM_REWEIGHTINGS and not is_idle.any():
            break
        # One at a time, since two that cancel may both look idle.
        worst = np.where(is_idle, merits, np.inf).argmin(axis=1)
        is_used &= ~(is_idle & np.eye(len(powers.T), dtype=bool)[worst])
    return weights.clip(0)


def _merit(shares: np.ndarray) -> np.ndarray:
    usual = shares[:_NUM_PROBES].mean(axis=0)  # The first rows are the chains' own.
    return np.maximum(usual / _USUAL_SHARE, shares.max(axis=0) / _LARGEST_SHARE)


def _least_squares(
    inputs: np.ndarray, targets: np.ndarray, weights: np.ndarray, is_used: np.ndarray
) -> np.ndarray:
    """One weighted regression for each column of `targets`, on the inputs that its row marks."""
    coefficients = np.zeros(is_used.shape)
    _, firsts, kinds = np.unique(
        np.packbits(is_used, axis=1), return_index=True, return_inverse=True, axis=0
    )
    for kind, pattern in enumerate(is_used[firsts]):
        columns, used, size = kinds.ravel() == kind, inputs[:, pattern], pattern.sum()
        products = (used[:, :, None] * used[:, None, :]).reshape(len(used), size * size)
        gram = (weights[:, columns].T @ products).reshape(columns.sum(), size, size)
        ridge = np.eye(size) * (_RIDGE * gram + np.finfo(float).tiny)
        moments = ((weights[:, columns] * targets[:, columns]).T @ used)[..., None]
        first = np.linalg.solve(gram + ridge, moments)
        # Shrinking towards the first solution squares the ridge's bias, which a neck would magnify.
        second = np.linalg.solve(gram + ridge, moments + ridge @ first)
        coefficients[np.ix_(columns, pattern)] = second[..., 0]
    return coefficients
