"""What drives the circulation: a skew-symmetric operator J, or a general field γ."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from gmala_jax._parts import checks
from gmala_jax._parts.linalg import identity_minus, matvec, solve
from gmala_jax._parts.tracing import as_pytree
from gmala_jax._parts.types import Matrix, PyTree, Scalar, Vector


class Skew(eqx.Module):
    """A skew-symmetric linear operator J, strength included."""

    @property
    @abc.abstractmethod
    def dimension(self) -> int: ...

    @abc.abstractmethod
    def __call__(self, v: Vector) -> Vector:
        """Return Jv."""

    @abc.abstractmethod
    def resolvent(self, v: Vector, time: Scalar) -> Vector:
        """Return (I + time·J/2)⁻¹Jv, so that v − time·resolvent is v rotated."""

    @abc.abstractmethod
    def first_block(self) -> Bool[Array, " d"]:
        """Mark a block A such that J couples A only with the rest, if there is one."""


class DenseSkew(Skew):
    matrix: Matrix

    @property
    def dimension(self) -> int:
        return len(self.matrix)

    def __call__(self, v: Vector) -> Vector:
        return matvec(self.matrix, v)

    def resolvent(self, v: Vector, time: Scalar) -> Vector:
        return solve(identity_minus(-time / 2 * self.matrix), self(v))

    def first_block(self) -> Bool[Array, " d"]:
        return _two_colouring(self.matrix != 0)


class PlaneRotations(Skew):
    """A skew operator that costs O(d): J[i, j] = −J[j, i] = strength, for disjoint pairs (i, j).

    Args:
        dimension: The size d of the flattened position.
        strength: α, one for all planes or one for each.
        pairs: The planes. By default (0, 1), (2, 3) and so on; an odd coordinate is left alone.
    """

    partners: Int[Array, " d"]
    weights: Vector

    def __init__(self, dimension: int, strength: Any = 1.0, pairs: Any = None) -> None:
        dimension = checks.count(dimension, "dimension")
        pairs = np.arange(dimension // 2 * 2).reshape(-1, 2) if pairs is None else np.asarray(pairs)
        is_table = pairs.ndim == 2 and pairs.shape[1] == 2 and pairs.dtype.kind in "iu"
        if not is_table or len(np.intersect1d(pairs, np.arange(dimension))) != pairs.size:
            raise ValueError(
                f"`pairs` must be pairs of indices below {dimension}, with no index used twice, "
                f"but it is {pairs.tolist()}."
            )
        strength = checks.floats(strength, "strength")
        is_traced = checks.is_traced(strength)
        if strength.shape not in ((), (len(pairs),)) or not (
            is_traced or np.isfinite(strength).all()
        ):
            raise ValueError(
                f"`strength` must be one finite number, or one for each of the {len(pairs)} "
                f"planes, but it is {strength}."
            )
        partners, signs, planes = (
            np.arange(dimension),
            np.zeros(dimension),
            np.zeros(dimension, int),
        )
        partners[pairs], signs[pairs] = pairs[:, ::-1], [1, -1]
        planes[pairs] = np.arange(len(pairs))[:, None]
        self.partners = partners.astype(np.int32)  # pyright: ignore[reportAttributeAccessIssue]
        self.weights = signs.astype(strength.dtype) * (
            strength[planes] if strength.ndim else strength
        )

    @property
    def dimension(self) -> int:
        return len(self.partners)

    def __call__(self, v: Vector) -> Vector:
        return self.weights * jnp.asarray(v).at[self.partners].get(mode="promise_in_bounds")

    def resolvent(self, v: Vector, time: Scalar) -> Vector:
        squared = self.weights**2  # J² is −squared, a diagonal.
        return (self(v) + time / 2 * squared * v) / (1 + time**2 / 4 * squared)

    def first_block(self) -> Bool[Array, " d"]:
        return self.partners >= np.arange(self.dimension, dtype=np.int32)


class Field(eqx.Module):
    """A vector field γ to use in place of J∇ℓ.

    The chain is exact for any smooth field, at the price of a Jacobian determinant in the implicit
    steps. It mixes well when ∇·(γπ) = 0.

    Args:
        fn: Maps a position to a velocity of the same structure.
    """

    fn: Callable[[PyTree], PyTree]

    def __init__(self, fn: Callable[[PyTree], PyTree]) -> None:
        self.fn = as_pytree(fn, "Field(fn)")


def as_skew(skew: Any) -> Skew | Field:
    """Accept an operator, a `Field` or a (d, d) array."""
    if isinstance(skew, Skew | Field):
        return skew
    if callable(skew):
        raise TypeError("`skew` is a function. Wrap a vector field as Field(fn).")
    matrix = checks.floats(skew, "skew")
    matrix = matrix.reshape(1, 1) if matrix.size == 1 else matrix
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"`skew` must be a square (d, d) matrix, but has shape {matrix.shape}.")
    if not checks.is_traced(matrix):
        asymmetry = np.abs(matrix + matrix.T).max()
        if not asymmetry <= 1e-5 * np.abs(matrix).max() < np.inf:
            raise ValueError(
                f"`skew` must be finite and skew-symmetric, but the largest asymmetry |J + Jᵀ| is "
                f"{asymmetry:.3g}. Pass (J - J.T) / 2."
            )
    return DenseSkew((matrix - matrix.T) / 2)


@jax.jit
def _two_colouring(is_coupled: Bool[Array, "d d"]) -> Bool[Array, " d"]:
    """Mark the coordinates at an even distance from the lowest one that they are connected to."""
    size = len(is_coupled)

    def spread(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = pair[0]  # Twice the lowest index reached, plus the parity of the path to it.
        offered = jnp.where(is_coupled, labels[None, :] ^ 1, 2 * size).min(axis=1)
        return jnp.minimum(labels, offered), labels

    start = 2 * jnp.arange(size)
    labels, _ = jax.lax.while_loop(lambda p: jnp.any(p[0] != p[1]), spread, (start, start - 1))
    return labels % 2 == 0
