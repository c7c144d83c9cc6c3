"""Least squares for the coefficients, and cross-validation for the size of each value's basis."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import linalg

from gmala_jax._controls.basis import affordable_groups, stein_terms
from gmala_jax._controls.training import Rows, Training
from gmala_jax._controls.variates import ControlVariates
from gmala_jax._density.namespace import as_jax
from gmala_jax._statistics.autocorrelation import times_from_first_lag

DRAWS_A_TERM = 3  # With fewer, the coefficients' own noise would undo the gain.
_MOST_DEGREE = 4  # With 6, intervals for Student's t(5) cover under 90%.
_MOST_TERMS = 1024  # They cost a step about as much as a small model's gradient does.
_MOST_COORDINATES = 2048
_MOST_DRAWS, _MOST_NUMBERS = 2**14, 2**23  # In one fit, and in one of its arrays.
_NUM_FOLDS = 4
_RIDGE = 1e-10  # Terms can be collinear, as they are for Student's t.
_WORTHWHILE = 1.2  # A larger basis must lower the variance by this factor.


class Fit(NamedTuple):
    """`variates` is None if none helps. `gains` are those predicted in asymptotic variance."""

    variates: ControlVariates | None
    gains: np.ndarray


def most_draws(dimension: int, num_values: int) -> int:
    """The most that one fit takes."""
    return min(_MOST_DRAWS, _MOST_NUMBERS // max(dimension, num_values))


@np.errstate(all="ignore")
def fit_controls(training: Training) -> Fit:
    """Fit to the stretched copies, and judge by the draws."""
    draws, stretched = training.draws.flat(), training.stretched.flat()
    count, dimension = draws.z.shape
    # Linear terms and squares are allowed beyond the usual limit.
    room = min(count // DRAWS_A_TERM, max(_MOST_TERMS, 2 * dimension), _MOST_COORDINATES)
    mean = draws.values.mean(axis=0)
    coordinates = _most_relevant(draws.g, _finite(draws.values - mean), room)
    centre, scale = draws.z[:, coordinates].mean(axis=0), _spread(draws.z[:, coordinates])
    groups = affordable_groups(len(coordinates), _MOST_DEGREE, room)

    def table(rows: Rows, fold: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, g, values = (a[fold] for a in rows)
        z, g = (z[:, coordinates] - centre) / scale, g[:, coordinates] * scale
        terms = stein_terms(groups, as_jax(z.T.copy()), as_jax(g.T.copy()))
        return _finite(np.asarray(terms).T), _finite(values - mean)

    # Rows lie chain by chain, so a fold is nearly independent of the others.
    folds, weights = np.array_split(np.arange(count), _NUM_FOLDS), training.weights.ravel()
    # On a Gaussian all noise could cancel, and leave a rounding error that no error bar measures.
    # So a trace of the noise is kept.
    dtype = training.draws.z.dtype
    share = 1 - 2 * math.sqrt(np.finfo(dtype).eps)
    tables = (table(stretched, fold) for fold in folds)
    sums = [_sums(h, share * f, weights[fold]) for (h, f), fold in zip(tables, folds, strict=True)]
    tests = [
        (_Regression.of(sums[:i] + sums[i + 1 :]), *table(draws, fold))
        for i, fold in enumerate(folds)
    ]

    def held_out_variance(size: int) -> np.ndarray:
        series = [values - terms[:, :size] @ fit.coefficients(size) for fit, terms, values in tests]
        steps = np.concatenate(series).reshape(training.draws.values.shape).swapaxes(0, 1)
        return steps.var(axis=(0, 1)) * times_from_first_lag(steps)

    # The candidates are nested. The first has no term, and each later one has one more group.
    sizes = [0, *itertools.accumulate(group.size(len(coordinates)) for group in groups)]
    variances = np.nan_to_num([held_out_variance(size) for size in sizes], nan=np.inf)
    choices = np.argmax(variances <= _WORTHWHILE * variances.min(axis=0), axis=0)
    gains = np.where(choices, variances[0] / variances[choices, np.arange(len(choices))], 1)
    if not choices.any():
        return Fit(None, gains)

    fit, coefficients = _Regression.of(sums), np.zeros((len(choices), sizes[choices.max()]))
    for choice in np.unique(choices):
        size, is_chosen = sizes[choice], choices == choice
        coefficients[is_chosen, :size] = fit.coefficients(size)[:, is_chosen].T
    numbers = (a.astype(dtype) for a in (centre, scale, coefficients))
    return Fit(ControlVariates(tuple(groups[: choices.max()]), coordinates, *numbers), gains)


class _Sums(NamedTuple):
    """Weighted sums over rows, of terms h and values f."""

    hh: np.ndarray
    hf: np.ndarray
    h: np.ndarray
    f: np.ndarray
    weight: float


def _sums(terms: np.ndarray, values: np.ndarray, weights: np.ndarray) -> _Sums:
    roots = np.sqrt(weights)
    h, f = terms * roots[:, None], values * roots[:, None]
    return _Sums(h.T @ h, h.T @ f, roots @ h, roots @ f, weights.sum())


class _Regression(NamedTuple):
    """L and L⁻¹b for the normal equations LLᵀc = b. They serve any number of the first terms."""

    root: np.ndarray
    right: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, parts: list[_Sums]) -> "_Regression":
        hh, hf, h, f, weight = (sum(each[1:], each[0]) for each in zip(*parts, strict=True))
        scale = np.sqrt(np.where(hh.diagonal() > 0, hh.diagonal(), 1))
        gram = (hh - np.outer(h, h / weight)) / np.outer(scale, scale) + _RIDGE * np.eye(len(h))
        root = linalg.cholesky(gram, lower=True)
        right = (hf - np.outer(h, f / weight)) / scale[:, None]
        return cls(root, linalg.solve_triangular(root, right, lower=True), scale)

    def coefficients(self, size: int) -> np.ndarray:
        """Shaped (term, value)."""
        root, right = self.root[:size, :size], self.right[:size]
        return linalg.solve_triangular(root, right, lower=True, trans="T") / self.scale[:size, None]


def _most_relevant(g: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The `count` coordinates whose gradients are most correlated with some value, in order."""
    if count >= g.shape[1]:
        return np.arange(g.shape[1], dtype=np.int32)
    relevance = np.abs((values / _spread(values)).T @ (g / _spread(g))).max(axis=0)
    return np.sort(np.argsort(-relevance)[:count]).astype(np.int32)


def _spread(rows: np.ndarray) -> np.ndarray:
    """Each column's standard deviation, or 1 for a constant."""
    deviation = rows.std(axis=0)
    return np.where(deviation > 0, deviation, 1)


def _finite(numbers: np.ndarray) -> np.ndarray:
    """With 0 for what is not finite or could not be squared. That costs gain, and adds no bias."""
    return np.where(np.abs(numbers) < 1e100, numbers, 0)
