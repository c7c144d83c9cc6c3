"""Linear changes of coordinates."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gmala_jax._arguments import checks
from gmala_jax._density.types import Matrix, Scalar, Vector
from gmala_jax._maps.linalg import matvec
from gmala_jax._maps.map import FittedMap, Map


class DiagonalMap(FittedMap):
    """x = centre + scale·z."""

    centre: Vector
    scale: Vector
    description = "rescaled coordinates"

    def forward(self, x: Vector) -> Vector:
        return (x - self.centre) / self.scale

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.centre + self.scale * z, jnp.zeros((), z.dtype)


class DenseMap(FittedMap):
    """x = centre + basis·z."""

    centre: Vector
    basis: Matrix
    dual_basis: Matrix  # The inverse of `basis`.
    description = "whitened coordinates"

    def forward(self, x: Vector) -> Vector:
        return matvec(self.dual_basis, x - self.centre)

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.centre + matvec(self.basis, z), jnp.zeros((), z.dtype)


class LowRankMap(FittedMap):
    """A diagonal map, after a stretch along a few orthonormal directions."""

    centre: Vector
    scale: Vector
    directions: Float[Array, "rank d"]
    stretches: Float[Array, " rank"]
    description = "coordinates whitened by a low-rank map"

    def forward(self, x: Vector) -> Vector:
        return self._stretch((x - self.centre) / self.scale, 1 / self.stretches)

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.centre + self.scale * self._stretch(z, self.stretches), jnp.zeros((), z.dtype)

    def _stretch(self, v: Vector, factors: Float[Array, " rank"]) -> Vector:
        return v + matvec(self.directions.T, (factors - 1) * matvec(self.directions, v))


def as_map(preconditioner: Any) -> Map | None:
    """Accept a `Map`, a vector of variances or a covariance matrix."""
    if preconditioner is None or isinstance(preconditioner, Map):
        return preconditioner
    covariance = checks.floats(preconditioner, "preconditioner")
    is_traced = checks.is_traced(covariance)
    xp: Any = jnp if is_traced else np
    if covariance.ndim not in (1, 2) or len(set(covariance.shape)) > 1:
        raise ValueError(
            f"`preconditioner` has shape {covariance.shape}. Pass d variances, a (d, d) "
            "covariance matrix or a Map."
        )
    if not (is_traced or _is_positive_definite(covariance)):
        raise ValueError(
            "`preconditioner` must hold positive, finite variances, or be a symmetric positive "
            "definite matrix. Pass the target's covariance, or an estimate of it."
        )
    centre = xp.zeros(len(covariance), covariance.dtype)
    if covariance.ndim == 1:
        return DiagonalMap(centre, xp.sqrt(covariance))
    basis = xp.linalg.cholesky(covariance)
    return DenseMap(centre, basis, xp.linalg.inv(basis))


def _is_positive_definite(covariance: np.ndarray) -> bool:
    variances = covariance if covariance.ndim == 1 else covariance.diagonal()
    if not (np.isfinite(covariance).all() and (variances > 0).all()):
        return False
    if covariance.ndim == 1:
        return True
    correlation = covariance / np.sqrt(np.outer(variances, variances))
    is_symmetric = np.allclose(correlation, correlation.T, atol=1e-4)
    return bool(is_symmetric and np.linalg.eigvalsh(correlation)[0] > 0)
