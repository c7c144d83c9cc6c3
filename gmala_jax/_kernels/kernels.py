"""One step of each sampler, as a pure function of a flat chain and noise."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from gmala_jax._arguments.quick_module import QuickModule
from gmala_jax._density.density import Point
from gmala_jax._density.namespace import namespace
from gmala_jax._density.precision import full_precision
from gmala_jax._density.types import Scalar, Vector
from gmala_jax._kernels.dynamics import Dynamics
from gmala_jax._kernels.linear_flow import LinearFlow
from gmala_jax._kernels.moves import Chain, Info, accept_or_flip
from gmala_jax._kernels.proposals import langevin_move
from gmala_jax._maps.linalg import squared_norm
from gmala_jax._maps.map import in_coordinates

_NUM_PROBED = 8
STEP_SIZE_SPREAD = 0.15  # HMC draws its ε within this share of the step size.


class Noise(NamedTuple):
    """All the randomness of one step: d normals, and a few uniforms on (0, 1).

    `shared` is one more uniform, which is the same for all chains that step together. A kernel
    that `is_external` draws its own numbers, and gets only the two words of `key`.
    """

    normal: Vector
    uniform: Vector
    shared: Scalar | None = None
    key: Any = None

    def of_steps(self, first: int, count: int) -> "Noise":
        """Some rows of the noise of many steps."""
        return Noise._make(a if a is None else a[first : first + count] for a in self)


class TrajectoryStats(NamedTuple):
    """What a draw of HMC records beside its `Info`, under ArviZ's names.

    Attributes:
        energy: |p|²/2 − ℓ(z) at the draw, in the coordinates that the chain moves in.
        n_steps: The substeps of the trajectory.
    """

    energy: Scalar
    step_size: Scalar
    n_steps: Scalar


class Transition(NamedTuple):
    """What a step gave. `proposed` is where its first move ended, accepted or not."""

    chain: Chain
    info: Info
    proposed: Point
    trajectory: TrajectoryStats | None = None


class Kernel(QuickModule):
    """A sampler bound to one shape of position. `mover` is its proposal or its integrator."""

    dynamics: Dynamics
    mover: Any
    step_size: Scalar
    jitter: Scalar | None
    num_decisions: ClassVar[int]
    draw_stats: ClassVar[tuple[str, ...]] = "logdensity", "direction", "acceptance_rate"
    is_external: ClassVar[bool] = False

    @abc.abstractmethod
    def transition(self, chain: Chain, h: Scalar, noise: Noise) -> Transition: ...

    def start(self, position: Vector) -> Chain:
        """A chain at a position in the user's coordinates, heading forwards."""
        point = in_coordinates(self.dynamics.map, self.dynamics.density(position))
        return Chain(point, jnp.ones_like(point.logdensity))

    def statistics(self, chain: Chain) -> Vector:
        """Series of the kernel's own, which a run adds up with the rest."""
        return chain.point.position[:0]

    @property
    def num_rungs(self) -> int:
        return 1

    @property
    def num_statistics(self) -> int:
        return 0

    @property
    def num_uniforms(self) -> int:
        return self.num_decisions + (self.jitter is not None)

    @property
    def counts_gradients(self) -> bool:
        return True

    @property
    def own_peak(self) -> int:
        """The most numbers that one chain's external step holds at once. Ours give 0."""
        return 0

    @property
    def needs_jacobian(self) -> bool:
        return self.mover is not None and self.mover._needs_jacobian(self.dynamics)

    @property
    def uses_flow(self) -> bool:
        return (
            self.num_rungs == 1 and self.mover is not None and self.mover._uses_flow(self.dynamics)
        )

    def with_flow(self, flow: LinearFlow) -> Self:
        return dataclasses.replace(self, dynamics=dataclasses.replace(self.dynamics, _flow=flow))

    def __call__(self, chain: Chain, noise: Noise, step_scale: Scalar | None = None) -> Transition:
        h = self.step_size if step_scale is None else self.step_size * step_scale
        if self.jitter is not None:  # Drawn whatever the state, so the mixture is exact.
            h = h * namespace(noise.uniform).minimum(1, noise.uniform[-1] / self.jitter) ** 3
        with full_precision():  # For a user's own map, proposal, integrator or solver.
            return self.transition(chain, h, noise)

    @property
    def probe_cost(self) -> int:
        return 0 if self.mover is None else _NUM_PROBED * self.mover._probe_cost()

    def probe(self, positions: np.ndarray) -> None:
        """Refuse a target on which the moves would be wrong, judged at a few flat positions."""
        if self.mover is not None:
            self.mover._probe(
                self.dynamics, np.resize(positions, (_NUM_PROBED, positions.shape[1]))
            )


class MALAKernel(Kernel):
    num_decisions: ClassVar[int] = 1

    def transition(self, chain: Chain, h: Scalar, noise: Noise) -> Transition:
        return _mala_step(self, chain, h, noise)


class GMALAKernel(Kernel):
    num_decisions: ClassVar[int] = 1

    def transition(self, chain: Chain, h: Scalar, noise: Noise) -> Transition:
        move = self.mover.propose(self.dynamics, chain.point, h, chain.direction, noise.normal)
        return Transition(*accept_or_flip(chain, move, noise.uniform[0]), move.point)


class GHMALAKernel(Kernel):
    num_decisions: ClassVar[int] = 2

    def transition(self, chain: Chain, h: Scalar, noise: Noise) -> Transition:
        chain, langevin, proposed, _ = _mala_step(self, chain, h, noise)
        move = self.mover.integrate(self.dynamics, chain.point, h, chain.direction)
        chain, hybrid = accept_or_flip(chain, move, noise.uniform[1])
        info = langevin._replace(
            solver_failed=hybrid.solver_failed,
            is_nonfinite=langevin.is_nonfinite | hybrid.is_nonfinite,
            num_gradients=langevin.num_gradients + hybrid.num_gradients,
            hybrid_acceptance_rate=hybrid.acceptance_rate,
            is_hybrid_accepted=hybrid.is_accepted,
        )
        return Transition(chain, info, proposed)


class HMCKernel(Kernel):
    num_decisions: ClassVar[int] = 2
    draw_stats: ClassVar[tuple[str, ...]] = (
        *Kernel.draw_stats,
        "diverging",
        *TrajectoryStats._fields,
    )

    def transition(self, chain: Chain, h: Scalar, noise: Noise) -> Transition:
        xp = namespace(noise.normal)
        # The momentum is drawn afresh, so the direction changes nothing in the law of the chain.
        momentum, count = chain.direction * noise.normal, self.mover.num_substeps(noise.shared)
        step_size = h * (1 + STEP_SIZE_SPREAD * (2 * noise.uniform[1] - 1))
        move = self.mover.follow(self.dynamics, chain.point, momentum, step_size, count)
        chain, info = accept_or_flip(chain, move, noise.uniform[0])
        info = info._replace(solver_failed=xp.asarray(False), is_divergent=~move.is_reversible)
        # The correction is the kinetic energy that the trajectory lost.
        kinetic = squared_norm(momentum) / 2 - xp.where(info.is_accepted, move.log_correction, 0)
        stats = TrajectoryStats(kinetic - chain.point.logdensity, step_size, count)
        return Transition(chain, info, move.point, stats)


def _mala_step(kernel: Kernel, chain: Chain, h: Scalar, noise: Noise) -> Transition:
    """A reversible step, so a rejection leaves the direction alone."""
    move = langevin_move(kernel.dynamics, chain.point, h, noise.normal)
    moved, info = accept_or_flip(chain, move, noise.uniform[0])
    return Transition(Chain(moved.point, chain.direction), info, move.point)
