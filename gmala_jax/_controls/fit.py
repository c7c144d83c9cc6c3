"""Fitting control variates. Cross-validation chooses how many polynomials each value gets."""

import itertools
import math
from typing import NamedTuple, Self

import numpy as np

from gmala_jax._controls.basis import Group, affordable_groups, stein_terms
from gmala_jax._controls.regression import Regression, Sums
from gmala_jax._controls.training import Rows, Training, spread
from gmala_jax._controls.variates import ControlVariates
from gmala_jax._density.namespace import as_jax
from gmala_jax._statistics.autocorrelation import times_from_first_lag

# Two variances from the same draws differ by chance, so a gain counts only above this factor.
LEAST_GAIN = 1.2
_DRAWS_A_TERM = 3  # With fewer, the coefficients' own noise would undo the gain.
_MOST_DEGREE = 4  # With 6, intervals for Student's t(5) cover under 90%.
_MOST_TERMS = 1024  # Evaluating this many costs about as much as a small model's gradient.
_MOST_TERMS_IF_WIDE = 2048  # The limit if the linear terms and squares alone exceed `_MOST_TERMS`.
_MOST_DRAWS = 2**14  # In one fit.
_MOST_NUMBERS = 2**23  # In one array of a fit's draws or values.
_NUM_FOLDS = 4


class Fit(NamedTuple):
    """`variates` is None if none helps. `gains` are those predicted in asymptotic variance."""

    variates: ControlVariates | None
    gains: np.ndarray


class _Basis(NamedTuple):
    """`ControlVariates` without coefficients. `mean` is each value's mean over the draws."""

    groups: list[Group]
    coordinates: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    mean: np.ndarray

    @classmethod
    def for_draws(cls, draws: Rows) -> Self:
        count, dimension = draws.z.shape
        most = min(count // _DRAWS_A_TERM, max(_MOST_TERMS, 2 * dimension), _MOST_TERMS_IF_WIDE)
        mean = draws.values.mean(axis=0, dtype=float)
        coordinates = _most_relevant(draws.g, _finite(draws.values - mean), most)
        z, groups = draws.z[:, coordinates], affordable_groups(len(coordinates), _MOST_DEGREE, most)
        return cls(groups, coordinates, z.mean(axis=0), spread(z).astype(z.dtype), mean)

    @property
    def sizes(self) -> list[int]:
        """The number of terms in each candidate basis. Candidate k has the first k groups."""
        return [0, *itertools.accumulate(g.size(len(self.coordinates)) for g in self.groups)]

    def terms_and_values(self, rows: Rows, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, g = (a[chosen][:, self.coordinates].astype(float) for a in (rows.z, rows.g))
        z, g = (z - self.centre) / self.scale, g * self.scale
        terms = stein_terms(self.groups, as_jax(z.T.copy()), as_jax(g.T.copy()))
        return _finite(np.asarray(terms).T), _finite(rows.values[chosen] - self.mean)

    def with_coefficients(self, regression: Regression, counts: np.ndarray) -> ControlVariates:
        """The control variates in which value i uses the first `counts[i]` groups."""
        coefficients = np.zeros((len(counts), self.sizes[counts.max()]), self.scale.dtype)
        for count in np.unique(counts):
            size, is_chosen = self.sizes[count], counts == count
            coefficients[is_chosen, :size] = regression.coefficients(size)[:, is_chosen].T
        groups = tuple(self.groups[: counts.max()])
        return ControlVariates(groups, self.coordinates, self.centre, self.scale, coefficients)


def most_draws(dimension: int, num_values: int) -> int:
    """The largest number of draws that one fit uses."""
    return min(_MOST_DRAWS, _MOST_NUMBERS // max(dimension, num_values))


@np.errstate(all="ignore")
def fit_controls(training: Training) -> Fit:
    """Fit the coefficients to the stretched copies, and cross-validate on the draws."""
    draws, copies = training.draws.flat(), training.plausible()
    basis = _Basis.for_draws(draws)
    # Rows lie chain by chain, so a fold is nearly independent of the others.
    folds = np.array_split(np.arange(len(draws.z)), _NUM_FOLDS)
    copies = copies._replace(values=copies.values + _noise_floor(draws, copies, basis.coordinates))
    sums = [Sums.of(*basis.terms_and_values(copies, fold)) for fold in folds]

    variances = _held_out_variances(basis, training.draws, folds, sums)
    counts = np.argmax(variances <= LEAST_GAIN * variances.min(axis=0), axis=0)
    gains = np.where(counts, variances[0] / variances[counts, np.arange(len(counts))], 1)
    variates = basis.with_coefficients(Regression.of(sums), counts) if counts.any() else None
    return Fit(variates, gains)


def _noise_floor(draws: Rows, copies: Rows, coordinates: np.ndarray) -> np.ndarray:
    """A tiny multiple of one coordinate's gradient, to add to each value before the fit.

    The fitted variates then include it, so the controlled series keeps a little noise of mean 0.
    Otherwise all noise could cancel, as on a Gaussian, and leave a rounding error that no error bar
    measures.
    """
    size = 2 * math.sqrt(np.finfo(draws.z.dtype).eps) * draws.values.std(axis=0, dtype=float)
    axes = np.resize(coordinates, len(size))
    return size * copies.g[:, axes] / spread(draws.g)[axes]


def _held_out_variances(
    basis: _Basis, draws: Rows, folds: list[np.ndarray], sums: list[Sums]
) -> np.ndarray:
    """Rough asymptotic variances, shaped (candidate, value). Each fold uses the others' fit."""
    fits = [Regression.of(sums[:i] + sums[i + 1 :]) for i in range(len(folds))]
    tables = [basis.terms_and_values(draws.flat(), fold) for fold in folds]

    def variance(size: int) -> np.ndarray:
        pairs = zip(fits, tables, strict=True)
        series = [
            values - terms[:, :size] @ fit.coefficients(size) for fit, (terms, values) in pairs
        ]
        steps = np.concatenate(series).reshape(draws.values.shape).swapaxes(0, 1)
        return steps.var(axis=(0, 1)) * times_from_first_lag(steps)

    return np.nan_to_num([variance(size) for size in basis.sizes], nan=np.inf)


def _most_relevant(g: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """The `count` coordinates whose gradients are most correlated with some value, in order."""
    if count >= g.shape[1]:
        return np.arange(g.shape[1], dtype=np.int32)
    relevance = np.abs((values / spread(values)).T @ (g / spread(g))).max(axis=0)
    return np.sort(np.argsort(-relevance)[:count]).astype(np.int32)


def _finite(numbers: np.ndarray) -> np.ndarray:
    """Zero the numbers that are not finite or too large to square. That costs gain, not bias."""
    return np.where(np.abs(numbers) < 1e100, numbers, 0)
