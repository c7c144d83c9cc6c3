"""What tuning chooses, as plain data from which a sampler is built."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from gmala_jax._kernels.base import Sampler
from gmala_jax._kernels.integrators import Leapfrog, Rotation
from gmala_jax._kernels.midpoint import Midpoint
from gmala_jax._kernels.moves import Mover
from gmala_jax._kernels.proposals import Exponential
from gmala_jax._kernels.samplers import GHMALA, GMALA, MALA
from gmala_jax._kernels.skews import PlaneRotations
from gmala_jax._kernels.truncation import Truncation
from gmala_jax._maps.map import Map


class Family(NamedTuple):
    """A sampler with one kind of move, and the settings that are worth trying for it.

    Attributes:
        limits: The h and the hα beyond which nothing changes, in whitened coordinates.
    """

    sampler: type[Sampler]
    move: type[Mover] | None = None
    limits: tuple[float, float] = math.inf, math.inf
    needs_whitening: bool = False
    needs_separable: bool = False
    has_substeps: bool = False
    works_without_skew: bool = False

    @property
    def name(self) -> str:
        return "-".join(part.__name__.lower() for part in self[:2] if isinstance(part, type))


PLAIN_MALA = Family(MALA)
EXPONENTIAL = Family(GMALA, Exponential, limits=(4, 8), works_without_skew=True)
# In the order in which they are tried: explicit moves are the cheapest to compile and to take.
FAMILIES = (
    EXPONENTIAL,
    Family(GHMALA, Rotation, limits=(math.inf, 8), needs_whitening=True),
    Family(GHMALA, Leapfrog, needs_separable=True, has_substeps=True),
    Family(GMALA, Midpoint),
    Family(GHMALA, Midpoint, has_substeps=True),
)


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """A sampler's settings. Those of one family and one kind of map share a compilation.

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

    @property
    def limits(self) -> tuple[float, float]:
        return self.family.limits if self.precision > 0 else (math.inf, math.inf)

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def sampler(self, logdensity_fn: Callable[..., Any]) -> Sampler:
        options: dict[str, Any] = {"preconditioner": self.map, "jitter": self.jitter}
        if self.max_drift is not None:
            noise = np.sqrt(2 * self.step_size) * (np.sqrt(len(self.order)) + 3)
            options["truncation"] = Truncation(self.max_drift * noise / self.step_size)
        if self.family.has_substeps:
            options["num_substeps"] = self.num_substeps
        parts: Any = ()
        if move := self.family.move:
            parts = self._skew(), Exponential(self.precision) if move is Exponential else move()
        return self.family.sampler(logdensity_fn, self.step_size, *parts, **options)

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
