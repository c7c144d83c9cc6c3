"""A hierarchy on rows of NumPy arrays, so that a fit compiles nothing."""

from typing import Any, NamedTuple, Self

import numpy as np

from gmala_jax._maps.hierarchical.map import IndependentHierarchy, basis, safety
from gmala_jax._maps.hierarchical.skews import unskew


class Conditionals(NamedTuple):
    """Rows of standardised positions y, with the law that a hierarchy gives each coordinate."""

    y: np.ndarray
    powers: np.ndarray
    terms: np.ndarray
    precisions: np.ndarray
    locations: np.ndarray

    @classmethod
    def of(cls, hierarchy: Any, x: np.ndarray) -> Self:
        y = (x - hierarchy.centre) / hierarchy.unit
        h, mu = np.split(y @ hierarchy.governors.T, [hierarchy.num_scales], axis=1)
        powers, terms = basis(h @ hierarchy.exponents.T, mu)
        precisions = powers @ hierarchy.precisions.T
        return cls(y, powers, terms, precisions, terms @ hierarchy.shifts.T / precisions)


def to_hierarchy(hierarchy: Any, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows of positions and gradients in the hierarchy's coordinates, where they are finite."""
    z, score = (_independent if isinstance(hierarchy, IndependentHierarchy) else _crossed)(
        hierarchy, x, g
    )
    scales = hierarchy.governors[: hierarchy.num_scales].argmax(axis=1)
    z[:, scales], score[:, scales] = unskew(hierarchy.skews, z[:, scales], score[:, scales])
    is_finite = np.isfinite(z + score).all(axis=1)
    return z[is_finite], score[is_finite]


def _independent(hierarchy: Any, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    at, g = Conditionals.of(hierarchy, x), g * hierarchy.unit
    z, score = (at.y - at.locations) * np.sqrt(at.precisions), g / np.sqrt(at.precisions)
    return z, score + _pull_on_governors(hierarchy, at, g) @ hierarchy.governors


def _pull_on_governors(hierarchy: Any, at: Conditionals, g: np.ndarray) -> np.ndarray:
    """The derivative of g·y − ½ Σ log p by the governors, as they carry the effects along."""
    rates = np.vstack([0 * hierarchy.exponents[:1], hierarchy.exponents, hierarchy.exponents / 2])
    shape = len(g), len(rates), -1
    by_term, terms = (
        ((g / at.precisions) @ hierarchy.shifts).reshape(shape),
        at.terms.reshape(shape),
    )
    by_power = (-(g * (at.y + at.locations) + 1) / (2 * at.precisions)) @ hierarchy.precisions
    by_scale = (by_term * terms).sum(axis=2) @ rates
    by_scale += (by_power * at.powers)[:, 1:] @ hierarchy.exponents
    return np.hstack([by_scale, (by_term[:, :, 1:] * terms[:, :, :1]).sum(axis=1)])


def _crossed(hierarchy: Any, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rows = [_crossed_row(hierarchy, *row) for row in zip(x, g, strict=True)]
    z, score = np.swapaxes(rows, 0, 1)
    return z, score


def _crossed_row(hierarchy: Any, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    h = hierarchy.governors @ ((x - hierarchy.centre) / hierarchy.unit)
    powers, factors = np.exp(np.append(0, hierarchy.exponents @ h)), np.exp(hierarchy.growths @ h)
    try:
        precision = np.tensordot(powers, hierarchy.precisions, 1)
        lower = np.linalg.cholesky(precision * safety(len(x), x.dtype))
        root = np.linalg.inv(lower)
    except np.linalg.LinAlgError:
        return np.nan * x, np.nan * g
    shift = root @ (powers @ hierarchy.shifts)
    u = (hierarchy.dual_axes @ ((x * factors - hierarchy.centre) / hierarchy.unit)) @ lower - shift
    score = root @ (g / factors * hierarchy.unit @ hierarchy.axes)
    # The derivatives of g·x + log|det ∂x/∂u| by P, through its factor, and then by each power.
    lower_half = np.tri(len(u)) - np.eye(len(u)) / 2
    by_whitened = np.outer(shift, score) + lower_half * (np.outer(u, score) + np.eye(len(u)))
    by_power = hierarchy.shifts @ (score @ root)
    by_power -= np.tensordot(hierarchy.precisions, root.T @ by_whitened @ root, 2)
    by_scale = (by_power * powers)[1:] @ hierarchy.exponents - (g * x + 1) @ hierarchy.growths
    return u, score + by_scale @ hierarchy.governors
