"""Given a few hyperparameters h, the other coordinates are standardised as a sparse Gaussian."""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gmala_jax._density.types import Scalar, Vector
from gmala_jax._maps.derived import derived
from gmala_jax._maps.latent import basis, triangular
from gmala_jax._maps.latent.basis import Basis
from gmala_jax._maps.latent.triangular import Indices, Stacked
from gmala_jax._maps.linalg import matvec
from gmala_jax._maps.map import Preimage, RowMap

_BLOCK_NUMBERS = 2**20  # In the weights of the rows that are mapped together.


class Conditional(RowMap):
    """A triangular map from (t, u) to (t, y), in which y = (x − centre)[order]/unit.

    t is the hyperparameters, in units of two standard deviations. From the last coordinate to the first,

        yᵢ = Σⱼ weightᵢⱼ(t)·yⱼ + scaleᵢ(t)·uᵢ,   over j > i,

    where one more coordinate, fixed at 1, carries the intercepts. That is x = m(h) + L(h)⁻ᵀu for a
    sparse Cholesky factor L. It is a bijection whatever the weights, with a Jacobian of Π scaleᵢ.

    Attributes:
        order: The hyperparameters, and then the latent coordinates.
        rows: With `columns`, the i and j of the weights, sorted by row.
        logs: The sums of the basis that give the log of each scale, and of each weight's factor.
        shapes: A weight is its limit, plus its factor times this sum of the basis.
    """

    centre: Vector
    unit: Vector
    order: Indices
    rows: Indices
    columns: Indices
    stages: Indices
    basis: Basis
    logs: Float[Array, "functions scales+weights"]
    shapes: Float[Array, "functions weights"]
    limits: Float[Array, " weights"]
    anchors: Float[Array, "effects dense+1"]

    @property
    def num_hyperparameters(self) -> int:
        return len(self.basis.bumps) // 2

    @property
    def num_scales(self) -> int:
        return len(self.order) - self.num_hyperparameters + 1

    @property
    def omitted_log_volume(self) -> float:
        return float(np.log(self.on_host.unit).sum())

    def standardised(self, h: np.ndarray) -> np.ndarray:
        """The t of each row of hyperparameters."""
        map, p = self.on_host, self.num_hyperparameters
        return (h - map.centre[map.order[:p]]) / map.unit[:p]

    def forward(self, x: Vector) -> Vector:
        t, y = jnp.split((x - self.centre)[self.order] / self.unit, [self.num_hyperparameters])
        log_scales, weights = self._law(t)
        innovations = triangular.multiply(weights, self.rows, self.columns, self._anchored(jnp.append(y, 1), -1))
        return jnp.append(t, innovations[:-1] * jnp.exp(-log_scales))

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        t, u = jnp.split(z, [self.num_hyperparameters])
        log_scales, weights = self._law(t)
        innovations = jnp.append(u * jnp.exp(log_scales), 1)
        y = self._anchored(triangular.solve(weights, self.rows, self.columns, self.stages, innovations), 1)
        moves = self.unit * jnp.append(t, y[:-1])
        return jnp.asarray(self.centre).at[self.order].add(moves), log_scales.sum()

    def _anchored(self, v: Vector, sign: int) -> Vector:
        effects, dense = jnp.split(v, [len(self.anchors)])
        return jnp.append(effects + sign * matvec(self.anchors, dense), dense)

    def _law(self, t: Vector) -> tuple[Vector, Vector]:
        functions = self.basis(t[None])[0]
        log_scales, log_factors = jnp.split(matvec(self.logs.T, functions), [self.num_scales])
        return log_scales[:-1], self.limits + jnp.exp(log_factors) * matvec(self.shapes.T, functions)

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([self.on_host._forward_block(x[rows]) for rows in self._blocks(x)])

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        """Many rows are mapped again for their score, so that memory stays bounded."""
        map, blocks = self.on_host, self._blocks(z)
        if len(blocks) == 1:
            return map._inverse_block(z)

        def score(g: np.ndarray) -> np.ndarray:
            return np.concatenate([map._inverse_block(z[rows]).score(g[rows]) for rows in blocks])

        x, log_volumes = zip(*(map._inverse_block(z[rows])[:2] for rows in blocks), strict=True)
        return Preimage(np.concatenate(x), np.concatenate(log_volumes), score)

    def _blocks(self, rows: np.ndarray) -> list[slice]:
        size = max(_BLOCK_NUMBERS // self.logs.shape[1], 8)
        return [slice(start, start + size) for start in range(0, len(rows), size)]

    @derived
    def _stacked(self) -> Callable[[int], Stacked]:
        pattern = self.rows, self.columns, self.num_scales
        return functools.lru_cache(4)(functools.partial(Stacked.of, *pattern))

    def _forward_block(self: Any, x: np.ndarray) -> np.ndarray:
        z, p, n = (x - self.centre).take(self.order, 1) / self.unit, self.num_hyperparameters, self.num_scales
        functions = self.basis(z[:, :p])
        factors = np.exp(functions.dot(self.logs))
        matrix = self._stacked(len(x)).matrix(self.limits + factors[:, n:] * functions.dot(self.shapes))
        w, first = _with_one(z[:, p:]), len(self.anchors)
        w[:, :first] -= w[:, first:].dot(self.anchors.T)
        innovations = (matrix @ w.ravel()).reshape(len(x), n)
        z[:, p:] = (innovations / factors[:, :n])[:, :-1]
        return z

    def _inverse_block(self: Any, z: np.ndarray) -> Preimage:
        p, n = self.num_hyperparameters, self.num_scales
        terms = basis.terms(self.basis.bumps, z[:, :p])
        functions = terms.dot(self.basis.mixing)
        logs, shapes = functions.dot(self.logs), functions.dot(self.shapes)
        factors = np.exp(logs)
        matrix = self._stacked(len(z)).matrix(self.limits + factors[:, n:] * shapes)
        innovations = _with_one(z[:, p:]) * factors[:, :n]
        w, first = triangular.solve_rows(matrix, innovations), len(self.anchors)
        effects = w[:, :first] + w[:, first:].dot(self.anchors.T)
        x = np.empty_like(z)
        x[:, self.order] = np.concatenate([z[:, :p], effects, w[:, first:-1]], 1) * self.unit

        def score(g: np.ndarray) -> np.ndarray:
            g = g.take(self.order, 1) * self.unit
            by_w = _with_one(g[:, p:])
            by_w[:, first:] += by_w[:, :first].dot(self.anchors)
            by_innovation = triangular.solve_rows(matrix, by_w, transposes=True)
            by_shape = by_innovation.take(self.rows, 1) * w.take(self.columns, 1) * factors[:, n:]
            by_log = np.concatenate([by_innovation * innovations + 1, by_shape * shapes], 1)
            by_function = by_log.dot(self.logs.T) + by_shape.dot(self.shapes.T)
            g[:, :p] += self.basis.pull_back(z[:, :p], terms, by_function)
            g[:, p:] = (by_innovation * factors[:, :n])[:, :-1]
            return g

        return Preimage(x + self.centre, np.add.reduce(logs[:, :n], 1), score)


def _with_one(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows, np.ones_like(rows[:, :1])], 1)


