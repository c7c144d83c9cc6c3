"""What tuning chooses, as plain data from which a sampler is built."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np

from gmala_jax._kernels.base import Sampler
from gmala_jax._kernels.integrators import Leapfrog, Rotation
from gmala_jax._kernels.midpoint import Midpoint
from gmala_jax._kernels.proposals import Exponential
from gmala_jax._kernels.samplers import GHMALA, GMALA, MALA
from gmala_jax._parts.maps import Map
from gmala_jax._parts.skews import PlaneRotations
from gmala_jax._parts.truncation import Truncation

Family = Literal[
    "mala", "gmala-exponential", "gmala-midpoint", "ghmala-rotation", "ghmala-leapfrog",
    "ghmala-midpoint",
]  # fmt: skip


@dataclasses.dataclass(frozen=True, eq=False)
class Design:
    """A sampler's settings. Designs of one family and one kind of map share a compilation.

    Attributes:
        order: The coordinates, or the columns of `axes`, from the widest to the narrowest.
        turn: hα, which sets how far one step circulates.
        pairs_opposites: Whether J pairs the widest with the narrowest, or neighbours in `order`.
        axes: Orthonormal directions for J's planes, if not the coordinates.
        precision: κ of the exponential proposal.
        max_drift: How many times the usual length of its noise a step may drift. A steep
            gradient would otherwise ask the density for a point hundreds of scales away.
    """

    family: Family
    order: np.ndarray
    step_size: float
    jitter: float
    turn: float = 0.0
    num_substeps: int = 1
    pairs_opposites: bool = True
    axes: np.ndarray | None = None
    precision: float = 1.0
    map: Map | None = None
    max_drift: float | None = None

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def sampler(self, logdensity_fn: Callable[..., Any]) -> Sampler:
        options = {"preconditioner": self.map, "jitter": self.jitter}
        if self.max_drift is not None:
            noise = np.sqrt(2 * self.step_size) * (np.sqrt(len(self.order)) + 3)
            options["truncation"] = Truncation(self.max_drift * noise / self.step_size)
        if self.family == "mala":
            return MALA(logdensity_fn, self.step_size, **options)
        shared = logdensity_fn, self.step_size, self._skew()
        if self.family == "gmala-exponential":
            return GMALA(*shared, Exponential(self.precision), **options)
        if self.family == "gmala-midpoint":
            return GMALA(*shared, Midpoint(), **options)
        integrators = {"ghmala-rotation": Rotation, "ghmala-leapfrog": Leapfrog}
        integrator = integrators.get(self.family, Midpoint)()
        return GHMALA(*shared, integrator, num_substeps=self.num_substeps, **options)

    def _skew(self) -> Any:
        order, half = self.order, len(self.order) // 2
        if self.pairs_opposites:
            pairs = np.column_stack([order[:half], order[::-1][:half]])
        else:
            pairs = order[: 2 * half].reshape(half, 2)
        alpha = self.turn / self.step_size
        if self.axes is None:
            return PlaneRotations(len(order), alpha, pairs)
        upper = alpha * self.axes[:, pairs[:, 0]] @ self.axes[:, pairs[:, 1]].T
        return upper - upper.T
