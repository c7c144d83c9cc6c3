"""What tuning chooses, as plain data from which a sampler is built."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from gmala_jax._kernels.base import Sampler
from gmala_jax._kernels.integrators import Leapfrog, Rotation
from gmala_jax._kernels.midpoint import Midpoint
from gmala_jax._kernels.moves import Mover
from gmala_jax._kernels.proposals import Exponential
from gmala_jax._kernels.samplers import GHMALA, GMALA, HMC, MALA
from gmala_jax._kernels.skews import PlaneRotations
from gmala_jax._kernels.tempering.ladder import Ladder
from gmala_jax._kernels.truncation import Truncation
from gmala_jax._maps.linear.map import Affine
from gmala_jax._maps.map import FittedMap, Map

QUARTER_TURN = math.pi / 2  # The time after which a trajectory on N(0, I) has forgotten its start.


class Family(NamedTuple):
    """A sampler with one kind of move, and the settings that are worth trying for it.

    Attributes:
        limits: The largest h and hα worth trying, in whitened coordinates.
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


HAMILTONIAN = Family(HMC)
ROTATION = Family(GHMALA, Rotation, limits=(math.inf, 8), needs_whitening=True)
# In the order in which they are tried: explicit moves are the cheapest to compile and to take.
LANGEVIN = (
    Family(MALA),
    Family(GMALA, Exponential, limits=(4, 8), works_without_skew=True),
    ROTATION,
    Family(GHMALA, Leapfrog, needs_separable=True, has_substeps=True),
    Family(GMALA, Midpoint),
    Family(GHMALA, Midpoint, has_substeps=True),
)
FAMILIES = HAMILTONIAN, *LANGEVIN


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    """A sampler's settings. Those of one family and one kind of map share a compilation.

    Attributes:
        order: The coordinates, or the columns of `axes`, from the widest to the narrowest.
        turn: hα, which sets how far one step circulates.
        pairs_opposites: Whether J pairs the widest with the narrowest, or neighbours in `order`.
        axes: Orthonormal directions for J's planes, if not the coordinates.
        skew: A fitted J at α = 1, in place of those planes.
        precision: κ of HMC's rotation, or of the exponential proposal.
        max_drift: How many times the usual length of its noise a step may drift. A steep
            gradient would otherwise ask the density for a point hundreds of scales away.
        ladder: Under tempering, the rungs, on each of which this sampler takes a step of its own.
    """

    family: Family
    order: np.ndarray
    step_size: float
    jitter: float | None
    turn: float = 0.0
    num_substeps: float = 1
    pairs_opposites: bool = True
    axes: np.ndarray | None = None
    skew: np.ndarray | None = None
    precision: float = 1.0
    map: Map | None = None
    max_drift: float | None = None
    ladder: Ladder | None = None

    @property
    def limits(self) -> tuple[float, float]:
        return self.family.limits if self.precision > 0 else (math.inf, math.inf)

    @property
    def is_sensible(self) -> bool:
        largest_step, largest_turn = self.limits
        is_short = self.step_size <= largest_step and self.turn <= largest_turn
        return is_short and self.num_substeps >= 1

    @property
    def quarter_turn(self) -> float:
        """The time of a quarter turn of HMC's rotation. No longer substep is of any use."""
        return QUARTER_TURN / math.sqrt(self.precision) if self.precision else math.inf

    @property
    def duration(self) -> float:
        """The mean time of HMC's trajectories."""
        return self.step_size * self.num_substeps

    @property
    def step_cost(self) -> float:
        """The gradients of one step, not counting those of an implicit solver."""
        return self.num_substeps * (1 if self.ladder is None else self.ladder.num_rungs)

    @property
    def is_linear(self) -> bool:
        return isinstance(self.map, Affine | None)

    @property
    def runs_on_host(self) -> bool:
        """Whether its steps can be taken in NumPy, with nothing compiled but the gradient."""
        is_plain = self.family is HAMILTONIAN and self.ladder is None
        return is_plain and isinstance(self.map, FittedMap | None)

    @property
    def program(self) -> str:
        """A name that settings share if they share compiled steps.

        Maps of one class may differ in their arrays' shapes, as two low-rank ones do.
        """
        size = sum(map(np.size, jax.tree.leaves(self.map)))
        return f"{self.family.name} under a {type(self.map).__name__} of {size} numbers"

    def but(self, **changes: Any) -> Self:
        return dataclasses.replace(self, **changes)

    def sampler(self, logdensity_fn: Callable[..., Any]) -> Sampler:
        options: dict[str, Any] = {"preconditioner": self.map, "jitter": self.jitter}
        if self.max_drift is not None:
            noise = np.sqrt(2 * self.step_size) * (np.sqrt(len(self.order)) + 3)
            options["truncation"] = Truncation(self.max_drift * noise / self.step_size)
        if self.family is HAMILTONIAN:
            options |= {"num_substeps": self.num_substeps, "precision": self.precision}
        elif self.family.has_substeps:
            options["num_substeps"] = int(self.num_substeps)
        parts: Any = ()
        if move := self.family.move:
            parts = self._skew(), Exponential(self.precision) if move is Exponential else move()
        return self.family.sampler(logdensity_fn, self.step_size, *parts, **options)

    def _skew(self) -> Any:
        alpha, order, half = self.turn / self.step_size, self.order, len(self.order) // 2
        if self.skew is not None:
            return alpha * self.skew
        if self.pairs_opposites:
            pairs = np.column_stack([order[:half], order[::-1][:half]])
        else:
            pairs = order[: 2 * half].reshape(half, 2)
        if self.axes is None:
            return PlaneRotations(len(order), alpha, pairs)
        upper = alpha * self.axes[:, pairs[:, 0]] @ self.axes[:, pairs[:, 1]].T
        return upper - upper.T
