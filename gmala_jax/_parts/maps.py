"""Changes of coordinates."""

import abc

import equinox as eqx

from gmala_jax._parts.types import Scalar, Vector


class Map(eqx.Module):
    """A smooth bijection between flat positions x and the coordinates z that a chain moves in."""

    @abc.abstractmethod
    def forward(self, x: Vector) -> Vector:
        """Return z."""

    @abc.abstractmethod
    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        """Return x and log|det ∂x/∂z|."""
