"""The values of the hyperparameters at which the density has been expanded so far."""

from collections.abc import Iterable

import numpy as np

from gmala_jax._maps.latent.laplace import Laplace, Node
from gmala_jax._maps.latent.probes import Task, together
from gmala_jax._maps.map import History


class Nodes:
    """Every node at which Newton's method found a mode. A new one starts from the nearest.

    Attributes:
        spreads: The hyperparameters' estimated standard deviations, in which distance is measured.
    """

    def __init__(self, history: History, laplace: Laplace) -> None:
        self.history, self.laplace, self.found = history, laplace, list[Node]()
        self.spreads = history.positions[:, laplace.hyperparameters].std(axis=0)

    @property
    def peak(self) -> Node:
        return max(self.found, key=lambda node: node.height)

    def place(self, node: Node) -> np.ndarray:
        return node.x[self.laplace.hyperparameters]

    def expand(self, h: np.ndarray, near: Node) -> Task[Node]:
        node = yield from self.laplace.expand(h, near)
        if np.isfinite(node.height):
            self.found.append(node)
        return node

    def add(self, places: Iterable[np.ndarray]) -> np.ndarray:
        """Expand at each place, and return the heights."""
        nodes = together(self.history, (self.expand(h, self._nearest(h)) for h in places))
        return np.array([node.height for node in nodes])

    def _nearest(self, h: np.ndarray) -> Node:
        offsets = (np.array([self.place(node) for node in self.found]) - h) / self.spreads
        return self.found[np.argmin(np.sum(offsets**2, axis=1))]
