"""The maps that earlier releases fitted to hierarchies, which checkpoints and pickles still hold.

Nothing fits them now: see `latent/`.
"""

import abc

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gmala_jax._density.types import Matrix, Scalar, Vector
from gmala_jax._maps.linalg import inverse_cholesky, matvec
from gmala_jax._maps.linear.map import LinearMap
from gmala_jax._maps.map import FittedMap, Map, Preimage
from gmala_jax._maps.sinh_arcsinh import Tails


class Conditioned(Map):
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

    @property
    def num_scales(self) -> int:
        return self.exponents.shape[1]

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
        # The diagonal is raised above rounding, or a failed factorisation would pass for an edge.
        margin = (
            2 * len(self.axes) * jnp.finfo(h.dtype).eps * jnp.eye(len(self.axes), dtype=h.dtype)
        )
        precision = precision.reshape(self.axes.shape) * (1 + margin)
        return precision, matvec(self.shifts.T, powers)


class HierarchicalMap(FittedMap):
    """A hierarchy, and the whitening of what it leaves. Its rows go through compiled code."""

    centre: Vector
    hierarchy: IndependentHierarchy | CrossedHierarchy
    whitening: LinearMap
    description = "the coordinates of a hierarchical map"

    def forward(self, x: Vector) -> Vector:
        return self.whitening.forward(self.hierarchy.forward(x))

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.hierarchy.inverse(self.whitening.inverse(z)[0])

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        return np.array(_forward_rows(self, x))

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        x, log_volume, _ = map(np.array, _pull_back_rows(self, z, z))
        return Preimage(x, log_volume, lambda g: np.array(_pull_back_rows(self, z, g)[2]))

    @property
    def omitted_log_volume(self) -> float:
        hierarchy = self.hierarchy
        axes = hierarchy.axes if isinstance(hierarchy, CrossedHierarchy) else np.eye(1)
        widths = np.log(np.append(hierarchy.unit, hierarchy.skews[1])).sum()
        return float(widths + np.linalg.slogdet(axes)[1]) + self.whitening.log_determinant

    @property
    def num_array_calls(self) -> int:
        return 200

    @property
    def governors(self) -> list[int]:
        return np.argmax(self.hierarchy.governors, axis=1).tolist()


@jax.jit
def _forward_rows(map: Map, x: Matrix) -> Matrix:
    return jax.vmap(map.forward)(x)


@jax.jit
def _pull_back_rows(map: Map, z: Matrix, g: Matrix) -> tuple[Matrix, Vector, Matrix]:
    (x, log_volume), transpose = jax.vjp(jax.vmap(map.inverse), z)
    return x, log_volume, *transpose((g.astype(x.dtype), jnp.ones_like(log_volume)))
