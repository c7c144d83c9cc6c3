"""The law of the effects given the governors, on rows of NumPy arrays, with its chain rule.

A hierarchy's tables are prepared once. Its law at some rows then takes few NumPy calls.
"""

from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from gmala_jax._maps.map import Preimage

# Up to this size OpenBLAS keeps a full product on one thread, but not a triangular one.
_LARGEST_BATCHED = 64


class IndependentTables(NamedTuple):
    """An `IndependentHierarchy`, with exp(h·rates) = [1, φ, √φ]."""

    centre: np.ndarray
    unit: np.ndarray
    scales: np.ndarray
    locations: np.ndarray
    rates: np.ndarray
    precisions: np.ndarray  # With zeros for √φ.
    shifts: np.ndarray

    @classmethod
    def of(cls, hierarchy: Any) -> Self:
        exponents = hierarchy.exponents
        scales, locations = np.split(hierarchy.governors.argmax(axis=1), [hierarchy.num_scales])
        rates = np.vstack([0 * exponents[:1], exponents, exponents / 2]).T
        precisions = np.pad(hierarchy.precisions, ((0, 0), (0, len(exponents)))).T
        centre, unit, shifts = hierarchy.centre, hierarchy.unit, hierarchy.shifts
        return cls(centre, unit, scales, locations, rates, precisions, shifts)

    @property
    def log_determinant(self) -> float:
        """Of the fixed linear part of the map."""
        return float(np.log(self.unit).sum())

    def law(self, y: np.ndarray) -> "IndependentLaw":
        """Given rows that hold the standardised governors in their columns."""
        powers = np.exp(y.take(self.scales, 1).dot(self.rates))
        means = np.ones((len(y), 1 + len(self.locations)), powers.dtype)
        means[:, 1:] = y.take(self.locations, 1)
        terms = (powers[:, :, None] * means[:, None]).reshape(len(y), self.shifts.shape[1])
        precisions = powers.dot(self.precisions)
        locations = terms.dot(self.shifts.T) / precisions
        return IndependentLaw(self, powers, means, terms, precisions, locations)


class IndependentLaw(NamedTuple):
    """Each row's [1, φ, √φ], [1, μ] and their products, and the law that they give each effect."""

    tables: IndependentTables
    powers: np.ndarray
    means: np.ndarray
    terms: np.ndarray
    precisions: np.ndarray
    locations: np.ndarray

    def standardise(self, x: np.ndarray) -> np.ndarray:
        y = (x - self.tables.centre) / self.tables.unit
        return (y - self.locations) * np.sqrt(self.precisions)

    def restore(self, u: np.ndarray) -> Preimage:
        tables, powers, means, _, precisions, locations = self
        widths = np.reciprocal(np.sqrt(precisions))
        y = locations + widths * u

        def score(g: np.ndarray) -> np.ndarray:
            g = g * tables.unit
            by_term = (g / precisions).dot(tables.shifts)
            by_term = by_term.reshape(len(g), powers.shape[1], means.shape[1])
            by_precision = (g * (y + locations) + 1) / precisions  # Times −½.
            by_power = (
                np.vecdot(by_term, means[:, None]) - by_precision.dot(tables.precisions.T) / 2
            )
            by_u = g * widths
            by_u[:, tables.scales] += (by_power * powers).dot(tables.rates.T)
            if tables.locations.size:
                by_u[:, tables.locations] += (powers[:, None] @ by_term)[:, 0, 1:]
            return by_u

        return Preimage(tables.centre + tables.unit * y, np.add.reduce(np.log(widths), 1), score)


class CrossedTables(NamedTuple):
    """A `CrossedHierarchy`, with exp(h·rates) = [1, φ], and with the units in its axes."""

    centre: np.ndarray
    scales: np.ndarray
    rates: np.ndarray
    decays: np.ndarray  # x = θ·exp(h·decays).
    axes: np.ndarray
    dual_axes: np.ndarray
    precisions: np.ndarray  # One flattened matrix a row.
    shifts: np.ndarray
    lower_half: np.ndarray  # Ones below the diagonal, and halves on it.

    @classmethod
    def of(cls, hierarchy: Any) -> Self:
        unit, size, dtype = hierarchy.unit, len(hierarchy.unit), hierarchy.unit.dtype
        precisions = (hierarchy.precisions + hierarchy.precisions.mT) / 2 * safety(size, dtype)
        return cls(
            centre=hierarchy.centre,
            scales=hierarchy.governors[: hierarchy.num_scales].argmax(axis=1),
            rates=np.pad(hierarchy.exponents.T, ((0, 0), (1, 0))),
            decays=-hierarchy.growths.T,
            axes=hierarchy.axes.T * unit,
            dual_axes=(hierarchy.dual_axes / unit).T,
            precisions=precisions.reshape(len(precisions), -1),
            shifts=hierarchy.shifts,
            lower_half=np.tri(size, dtype=dtype) - np.eye(size, dtype=dtype) / 2,
        )

    @property
    def log_determinant(self) -> float:
        """Of the fixed linear part of the map."""
        return float(np.linalg.slogdet(self.axes)[1])

    def law(self, y: np.ndarray) -> "CrossedLaw":
        """Given rows that hold the standardised scales in their columns."""
        h = y.take(self.scales, 1)
        powers = np.exp(h.dot(self.rates))
        roots = powers.dot(self.precisions).reshape(len(y), *self.axes.shape)
        _to_inverse_cholesky(roots)
        return CrossedLaw(self, powers, h.dot(self.decays), roots)


class CrossedLaw(NamedTuple):
    """Each row's [1, φ], log(x/θ) and L⁻¹."""

    tables: CrossedTables
    powers: np.ndarray
    log_factors: np.ndarray
    roots: np.ndarray

    def standardise(self, x: np.ndarray) -> np.ndarray:
        tables, powers, log_factors, roots = self
        w = (x * np.exp(-log_factors) - tables.centre).dot(tables.dual_axes)
        pulls = w @ tables.precisions.reshape(-1, *tables.axes.shape) - tables.shifts[:, None]
        return (roots @ np.einsum("rk,kri->ri", powers, pulls)[:, :, None])[:, :, 0]

    def restore(self, u: np.ndarray) -> Preimage:
        tables, powers, log_factors, roots = self
        u, factors = u[:, :, None], np.exp(log_factors)
        mean = roots @ powers.dot(tables.shifts)[:, :, None]
        x = (tables.centre + (roots.mT @ (mean + u))[:, :, 0].dot(tables.axes)) * factors

        def score(g: np.ndarray) -> np.ndarray:
            by_u = (g * factors).dot(tables.axes.T)[:, None] @ roots.mT
            # Minus the derivative of g·x + log|det ∂x/∂u| by L⁻¹PL⁻ᵀ, and then by P.
            by_whitened = u * tables.lower_half
            by_whitened += mean
            by_whitened *= by_u
            np.einsum("rii->ri", by_whitened)[:] += 1 / 2
            by_precision = _sandwich(roots, by_whitened).reshape(len(g), tables.axes.size)
            by_power = (by_u @ roots)[:, 0].dot(tables.shifts.T)
            by_power -= by_precision.dot(tables.precisions.T)
            by_scale = (by_power * powers).dot(tables.rates.T) + (g * x + 1).dot(tables.decays.T)
            by_u[:, 0, tables.scales] += by_scale
            return by_u[:, 0]

        return Preimage(x, np.add.reduce(np.log(roots.diagonal(0, 1, 2)) + log_factors, 1), score)


def safety(size: int, dtype: Any) -> np.ndarray:
    """Raise a diagonal above rounding errors. A failed factorisation would pass for a hard edge."""
    return 1 + 2 * size * np.finfo(dtype).eps * np.eye(size, dtype=dtype)


def _sandwich(roots: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """RᵀMR for each lower triangular R. It may overwrite `matrices`."""
    if roots.shape[-1] <= _LARGEST_BATCHED:
        return roots.mT @ matrices @ roots
    (multiply,) = get_blas_funcs(("trmm",), dtype=matrices.dtype)
    matrices = np.ascontiguousarray(matrices)
    for root, matrix in zip(roots.mT, matrices.mT, strict=True):
        multiply(1, root, matrix, overwrite_b=True)
        multiply(1, root, matrix, side=1, trans_a=True, overwrite_b=True)
    return matrices


def _to_inverse_cholesky(matrices: np.ndarray) -> None:
    """Overwrite each LLᵀ with L⁻¹, or with NaN. NumPy's batched form would fail as a whole."""
    factorise, invert = get_lapack_funcs(("potrf", "trtri"), dtype=matrices.dtype)
    for matrix in matrices.mT:  # In Fortran's order, so that LAPACK works in place.
        if factorise(matrix, overwrite_a=True)[1] or invert(matrix, overwrite_c=True)[1]:
            matrix[:] = np.nan
