"""Hierarchical changes of coordinates: effects are standardised by their law given the scales."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gmala_jax._density.types import Matrix, Scalar, Vector
from gmala_jax._maps.derived import derived
from gmala_jax._maps.hierarchical.laws import CrossedTables, IndependentTables, safety
from gmala_jax._maps.linalg import inverse_cholesky, matvec
from gmala_jax._maps.linear.map import LinearMap
from gmala_jax._maps.map import FittedMap, Mapped, Preimage, RowMap
from gmala_jax._maps.sinh_arcsinh import NUM_STRETCH_CALLS, Tails

_BLOCK_NUMBERS = 2**20  # In the precision matrices of the rows that are factorised together.


class Conditioned(RowMap):
    """A triangular map: first the log scales h, each with a monotone transform, then the rest.

    Attributes:
        governors: Rows of the identity matrix, which pick the scales and then any locations.
        exponents: The powers of the scales are φ = exp(exponents·h), for standardised h.
        skews: For each scale, the shift, the width and the two tails of its transform.
    """

    centre: Vector
    unit: Vector
    governors: Float[Array, "governors d"]
    exponents: Float[Array, "powers scales"]
    skews: Float[Array, "4 scales"]
    _tables_kind: ClassVar[type[IndependentTables | CrossedTables]]

    @property
    def num_scales(self) -> int:
        return self.exponents.shape[1]

    @property
    def work(self) -> int:
        """Roughly how many arithmetic operations one `inverse` takes."""
        return sum(map(np.size, vars(self).values()))

    @property
    def neck_rate(self) -> float:
        """The most that a centred effect's log precision may change, as a scale moves by 1 sd."""
        return float(np.abs(self.exponents).max())

    @property
    def omitted_log_volume(self) -> float:
        return self.tables.log_determinant + float(np.log(self.on_host.skews[1]).sum())

    def forward(self, x: Vector) -> Vector:
        h, mu = self._governing((x - self.centre) / self.unit)
        t, _, _ = Tails.of(self.skews[2:]).unstretch((h - self.skews[0]) / self.skews[1])
        return self._with_scales(self._standardise(x, h, mu), t)

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        t, mu = self._governing(z)
        stretched, slopes, _ = Tails.of(self.skews[2:]).stretch(t)
        h = self.skews[0] + self.skews[1] * stretched
        x, log_volume = self._restore(self._with_scales(z, h), h, mu)
        return x, jnp.log(slopes).sum() + log_volume

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        return self._law_and_coordinates(x)[1]

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        return self._inverse_rows(z, self.tables.law)

    def transform_rows(self, x: np.ndarray, g: np.ndarray) -> Mapped:
        law, z = self._law_and_coordinates(x)
        _, log_volume, score = self._inverse_rows(z, lambda _: law)
        return Mapped(z, log_volume, score(g))

    @derived
    def tables(self) -> IndependentTables | CrossedTables:
        return self._tables_kind.of(self.on_host)

    @derived
    def _scale_transform(self) -> tuple[np.ndarray, np.ndarray, Tails]:
        skews = self.on_host.skews
        return skews[0], skews[1], Tails.of(skews[2:])

    def _law_and_coordinates(self, x: np.ndarray) -> tuple[Any, np.ndarray]:
        (shift, width, tails), scales = self._scale_transform, self.tables.scales
        y = (x - self.on_host.centre) / self.on_host.unit
        z = (law := self.tables.law(y)).standardise(x)
        z[:, scales], _, _ = tails.unstretch((y[:, scales] - shift) / width)
        return law, z

    def _inverse_rows(self, z: np.ndarray, law_at: Callable[[np.ndarray], Any]) -> Preimage:
        shift, width, tails = self._scale_transform
        u, log_slopes, through_tails = tails.stretch_columns(z, self.tables.scales, shift, width)
        x, log_volume, through_law = law_at(u).restore(u)
        return Preimage(x, log_slopes + log_volume, lambda g: through_tails(through_law(g)))

    @abc.abstractmethod
    def _standardise(self, x: Vector, h: Vector, mu: Vector) -> Vector:
        """Return u, which is about N(0, I) given the governors, and holds them as they are."""

    @abc.abstractmethod
    def _restore(self, u: Vector, h: Vector, mu: Vector) -> tuple[Vector, Scalar]:
        """Return x and log|det ∂x/∂u|."""

    def _governing(self, v: Vector) -> list[Vector]:
        return jnp.split(matvec(self.governors, v), [self.num_scales])

    def _with_scales(self, v: Vector, values: Vector) -> Vector:
        rows = self.governors[: self.num_scales]
        return v * (1 - rows.sum(axis=0)) + matvec(rows.T, values)


class IndependentHierarchy(Conditioned):
    """xᵢ = centreᵢ + unitᵢ·(ηᵢ/pᵢ + uᵢ/√pᵢ), for effects that are independent given the governors.

    The precision pᵢ is a positive sum of [1, φ], and ηᵢ is any sum of [1, φ, √φ] ⊗ [1, μ], for the
    locations μ. That is exact for Gaussian effects, whether they are centred or not, and costs
    O(d). The governors have p = 1 and η = 0.
    """

    precisions: Float[Array, "d 1+powers"]
    shifts: Float[Array, "d terms"]
    _tables_kind = IndependentTables

    @property
    def num_array_calls(self) -> int:
        return NUM_STRETCH_CALLS + 45

    def _standardise(self, x: Vector, h: Vector, mu: Vector) -> Vector:
        location, precision = self._conditional(h, mu)
        return ((x - self.centre) / self.unit - location) * jnp.sqrt(precision)

    def _restore(self, u: Vector, h: Vector, mu: Vector) -> tuple[Vector, Scalar]:
        location, precision = self._conditional(h, mu)
        x = self.centre + self.unit * (location + u / jnp.sqrt(precision))
        return x, -jnp.log(precision).sum() / 2

    def _conditional(self, h: Vector, mu: Vector) -> tuple[Vector, Vector]:
        roots, one = jnp.exp(matvec(self.exponents, h) / 2), jnp.ones(1, h.dtype)
        powers = jnp.concatenate([one, roots * roots])
        terms = jnp.outer(jnp.concatenate([powers, roots]), jnp.concatenate([one, mu])).ravel()
        precision = matvec(self.precisions, powers)
        return matvec(self.shifts, terms) / precision, precision


class CrossedHierarchy(Conditioned):
    """The same with a dense precision matrix P, for crossed or nested effects. It costs O(d³).

    θ = x·exp(growths·h) is the centred form. It is centre + unit·(axes·w), where
    w = P⁻¹η + L⁻ᵀu, P = LLᵀ, and P and η are sums of [1, φ]. The axes whiten θ at h = 0.
    """

    growths: Float[Array, "d scales"]
    axes: Matrix
    dual_axes: Matrix
    precisions: Float[Array, "1+powers d d"]
    shifts: Float[Array, "1+powers d"]
    _tables_kind = CrossedTables

    @property
    def num_array_calls(self) -> int:
        return NUM_STRETCH_CALLS + 75  # With two of LAPACK's for each of eight rows.

    @property
    def work(self) -> int:
        return super().work + factorisation_work(len(self.centre))

    @property
    def neck_rate(self) -> float:
        return float(np.abs(self.exponents * ~np.any(self.growths, axis=0)).max())

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        return np.concatenate([Conditioned.forward_rows(self, x[rows]) for rows in self._blocks(x)])

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        """Many rows are factorised again for their score, so that memory stays bounded."""
        if len(blocks := self._blocks(z)) == 1:
            return super().inverse_rows(z)

        def score(g: np.ndarray) -> np.ndarray:
            return np.concatenate([self.inverse_rows(z[rows]).score(g[rows]) for rows in blocks])

        x, log_volumes = zip(*(self.inverse_rows(z[rows])[:2] for rows in blocks), strict=True)
        return Preimage(np.concatenate(x), np.concatenate(log_volumes), score)

    def transform_rows(self, x: np.ndarray, g: np.ndarray) -> Mapped:
        parts = [Conditioned.transform_rows(self, x[rows], g[rows]) for rows in self._blocks(x)]
        return Mapped(*map(np.concatenate, zip(*parts, strict=True)))

    def _blocks(self, rows: np.ndarray) -> list[slice]:
        size = max(_BLOCK_NUMBERS // rows.shape[1] ** 2, 1)
        return [slice(start, start + size) for start in range(0, max(len(rows), 1), size)]

    def _standardise(self, x: Vector, h: Vector, mu: Vector) -> Vector:
        precision, shift = self._conditional(h)
        theta = x * jnp.exp(matvec(self.growths, h))
        w = matvec(self.dual_axes, (theta - self.centre) / self.unit)
        return matvec(inverse_cholesky(precision), matvec(precision, w) - shift)

    def _restore(self, u: Vector, h: Vector, mu: Vector) -> tuple[Vector, Scalar]:
        precision, shift = self._conditional(h)
        root, log_growths = inverse_cholesky(precision), matvec(self.growths, h)
        theta = self.centre + self.unit * matvec(self.axes, matvec(root.T, matvec(root, shift) + u))
        return theta * jnp.exp(-log_growths), jnp.sum(jnp.log(jnp.diag(root)) - log_growths)

    def _conditional(self, h: Vector) -> tuple[Matrix, Vector]:
        powers = jnp.exp(jnp.pad(matvec(self.exponents, h), (1, 0)))
        precision = matvec(self.precisions.reshape(len(powers), -1).T, powers)
        precision = precision.reshape(self.axes.shape) * safety(len(self.centre), h.dtype)
        return precision, matvec(self.shifts.T, powers)


def factorisation_work(size: int) -> int:
    """In a density's operations, which are much slower than those of a matrix product."""
    return size**3


class HierarchicalMap(FittedMap):
    """A hierarchy, and the whitening of what it leaves."""

    centre: Vector
    hierarchy: IndependentHierarchy | CrossedHierarchy
    whitening: LinearMap

    @property
    def work(self) -> int:
        return self.hierarchy.work + self.whitening.work

    def forward(self, x: Vector) -> Vector:
        return self.whitening.forward(self.hierarchy.forward(x))

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.hierarchy.inverse(self.whitening.inverse(z)[0])

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        return self.whitening.forward_rows(self.hierarchy.forward_rows(x))

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        x, log_volume, score = self.hierarchy.inverse_rows(self.whitening.position_rows(z))
        return Preimage(x, log_volume, lambda g: self.whitening.score_rows(score(g)))

    def transform_rows(self, x: np.ndarray, g: np.ndarray) -> Mapped:
        u, log_volume, score = self.hierarchy.transform_rows(x, g)
        return Mapped(self.whitening.forward_rows(u), log_volume, self.whitening.score_rows(score))

    @property
    def omitted_log_volume(self) -> float:
        return self.hierarchy.omitted_log_volume + self.whitening.omitted_log_volume

    @property
    def num_array_calls(self) -> int:
        return self.hierarchy.num_array_calls + self.whitening.num_array_calls

    @property
    def neck_rate(self) -> float:
        return self.hierarchy.neck_rate

    @property
    def governors(self) -> list[int]:
        return np.argmax(self.hierarchy.governors, axis=1).tolist()

    def describe(self, names: list[str]) -> str:
        governors = [names[i] for i in self.governors]
        count = self.hierarchy.num_scales
        kinds = {"scales": governors[:count], "other governors": governors[count:]}
        found = "; ".join(f"{kind}: {', '.join(each)}" for kind, each in kinds.items() if each)
        return f"the coordinates of a hierarchical map ({found})"
