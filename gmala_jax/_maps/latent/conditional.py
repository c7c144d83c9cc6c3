"""Given a few hyperparameters, the other coordinates are standardised as a sparse Gaussian."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gmala_jax._density.types import Scalar, Vector
from gmala_jax._maps.derived import derived
from gmala_jax._maps.latent import triangular
from gmala_jax._maps.latent.basis import pull_back_terms, terms
from gmala_jax._maps.latent.triangular import Indices, Pattern
from gmala_jax._maps.linalg import matvec
from gmala_jax._maps.map import Mapped, Preimage, RowMap

_BLOCK_NUMBERS = 2**20  # In the weights of the rows that are mapped together.


class Conditional(RowMap):
    """A triangular map from (t, u) to (t, y) = (x − centre)[order]/unit.

    t is the hyperparameters, in units of two standard deviations. From last to first,

        wᵢ = Σⱼ weightᵢⱼ(t)·wⱼ + scaleᵢ(t)·uᵢ,   over j > i,

    where one more coordinate, fixed at 1, carries the intercepts. The last few w are dense, as
    means and intercepts are, and y adds to each other w its anchor: a fixed sum of those.

    That is x = m(h) + L(h)⁻ᵀu for a sparse Cholesky factor L. It is a bijection whatever the
    weights are, and its Jacobian is the product of the scales.

    Attributes:
        order: The hyperparameters, and then the latent coordinates.
        rows: With `columns`, the i and j of the weights, sorted by row.
        stages: The order in which compiled code uses the weights.
        bumps: The Gaussian bumps among the `terms` of t.
        mixing: The coefficients of a few functions of t, on those terms.
        logs: On those functions, the coefficients of each log scale and each weight's log factor.
        shapes: On those functions, the coefficients of each weight's shape.
        limits: A weight is limit + factor·shape.
        anchors: The coefficients of each effect's anchor, on the dense w and on 1.
    """

    centre: Vector
    unit: Vector
    order: Indices
    rows: Indices
    columns: Indices
    stages: Indices
    bumps: Float[Array, "powers bumps"]
    mixing: Float[Array, "terms functions"]
    logs: Float[Array, "functions scales+weights"]
    shapes: Float[Array, "functions weights"]
    limits: Float[Array, " weights"]
    anchors: Float[Array, "effects dense+1"]

    @property
    def num_hyperparameters(self) -> int:
        return len(self.bumps) // 2

    @property
    def num_scales(self) -> int:
        """One for each latent coordinate, and one for that which is fixed at 1."""
        return sum(self.anchors.shape)

    @property
    def omitted_log_volume(self) -> float:
        return float(np.log(self.on_host.unit).sum())

    def forward(self, x: Vector) -> Vector:
        t, y = jnp.split((x - self.centre)[self.order] / self.unit, [self.num_hyperparameters])
        (log_scales, weights), w = self._law(t), self._anchored(jnp.append(y, 1), -1)
        innovations = triangular.multiply(weights, self.rows, self.columns, w)
        return jnp.append(t, innovations[:-1] * jnp.exp(-log_scales))

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        t, u = jnp.split(z, [self.num_hyperparameters])
        log_scales, weights = self._law(t)
        innovations = jnp.append(u * jnp.exp(log_scales), 1)
        w = triangular.solve(weights, self.rows, self.columns, self.stages, innovations)
        moves = self.unit * jnp.append(t, self._anchored(w, 1)[:-1])
        return jnp.asarray(self.centre).at[self.order].add(moves), log_scales.sum()

    def _law(self, t: Vector) -> tuple[Vector, Vector]:
        functions = matvec(self.mixing.T, terms(self.bumps, t[None])[0])
        log_scales, log_factors = jnp.split(matvec(self.logs.T, functions), [self.num_scales])
        weights = self.limits + jnp.exp(log_factors) * matvec(self.shapes.T, functions)
        return log_scales[:-1], weights

    def _anchored(self, v: Vector, sign: int) -> Vector:
        effects, dense = jnp.split(v, [len(self.anchors)])
        return jnp.append(effects + sign * matvec(self.anchors, dense), dense)

    def standardised(self, h: np.ndarray) -> np.ndarray:
        """The t of each row of hyperparameters."""
        map, p = self.on_host, self.num_hyperparameters
        return (h - map.centre[map.order[:p]]) / map.unit[:p]

    def log_scales(self, t: np.ndarray) -> np.ndarray:
        map = self.on_host
        return terms(map.bumps, t) @ map.mixing @ map.logs[:, : self.num_scales]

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

    def transform_rows(self, x: np.ndarray, g: np.ndarray) -> Mapped:
        """A block at a time, so that no row has to be mapped again for its score."""
        parts = [RowMap.transform_rows(self, x[rows], g[rows]) for rows in self._blocks(x)]
        return Mapped(*map(np.concatenate, zip(*parts, strict=True)))

    def _blocks(self, rows: np.ndarray) -> list[slice]:
        size = max(_BLOCK_NUMBERS // self.logs.shape[1], 16)
        return [slice(start, start + size) for start in range(0, max(len(rows), 1), size)]

    @derived
    def _pattern(self: Any) -> Pattern:
        return Pattern(self.rows, self.columns, self.num_scales)

    def _forward_block(self: Any, x: np.ndarray) -> np.ndarray:
        p, n, first = self.num_hyperparameters, self.num_scales, len(self.anchors)
        z = (x - self.centre).take(self.order, 1) / self.unit
        functions, w = terms(self.bumps, z[:, :p]).dot(self.mixing), _with_one(z[:, p:])
        factors = np.exp(functions.dot(self.logs))
        matrix = self._pattern.matrix(self.limits + factors[:, n:] * functions.dot(self.shapes))
        w[:, :first] -= w[:, first:].dot(self.anchors.T)
        z[:, p:] = ((matrix @ w.ravel()).reshape(w.shape) / factors[:, :n])[:, :-1]
        return z

    def _inverse_block(self: Any, z: np.ndarray) -> Preimage:
        p, n, first = self.num_hyperparameters, self.num_scales, len(self.anchors)
        functions = (values := terms(self.bumps, z[:, :p])).dot(self.mixing)
        logs, shapes = functions.dot(self.logs), functions.dot(self.shapes)
        scales, factors = np.exp(logs[:, :n]), np.exp(logs[:, n:])
        solve = self._pattern.solver(self.limits + factors * shapes)
        w = solve(innovations := _with_one(z[:, p:]) * scales, False)
        effects, x = w[:, :first] + w[:, first:].dot(self.anchors.T), np.empty_like(z)
        x[:, self.order] = np.concatenate([z[:, :p], effects, w[:, first:-1]], 1) * self.unit

        def score(g: np.ndarray) -> np.ndarray:
            g = g.take(self.order, 1) * self.unit
            by_w = _with_one(g[:, p:])
            by_w[:, first:] += by_w[:, :first].dot(self.anchors)
            by_innovation = solve(by_w, True)
            by_shape = by_innovation.take(self.rows, 1) * w.take(self.columns, 1) * factors
            by_log = np.concatenate([by_innovation * innovations + 1, by_shape * shapes], 1)
            by_function = by_log.dot(self.logs.T) + by_shape.dot(self.shapes.T)
            g[:, :p] += pull_back_terms(self.bumps, values, by_function.dot(self.mixing.T))
            g[:, p:] = (by_innovation * scales)[:, :-1]
            return g

        return Preimage(x + self.centre, np.add.reduce(logs[:, :n], 1), score)


def _with_one(rows: np.ndarray) -> np.ndarray:
    return np.concatenate([rows, np.ones_like(rows[:, :1])], 1)
