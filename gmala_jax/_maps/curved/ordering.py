"""Find a triangular order from its end: last comes the direction that the rest explain best."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gmala_jax._maps.curved.growth import grow, prune
from gmala_jax._maps.curved.guesses import curved_fits, fit_sketch, straight_fit
from gmala_jax._maps.curved.least_squares import EXACT, exact_if_possible, refine
from gmala_jax._maps.curved.regression import SCALE, SHIFT, TILT, Regression, Split
from gmala_jax._maps.curved.warm_start import Hint
from gmala_jax._maps.fisher import (
    covariance,
    divergence_after_shift,
    fisher_whitening,
    matrix_power,
)

_GOOD_ENOUGH = 1e-3  # A loss at which about 98% of moves are accepted, so the search can stop.
_TRIAL_TERMS = 2  # The terms with which each direction is tried: enough for a shift and a scale.
_MOST_TERMS = 8  # The terms that the chosen direction may add. More seldom pay.
# A search finds structure if some direction keeps less than this share of its straight loss.
# Bananas and funnels keep under 0.1%, skewed coordinates 1%, and logistic regressions 3% to 20%.
_STRUCTURE = 0.025
_MILD = 0.5  # A divergence along one direction that costs a chain less than curved terms would.
_PATIENCE = 2  # Searches in a row that may find no structure in a mild cloud.


class Candidate(NamedTuple):
    """A fit, the rows of its t and r, and whether the search that chose it found no structure."""

    fit: Regression
    rows: np.ndarray
    is_fruitless: bool = False


class TooManyTerms(Exception):
    """The target has no simple form, and a search for its many terms would take too long."""


class Cloud(NamedTuple):
    """Centred points x seen in the coordinates `rows @ x`, with the gradients there."""

    points: np.ndarray
    gradients: np.ndarray
    rows: np.ndarray

    def transformed(self, matrix: np.ndarray) -> "Cloud":
        gradients = self.gradients @ np.linalg.inv(matrix)
        return Cloud(self.points @ matrix.T, gradients, matrix @ self.rows)

    def first(self, count: int) -> "Cloud":
        return Cloud(self.points[:, :count], self.gradients[:, :count], self.rows[:count])


class Coordinate(NamedTuple):
    """A fit, with its t and its r as linear functions of the centred position."""

    fit: Regression
    t_rows: np.ndarray
    r_rows: np.ndarray


def whiten(cloud: Cloud) -> Cloud:
    """Whiten, with the least Gaussian direction first."""
    cloud = cloud.transformed(fisher_whitening(cloud.points, cloud.gradients))
    _, vectors = np.linalg.eigh(covariance(cloud.points + cloud.gradients))
    return cloud.transformed(vectors.T[::-1])


def find_order(
    cloud: Cloud, hints: list[Hint], is_trusted: bool, most_terms: float
) -> list[Coordinate]:
    """Return a fit for each coordinate, in the map's order.

    Following `hints` keeps what earlier rounds found; a fresh search escapes their mistakes.
    It takes most of the time, and is left out if the hints are trusted.
    """
    if not hints:
        return _order(cloud, _search, most_terms)
    followed = _order(cloud, lambda rest: _follow(rest, hints[len(rest.rows) - 1]), most_terms)
    if is_trusted or _loss(followed) < _GOOD_ENOUGH:
        return followed
    return min(followed, _order(cloud, _search, most_terms), key=_loss)


def _order(
    cloud: Cloud, choose: Callable[[Cloud], Candidate], most_terms: float
) -> list[Coordinate]:
    """Fit the coordinates from last to first, and return them in the map's order.

    If `_PATIENCE` searches in a row find no structure in a nearly Gaussian cloud, their
    coordinates and all the remaining ones are left linear.
    """
    fits, fruitless = list[Coordinate](), list[Cloud]()
    while len(cloud.rows):
        fit, rows, is_fruitless = choose(cloud := whiten(cloud))
        fruitless = [*fruitless, cloud] if is_fruitless and _is_mild(cloud) else []
        if len(fruitless) == _PATIENCE:
            return _straight(fruitless[0]) + fits[: len(fits) + 1 - _PATIENCE][::-1]
        if EXACT < fit.loss < _GOOD_ENOUGH:
            fit = exact_if_possible(fit)
        coordinate, cloud = _peel(prune(refine(grow(fit, _MOST_TERMS))), rows)
        fits.append(coordinate)
        if (
            sum(len(each.fit.parameters.keys() - {TILT, SHIFT, SCALE}) for each in fits)
            > most_terms
        ):
            raise TooManyTerms
    return fits[::-1]


def _straight(cloud: Cloud) -> list[Coordinate]:
    """Each axis of a whitened cloud as a Gaussian of its own."""
    fits = []
    for index, (t, gradient) in enumerate(zip(cloud.points.T, cloud.gradients.T, strict=True)):
        split = Split(t, cloud.points[:, :index], gradient, cloud.gradients[:, :index])
        shift = np.append(np.mean(t + gradient), np.zeros(index))
        fit = Regression(split, {TILT: np.zeros(index), SHIFT: shift, SCALE: np.zeros(1)})
        fits.append(Coordinate(fit, cloud.rows[index], cloud.rows[:index]))
    return fits


def _peel(fit: Regression, rows: np.ndarray) -> tuple[Coordinate, Cloud]:
    """The coordinate t, and the cloud of the others."""
    r_rows = rows[1:] - np.outer(fit.parameters[TILT], rows[0])
    rest = Cloud(fit.inputs[:, 1:], fit.marginal_gradient(), r_rows)
    return Coordinate(fit, rows[0], r_rows), rest


def _is_mild(cloud: Cloud) -> bool:
    """Whether a whitened cloud is nearly Gaussian even along its first axis, the least so."""
    return divergence_after_shift(cloud.points[:, :1], cloud.gradients[:, :1]) < _MILD


def _loss(fits: list[Coordinate]) -> float:
    return sum(coordinate.fit.loss for coordinate in fits) / len(fits)


def _follow(cloud: Cloud, hint: Hint) -> Candidate:
    split, rows = _split(cloud, _unit(cloud.rows @ hint.direction))
    return Candidate(prune(refine(fit_sketch(split, hint.sketch))), rows)


def _search(cloud: Cloud) -> Candidate:
    trials, is_fruitless = list[Candidate](), True
    for direction in _directions(cloud):
        split, rows = _split(cloud, direction)
        fit = _first_terms(straight := straight_fit(split))
        if fit.loss < _GOOD_ENOUGH:
            return Candidate(fit, rows)
        trials.append(Candidate(fit, rows))
        is_fruitless &= fit.loss > _STRUCTURE * straight.loss
    return min(trials, key=lambda trial: trial.fit.loss)._replace(is_fruitless=is_fruitless)


def _first_terms(straight: Regression) -> Regression:
    if straight.loss < _GOOD_ENOUGH:
        return straight
    grown = grow(straight, _TRIAL_TERMS)
    if grown.loss < _GOOD_ENOUGH:
        return grown
    curved = refine(min(curved_fits(straight), key=_own_loss, default=straight))
    return min(grown, grow(curved, _TRIAL_TERMS - 1), key=_own_loss)


def _own_loss(fit: Regression) -> float:
    return fit.loss


def _directions(cloud: Cloud) -> Iterator[np.ndarray]:
    """Yield distinct unit vectors that may depend on the rest.

    Across a ridge the target is more Gaussian than along it, and across a funnel less. So both
    extremes are tried, among all directions and among the user's own axes.
    """
    axes = _unit(cloud.rows.T)
    mismatch = ((cloud.points + cloud.gradients) @ axes.T).var(0)
    axes = axes[np.argsort(np.where(axes.any(1), mismatch, np.inf))[: axes.any(1).sum()]]
    principal = np.eye(len(cloud.rows))
    tried = []
    for direction in [axes[0], axes[-1], principal[-1], principal[0]]:
        if direction.any() and all(abs(direction @ other) < 0.98 for other in tried):
            tried.append(direction)
            yield direction


def _split(cloud: Cloud, direction: np.ndarray) -> tuple[Split, np.ndarray]:
    """Take t along `direction` and r across it, both standardised."""
    across = np.linalg.svd(direction[None])[2][1:]
    spread = covariance(cloud.points)
    along = direction / np.sqrt(direction @ spread @ direction)
    across = matrix_power(across @ spread @ across.T, -1 / 2) @ across
    points, gradients, rows = cloud.transformed(np.vstack([along, across]))
    points, gradients = np.asfortranarray(points), np.asfortranarray(gradients)
    return Split(points[:, 0], points[:, 1:], gradients[:, 0], gradients[:, 1:]), rows


def _unit(vectors: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(norms > 0, norms, 1)
