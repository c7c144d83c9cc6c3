"""GHMALA's hybrid move on phase space: a trajectory of ℓ(z) − |p|²/2 under the symplectic J.

This is split Hamiltonian Monte Carlo (Shahbaba, Lan, Johnson and Neal, 2014).
"""

import math

from jaxtyping import Array, Int

from gmala_jax._arguments.quick_module import QuickModule
from gmala_jax._density.density import Point
from gmala_jax._density.namespace import iterate, namespace
from gmala_jax._density.types import Flag, Scalar, Vector
from gmala_jax._kernels.dynamics import Dynamics
from gmala_jax._kernels.moves import Move, Mover
from gmala_jax._maps.linalg import squared_norm

LARGEST_ENERGY_ERROR = 1000  # Beyond it a trajectory is divergent.

_Phase = tuple[Point, Vector, Flag]


class Trajectory(QuickModule, Mover):
    """Exact rotations of a Gaussian of precision κ = ω², with kicks from the rest of ℓ between.

    A kick of tan(ωε/2)/ω·(g + κz), a rotation by the angle ωε and another such kick simplify to

        p += tan(ωε/2)/ω·g(z),   z += sin(ωε)/ω·p,   p += tan(ωε/2)/ω·g(z),

    so the Gaussian's centre does not matter, and κ = 0 gives leapfrog.

    Attributes:
        least_climb: If ℓ rises by more than this, the rise is subtracted from the energy error. It
            is finite only while warm-up climbs to the bulk, where no ε could make that error small.
    """

    mean_substeps: Scalar
    precision: Scalar
    least_climb: Scalar | float = math.inf

    def num_substeps(self, uniform: Scalar) -> Int[Array, ""]:
        """From half to one and a half times the mean, so that no direction resonates."""
        xp = namespace(uniform)
        return xp.maximum(1, xp.round(self.mean_substeps * (0.5 + uniform))).astype(xp.int32)

    def follow(
        self, dynamics: Dynamics, start: Point, momentum: Vector, step_size: Scalar, count: Array
    ) -> Move:
        """Take `count` substeps. A divergent trajectory stops moving, and goes no further out."""
        xp, least_climb = namespace(momentum), self.least_climb
        angle = xp.sqrt(self.precision) * step_size
        stride = step_size * xp.where(angle > 0, xp.sin(angle) / angle, 1)
        kick = stride / (1 + xp.cos(angle))
        energy = squared_norm(momentum) / 2 - start.logdensity

        def discounted_rise(point: Point) -> Scalar:
            gain = point.logdensity - start.logdensity
            return xp.where(gain > least_climb, gain, 0)

        def substep(phase: _Phase) -> _Phase:
            point, p, is_stable = phase
            p = xp.where(is_stable, p + kick * dynamics.drift(point), 0)
            point = dynamics.evaluate(point.position + stride * p)
            p = p + kick * dynamics.drift(point)
            error = squared_norm(p) / 2 - point.logdensity - energy - discounted_rise(point)
            return point, p, is_stable & xp.isfinite(error) & (error < LARGEST_ENERGY_ERROR)

        phase = start, momentum, xp.asarray(True)
        end, p, is_stable = iterate(substep, phase, count)
        kinetic_loss = (squared_norm(momentum) - squared_norm(p)) / 2
        return Move(end, kinetic_loss + discounted_rise(end), is_stable, count)

    def _why_forward_only(self) -> str:
        return "HMC draws the length of each trajectory"
