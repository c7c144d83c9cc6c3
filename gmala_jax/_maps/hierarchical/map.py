"""Hierarchical changes of coordinates: effects are standardised by their law given the scales."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gmala_jax._density.types import Matrix, Scalar, Vector
from gmala_jax._maps.linalg import inverse_cholesky, matvec
from gmala_jax._maps.linear.map import LinearMap
from gmala_jax._maps.map import FittedMap, Map
from gmala_jax._maps.sinh_arcsinh import stretch, unstretch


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

    @property
    def work(self) -> int:
        """Roughly how many arithmetic operations one `inverse` takes."""
        return sum(map(np.size, vars(self).values()))

    @property
    def neck_rate(self) -> float:
        """The most that a centred effect's log precision may change, as a scale moves by 1 sd."""
        return float(np.abs(self.exponents).max())

    def forward(self, x: Vector) -> Vector:
        h, mu = self._governing((x - self.centre) / self.unit)
        t, _, _ = unstretch((h - self.skews[0]) / self.skews[1], self.skews[2:])
        return self._with_scales(self._standardise(x, h, mu), t)

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        t, mu = self._governing(z)
        stretched, log_slopes = stretch(t, self.skews[2:])
        h = self.skews[0] + self.skews[1] * stretched
        x, log_volume = self._restore(self._with_scales(z, h), h, mu)
        return x, log_slopes.sum() + log_volume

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
        powers, terms = basis(matvec(self.exponents, h), mu)
        precision = matvec(self.precisions, powers)
        return matvec(self.shifts, terms) / precision, precision


def basis(log_powers: Any, mu: Any) -> tuple[Any, Any]:
    """Return [1, φ] and [1, φ, √φ] ⊗ [1, μ] along the last axis, of NumPy or JAX arrays."""
    xp = log_powers.__array_namespace__()
    roots = xp.exp(log_powers / 2)
    one = xp.ones_like(roots[..., :1])
    powers = xp.concat([one, roots * roots], axis=-1)
    left, right = xp.concat([powers, roots], axis=-1), xp.concat([one, mu], axis=-1)
    return powers, (left[..., :, None] * right[..., None, :]).reshape(*one.shape[:-1], -1)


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

    @property
    def work(self) -> int:
        return super().work + factorisation_work(len(self.centre))

    @property
    def neck_rate(self) -> float:
        return float(np.abs(self.exponents * ~np.any(self.growths, axis=0)).max())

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


def safety(size: int, dtype: Any) -> np.ndarray:
    """Raise a diagonal above rounding errors. A failed factorisation would pass for a hard edge."""
    return 1 + 2 * size * np.finfo(dtype).eps * np.eye(size, dtype=dtype)


def factorisation_work(size: int) -> int:
    """In a density's operations, which are much slower than those of a matrix product."""
    return size**3 // 8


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

    def forward_rows(self, x: Any) -> Any:
        raise NotImplementedError

    def inverse_rows(self, z: Any) -> Any:
        raise NotImplementedError

    @property
    def governors(self) -> list[int]:
        return np.argmax(self.hierarchy.governors, axis=1).tolist()

    def describe(self, names: list[str]) -> str:
        governors = [names[i] for i in self.governors]
        count = self.hierarchy.num_scales
        kinds = {"scales": governors[:count], "other governors": governors[count:]}
        found = "; ".join(f"{kind}: {', '.join(each)}" for kind, each in kinds.items() if each)
        return f"the coordinates of a hierarchical map ({found})"
