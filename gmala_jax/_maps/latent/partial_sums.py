"""Coordinates in which a sum of many effects is a difference of two.

A sum-to-zero constraint ties every effect to every other, and so does a random walk that is written
as the cumulative sum of its steps. In the effects' partial sums, both have a sparse Hessian.
"""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from gmala_jax._density.density import Point
from gmala_jax._density.types import Scalar, Vector
from gmala_jax._maps.latent.triangular import Indices
from gmala_jax._maps.map import History, Preimage, RowMap


class PartialSums(RowMap):
    """z is x, with each of a few blocks replaced by its cumulative sum. It keeps volumes.

    Attributes:
        indices: The coordinates of the blocks, one block after another.
        starts: For each of those, where its block starts among them.
    """

    indices: Indices
    starts: Indices

    @classmethod
    def of(cls, indices: np.ndarray, ends: np.ndarray) -> Self:
        """A new block starts after each coordinate that is among the `ends`."""
        is_start = np.roll(np.isin(indices, ends), 1)
        starts = np.maximum.accumulate(np.arange(len(indices)) * is_start)
        fields: list[Any] = [indices.astype(np.int32), starts.astype(np.int32)]
        return cls(*fields)

    def forward(self, x: Vector) -> Vector:
        return jnp.asarray(x).at[self.indices].set(self._sums(x[self.indices]))

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        x = jnp.asarray(z).at[self.indices[1:]].add(-z[self.indices[:-1]] * self._shares_block)
        return x, jnp.zeros((), z.dtype)

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        z, map = x.copy(), self.on_host
        z[:, map.indices] = map._sums(x[:, map.indices])
        return z

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        x, map = z.copy(), self.on_host
        x[:, map.indices[1:]] -= z[:, map.indices[:-1]] * map._shares_block
        return Preimage(x, np.zeros(len(z), z.dtype), self._score_rows)

    def seen_from(self, history: History) -> History:
        """The same points and the same density, in these coordinates."""

        def evaluate(z: Any) -> Point:
            _, logdensity, gradient = history.evaluate(self.inverse_rows(z).x)[:3]
            return Point(z, logdensity, self._score_rows(np.asarray(gradient)))

        z, _, score = self.transform_rows(history.positions, history.gradients)
        return history._replace(positions=z, gradients=score, evaluate=evaluate)

    @property
    def _shares_block(self) -> Any:
        """Whether each coordinate is in the same block as the next."""
        return self.starts[1:] == self.starts[:-1]

    def _sums(self, terms: Any) -> Any:
        totals = terms.cumsum(axis=-1)
        return totals - (totals - terms)[..., self.starts]

    def _score_rows(self, g: np.ndarray) -> Any:
        score, map = g.copy(), self.on_host
        score[:, map.indices[:-1]] -= g[:, map.indices[1:]] * map._shares_block
        return score
