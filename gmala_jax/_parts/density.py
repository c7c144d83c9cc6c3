"""The user's log density, traced once, with its gradient, on flat vectors."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax

from gmala_jax._parts.layout import Layout
from gmala_jax._parts.tracing import Traced, as_pytree, flat_scalar
from gmala_jax._parts.types import PyTree, Scalar, Vector


class Point(NamedTuple):
    """A flat position, with the log density and its gradient there."""

    position: Vector
    logdensity: Scalar
    gradient: Vector
    unmapped: "Point | None" = None

    @property
    def original(self) -> "Point":
        """The same point in the user's coordinates."""
        return self if self.unmapped is None else self.unmapped


class Density(eqx.Module):
    """ℓ and g as one program. Tracing g too brings the data of custom derivatives into it."""

    value_and_gradient: Traced

    @classmethod
    def of(cls, logdensity_fn: Any, layout: Layout) -> "Density":
        if isinstance(logdensity_fn, Density):
            return logdensity_fn
        name = "logdensity_fn"
        flat_fn = flat_scalar(as_pytree(logdensity_fn, name), layout, name)
        return cls(Traced.of(jax.value_and_grad(flat_fn), layout, name, is_differentiated=True))

    def __call__(self, x: Vector) -> Point:
        return Point(x, *self.value_and_gradient(x))

    @property
    def has_hessian(self) -> bool:
        return self.value_and_gradient.program.has_jacobian


@dataclasses.dataclass(frozen=True, eq=False)
class SumOfSites:
    """A model's log density, which can also be split by site to find a fault.

    Attributes:
        terms: Maps one position to each site's log density, by name.
    """

    total: Callable[[PyTree], Scalar]
    terms: Callable[[PyTree], dict[str, Any]]

    def __call__(self, position: PyTree) -> Scalar:
        return self.total(position)
