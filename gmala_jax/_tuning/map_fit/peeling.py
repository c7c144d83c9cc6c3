"""Find a triangular order by peeling off, each time, the direction best explained by the rest."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gmala_jax._tuning.map_fit.growth import grow, prune
from gmala_jax._tuning.map_fit.leaf import TILT, Leaf, Split
from gmala_jax._tuning.map_fit.least_squares import refine
from gmala_jax._tuning.map_fit.recall import Hint
from gmala_jax._tuning.map_fit.starts import curved_leaves, leaf_from, straight_leaf

_GOOD_ENOUGH = 1e-3
_TRIAL_TERMS = 2
_MOST_TERMS = 8

Trial = tuple[Leaf, np.ndarray]  # A leaf, and the frame of its t and r.


class Cloud(NamedTuple):
    """Centred points x seen in the coordinates `frame @ x`, with the gradients there."""

    points: np.ndarray
    gradients: np.ndarray
    frame: np.ndarray

    def transformed(self, matrix: np.ndarray) -> "Cloud":
        gradients = self.gradients @ np.linalg.inv(matrix)
        return Cloud(self.points @ matrix.T, gradients, matrix @ self.frame)

    def first(self, count: int) -> "Cloud":
        return Cloud(self.points[:, :count], self.gradients[:, :count], self.frame[:count])


class Peeled(NamedTuple):
    """A leaf, with its t and its r as linear functions of the centred position."""

    leaf: Leaf
    t_frame: np.ndarray
    r_frame: np.ndarray


def balance(cloud: Cloud) -> Cloud:
    """Give points and gradients the same covariance, with the least Gaussian direction first.

    For a Gaussian target this is exact whitening, wherever the points lie.
    """
    cloud = cloud.transformed(_power(_covariance(cloud.points), -1 / 2))
    cloud = cloud.transformed(_power(_covariance(cloud.gradients), 1 / 4))
    _, vectors = np.linalg.eigh(_covariance(cloud.points + cloud.gradients))
    return cloud.transformed(vectors.T[::-1])


def peel(cloud: Cloud, hints: list[Hint], is_trusted: bool) -> list[Peeled]:
    """Return a leaf for each coordinate, roots first.

    Following `hints` keeps what earlier rounds found; a fresh search escapes their mistakes.
    It takes most of the time, and is left out if the hints are trusted.
    """
    if not hints:
        return _peel(cloud, _search)
    followed = _peel(cloud, lambda rest: _follow(rest, hints[len(rest.frame) - 1]))
    if is_trusted or _loss(followed) < _GOOD_ENOUGH:
        return followed
    return min(followed, _peel(cloud, _search), key=_loss)


def _peel(cloud: Cloud, choose: Callable[[Cloud], Trial]) -> list[Peeled]:
    leaves = []
    while len(cloud.frame):
        leaf, frame = choose(balance(cloud))
        leaf = prune(refine(grow(leaf, _MOST_TERMS)))
        r_frame = frame[1:] - np.outer(leaf.parameters[TILT], frame[0])
        leaves.append(Peeled(leaf, frame[0], r_frame))
        cloud = Cloud(leaf.inputs[:, 1:], leaf.marginal_gradient(), r_frame)
    return leaves[::-1]


def _loss(leaves: list[Peeled]) -> float:
    return sum(peeled.leaf.loss for peeled in leaves) / len(leaves)


def _follow(cloud: Cloud, hint: Hint) -> Trial:
    split, frame = _split(cloud, _unit(cloud.frame @ hint.direction))
    return prune(refine(leaf_from(split, hint.sketch))), frame


def _search(cloud: Cloud) -> Trial:
    trials = []
    for direction in _directions(cloud):
        split, frame = _split(cloud, direction)
        trials.append((_first_terms(split), frame))
        if trials[-1][0].loss < _GOOD_ENOUGH:
            break
    return min(trials, key=lambda trial: trial[0].loss)


def _first_terms(split: Split) -> Leaf:
    straight = straight_leaf(split)
    if straight.loss < _GOOD_ENOUGH:
        return straight
    grown = grow(straight, _TRIAL_TERMS)
    if grown.loss < _GOOD_ENOUGH:
        return grown
    curved = refine(min(curved_leaves(straight), key=_leaf_loss, default=straight))
    return min(grown, grow(curved, _TRIAL_TERMS - 1), key=_leaf_loss)


def _leaf_loss(leaf: Leaf) -> float:
    return leaf.loss


def _directions(cloud: Cloud) -> Iterator[np.ndarray]:
    """Yield distinct unit vectors that may lie near a leaf.

    The leaf of a ridge is more Gaussian than its root, and that of a funnel less. So both extremes
    are tried, among all directions and among the user's own axes.
    """
    axes = _unit(cloud.frame.T)
    mismatch = ((cloud.points + cloud.gradients) @ axes.T).var(0)
    axes = axes[np.argsort(np.where(axes.any(1), mismatch, np.inf))[: axes.any(1).sum()]]
    principal = np.eye(len(cloud.frame))
    tried = []
    for direction in [axes[0], axes[-1], principal[-1], principal[0]]:
        if direction.any() and all(abs(direction @ other) < 0.98 for other in tried):
            tried.append(direction)
            yield direction


def _split(cloud: Cloud, direction: np.ndarray) -> tuple[Split, np.ndarray]:
    """Take t along `direction` and r across it, both standardised."""
    across = np.linalg.svd(direction[None])[2][1:]
    covariance = _covariance(cloud.points)
    along = direction / np.sqrt(direction @ covariance @ direction)
    across = _power(across @ covariance @ across.T, -1 / 2) @ across
    points, gradients, frame = cloud.transformed(np.vstack([along, across]))
    points, gradients = np.asfortranarray(points), np.asfortranarray(gradients)
    return Split(points[:, 0], points[:, 1:], gradients[:, 0], gradients[:, 1:]), frame


def _unit(vectors: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(norms > 0, norms, 1)


def _covariance(values: np.ndarray) -> np.ndarray:
    centred = values - values.mean(0)
    return centred.T @ centred / len(values)


def _power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-14 * values.max(initial=0))
    return vectors * values**exponent @ vectors.T
