"""Linear changes of coordinates."""

import abc
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gmala_jax._arguments import checks
from gmala_jax._density.types import Matrix, Scalar, Vector
from gmala_jax._maps.linalg import matvec
from gmala_jax._maps.map import FittedMap, Map, Mapped, Preimage, RowMap


class Affine(RowMap):
    """x = centre + A·z. Its `inverse` leaves out the log volume, which is constant."""

    @abc.abstractmethod
    def position_rows(self, z: np.ndarray) -> np.ndarray:
        """The x of each row."""

    @abc.abstractmethod
    def score_rows(self, g: np.ndarray) -> np.ndarray:
        """Each row of gradients in the map's coordinates: Aᵀg."""

    @property
    @abc.abstractmethod
    def log_determinant(self) -> float:
        """log|det A|."""

    @property
    def omitted_log_volume(self) -> float:
        return self.log_determinant

    @property
    @abc.abstractmethod
    def diagonal_precision(self) -> np.ndarray:
        """The diagonal of the precision matrix of x, when z is N(0, I)."""

    @property
    def precision(self) -> np.ndarray:
        """The precision matrix of x, when z is N(0, I)."""
        centre = self.on_host.centre
        root = np.linalg.inv(self.score_rows(np.eye(len(centre), dtype=centre.dtype)))
        return root.T @ root

    @property
    def diagonal_scale(self) -> np.ndarray:
        """What each coordinate's diagonal fit would be, if the map were right."""
        return self.on_host.scale

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        return Preimage(self.position_rows(z), np.zeros(len(z), z.dtype), self.score_rows)

    def transform_rows(self, x: np.ndarray, g: np.ndarray) -> Mapped:
        z = self.forward_rows(x)
        return Mapped(z, np.zeros(len(z), z.dtype), self.score_rows(g))


class DiagonalMap(Affine, FittedMap):
    """x = centre + scale·z."""

    centre: Vector
    scale: Vector
    description = "rescaled coordinates"

    def forward(self, x: Vector) -> Vector:
        return (x - self.centre) / self.scale

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.centre + self.scale * z, jnp.zeros((), z.dtype)

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        return self.on_host.forward(x)

    def position_rows(self, z: np.ndarray) -> np.ndarray:
        map = self.on_host
        return map.centre + map.scale * z

    def score_rows(self, g: np.ndarray) -> np.ndarray:
        return g * self.on_host.scale

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.on_host.scale).sum())

    @property
    def diagonal_precision(self) -> np.ndarray:
        return self.on_host.scale**-2


class DenseMap(Affine, FittedMap):
    """x = centre + basis·z."""

    centre: Vector
    basis: Matrix
    dual_basis: Matrix  # The inverse of `basis`.
    description = "whitened coordinates"

    def forward(self, x: Vector) -> Vector:
        return matvec(self.dual_basis, x - self.centre)

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        return self.centre + matvec(self.basis, z), jnp.zeros((), z.dtype)

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        map = self.on_host
        return (x - map.centre).dot(map.dual_basis.T)

    def position_rows(self, z: np.ndarray) -> np.ndarray:
        map = self.on_host
        return map.centre + z.dot(map.basis.T)

    def score_rows(self, g: np.ndarray) -> np.ndarray:
        return g.dot(self.on_host.basis)

    @property
    def log_determinant(self) -> float:
        return float(np.linalg.slogdet(self.on_host.basis)[1])

    @property
    def diagonal_precision(self) -> np.ndarray:
        return np.sum(self.on_host.dual_basis**2, axis=0)

    @property
    def precision(self) -> np.ndarray:
        return self.on_host.dual_basis.T @ self.on_host.dual_basis

    @property
    def diagonal_scale(self) -> np.ndarray:
        return (np.sum(self.on_host.basis**2, axis=1) / self.diagonal_precision) ** (1 / 4)


class LowRankMap(Affine, FittedMap):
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

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        map = self.on_host
        return map._stretch_rows((x - map.centre) / map.scale, 1 / map.stretches)

    def position_rows(self, z: np.ndarray) -> np.ndarray:
        map = self.on_host
        return map.centre + map.scale * map._stretch_rows(z, map.stretches)

    def score_rows(self, g: np.ndarray) -> np.ndarray:
        map = self.on_host
        return map._stretch_rows(g * map.scale, map.stretches)

    @property
    def num_array_calls(self) -> int:
        return 14

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.on_host.scale).sum() + np.log(self.on_host.stretches).sum())

    @property
    def diagonal_precision(self) -> np.ndarray:
        map = self.on_host
        return (1 + (map.stretches**-2 - 1) @ map.directions**2) / map.scale**2

    def _stretch(self, v: Vector, factors: Float[Array, " rank"]) -> Vector:
        return v + matvec(self.directions.T, (factors - 1) * matvec(self.directions, v))

    def _stretch_rows(self, v: np.ndarray, factors: np.ndarray) -> np.ndarray:
        return v + (v.dot(self.directions.T) * (factors - 1)).dot(self.directions)


# What a fit returns. The kind depends on the dimension alone.
LinearMap: TypeAlias = DenseMap | LowRankMap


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
