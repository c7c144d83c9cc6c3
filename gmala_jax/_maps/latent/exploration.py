"""Find the peak of the hyperparameters' marginal, and walk down each of its sides.

This follows INLA (Rue, Martino and Chopin, 2009), and needs no chain that has mixed. A depth is
√(2 × the fall of the log marginal), which for a Gaussian is in standard deviations.
"""

from typing import NamedTuple

import numpy as np

from gmala_jax._maps.latent.laplace import Node
from gmala_jax._maps.latent.nodes import Nodes
from gmala_jax._maps.latent.probes import Task, together

_MOST_CLIMBS = 10
_MOST_GROWTH = 4.0  # Of a width, from one quadratic fit to the next.
_DEEPEST = 4.8  # The depth at which a walk ends.
_STRIDE = 0.8  # The depth that each of its steps should add.
_MOST_STRIDES = 12


class Copula(NamedTuple):
    """The law of the hyperparameters, as a Gaussian copula.

    Attributes:
        profiles: For each hyperparameter, two rows: signed depths, ascending, and its values there.
    """

    correlation: np.ndarray
    profiles: list[np.ndarray]

    def draw_depths(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return rng.multivariate_normal(np.zeros(len(self.profiles)), self.correlation, count)

    def draw_given(self, rng: np.random.Generator, axes: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Draw rows of depths, where row i is conditioned on depth `own[i]` along `axes[i]`."""
        depths = self.draw_depths(rng, len(own))
        return depths + (own - depths[range(len(own)), axes])[:, None] * self.correlation[axes]

    def at(self, depths: np.ndarray) -> np.ndarray:
        pairs = zip(depths.T, self.profiles, strict=True)
        return np.column_stack([np.interp(own, *profile) for own, profile in pairs])


def explore(nodes: Nodes) -> Copula | None:
    """Add nodes up to the peak and down its sides. Return their copula, or None if no peak."""
    if (root := climb(nodes)) is None:
        return None
    peak, spreads = nodes.peak, nodes.spreads
    # Row i is the mean move of all hyperparameters, as the i-th moves by one standard deviation.
    slopes = root @ root.T / spreads[:, None]
    walks = (_walk(nodes, peak, i, sign * slopes[i]) for i in range(len(root)) for sign in (-1, 1))
    sides = together(nodes.history, walks)
    profiles = [np.hstack([a[:, ::-1], b]) for a, b in zip(sides[::2], sides[1::2], strict=True)]
    return Copula(slopes / spreads, profiles)


def climb(nodes: Nodes) -> np.ndarray | None:
    """Newton's method on differences of heights. Return a root of the covariance at the peak."""
    root = np.diag(nodes.spreads)
    axes, (first, second) = np.eye(len(root)), np.triu_indices(len(root), 1)
    stencil = np.vstack([axes, axes[first] + axes[second]])
    for _ in range(_MOST_CLIMBS):
        centre, moves = nodes.peak, stencil @ root.T
        ahead, behind = (
            nodes.add(nodes.place(centre) + m) - centre.height for m in (moves, -moves)
        )
        if not np.isfinite(ahead + behind).all():
            root /= _MOST_GROWTH
            continue
        own, paired = np.split(-ahead - behind, [len(root)])
        curvature = np.diag(own)
        curvature[first, second] = (paired - own[first] - own[second]) / 2
        values, vectors = np.linalg.eigh(curvature, "U")
        factors = np.minimum(np.abs(values) ** -0.5, _MOST_GROWTH)
        root = root @ vectors * factors
        step = factors * ((ahead - behind)[: len(root)] @ vectors) / 2
        nodes.spreads = np.linalg.norm(root, axis=1)
        together(
            nodes.history, [_search_line(nodes, centre, root @ step, float(np.linalg.norm(step)))]
        )
        is_near = nodes.peak.height < centre.height + 1 + len(root) / 4
        if is_near and np.abs(np.log(factors)).max() < np.log(_MOST_GROWTH):
            return root
    return None


def _search_line(nodes: Nodes, start: Node, step: np.ndarray, length: float) -> Task[None]:
    """Begin with at most two standard deviations of the step, and double that while it helps."""
    best = start
    for share in 2 / max(length, 2) * 2.0 ** np.arange(8):
        node = yield from nodes.expand(nodes.place(start) + share * step, best)
        if node.height <= best.height:
            return
        best = node


def _walk(nodes: Nodes, peak: Node, index: int, slopes: np.ndarray) -> Task[np.ndarray]:
    """Go down one side of a hyperparameter, and return that half of its profile.

    The others move along their `slopes` on it, less so where holding them still gives a higher
    node, as it does in a neck.
    """
    last, stride, profile = peak, _STRIDE, [(0.0, nodes.place(peak)[index])]
    alone = slopes * (np.arange(len(slopes)) == index)
    for _ in range(_MOST_STRIDES):
        before = profile[-1][0]
        node = yield from nodes.expand(nodes.place(last) + stride * slopes, last)
        if np.sum(((slopes - alone) * stride / nodes.spreads) ** 2) > 1 / 4 and before > _STRIDE:
            other = yield from nodes.expand(nodes.place(last) + stride * alone, last)
            if other.height > node.height:
                node, slopes = other, (slopes + 3 * alone) / 4
        depth = max(np.sqrt(2 * max(peak.height - node.height, 0)), before + _STRIDE / 8)
        if depth > before + 3 * _STRIDE:
            stride /= 3
            continue
        last, stride = node, stride * np.clip(_STRIDE / (depth - before), 1 / 2, 2)
        profile.append((depth, nodes.place(node)[index]))
        if depth > _DEEPEST:
            break
    if len(profile) > 1 and profile[-1][0] < _DEEPEST:
        # Rounding can hide the mode in a deep neck, where the log marginal goes on straight.
        (r0, h0), (r1, h1) = profile[-2:]
        profile.append((_DEEPEST, h1 + (h1 - h0) * (_DEEPEST**2 - r1**2) / (r1**2 - r0**2)))
    return np.transpose(profile) * [[np.sign(slopes[index])], [1]]
