"""Find a triangular order from its end: last comes the direction that the rest explain best."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gmala_jax._maps.curved.growth import grow, prune
from gmala_jax._maps.curved.guesses import curved_fits, fit_sketch, straight_fit
from gmala_jax._maps.curved.least_squares import refine
from gmala_jax._maps.curved.regression import TILT, Regression, Split
from gmala_jax._maps.curved.warm_start import Hint
from gmala_jax._maps.fisher import covariance, fisher_whitening, matrix_power

_GOOD_ENOUGH = 1e-3  # A loss at which about 98% of moves are accepted, so the search can stop.
_TRIAL_TERMS = 2  # What a direction gets to prove itself with: a shift and a scale.
_MOST_TERMS = 8  # What the chosen one may add. More seldom pay.

Candidate = tuple[Regression, np.ndarray]  # A fit, and the rows of its t and r.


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


def find_order(cloud: Cloud, hints: list[Hint], is_trusted: bool) -> list[Coordinate]:
    """Return a fit for each coordinate, in the map's order.

    Following `hints` keeps what earlier rounds found; a fresh search escapes their mistakes.
    It takes most of the time, and is left out if the hints are trusted.
    """
    if not hints:
        return _order(cloud, _search)
    followed = _order(cloud, lambda rest: _follow(rest, hints[len(rest.rows) - 1]))
    if is_trusted or _loss(followed) < _GOOD_ENOUGH:
        return followed
    return min(followed, _order(cloud, _search), key=_loss)


def _order(cloud: Cloud, choose: Callable[[Cloud], Candidate]) -> list[Coordinate]:
    fits = []
    while len(cloud.rows):
        fit, rows = choose(whiten(cloud))
        fit = prune(refine(grow(fit, _MOST_TERMS)))
        r_rows = rows[1:] - np.outer(fit.parameters[TILT], rows[0])
        fits.append(Coordinate(fit, rows[0], r_rows))
        cloud = Cloud(fit.inputs[:, 1:], fit.marginal_gradient(), r_rows)
    return fits[::-1]


def _loss(fits: list[Coordinate]) -> float:
    return sum(coordinate.fit.loss for coordinate in fits) / len(fits)


def _follow(cloud: Cloud, hint: Hint) -> Candidate:
    split, rows = _split(cloud, _unit(cloud.rows @ hint.direction))
    return prune(refine(fit_sketch(split, hint.sketch))), rows


def _search(cloud: Cloud) -> Candidate:
    trials = []
    for direction in _directions(cloud):
        split, rows = _split(cloud, direction)
        trials.append((_first_terms(split), rows))
        if trials[-1][0].loss < _GOOD_ENOUGH:
            break
    return min(trials, key=lambda trial: trial[0].loss)


def _first_terms(split: Split) -> Regression:
    straight = straight_fit(split)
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
