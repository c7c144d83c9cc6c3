"""One step of a kernel, and what a run records of it, in compiled code or on the host."""

from typing import NamedTuple

import jax

from gmala_jax._density.namespace import namespace
from gmala_jax._density.types import Flag, Scalar, Vector
from gmala_jax._kernels.kernels import Kernel, Noise, TrajectoryStats
from gmala_jax._kernels.moves import Chain, Info
from gmala_jax._maps.linalg import total
from gmala_jax._statistics.running_sums import Counts

# A nonfinite gradient is not reported where ℓ is this far below the chain's, as no mass lies there.
_NEGLIGIBLE_DROP = 10


class Record(NamedTuple):
    """How a step went. `proposed` is the position that it tried, and the gradient there."""

    info: Info
    trajectory: TrajectoryStats | None
    has_nonfinite_gradient: Flag
    proposed: tuple[Vector, Vector]

    @property
    def events(self) -> Counts:
        """What the step adds to its chain's counts."""
        info = self.info
        hybrid_rate = 1 if info.hybrid_acceptance_rate is None else info.hybrid_acceptance_rate
        has_circulated = False if info.is_hybrid_accepted is None else info.is_hybrid_accepted
        return Counts._make(
            (
                1 - info.acceptance_rate,
                1 - hybrid_rate,
                info.is_accepted | has_circulated,
                info.solver_failed,
                info.is_nonfinite,
                self.has_nonfinite_gradient,
                False if info.is_divergent is None else info.is_divergent,
            )
        )


class Step(NamedTuple):
    """Where a step ended, and how it went."""

    chain: Chain
    record: Record


def take_step(kernel: Kernel, chain: Chain, noise: Noise, step_scale: Scalar | None = None) -> Step:
    moved, info, proposed, trajectory = kernel(chain, noise, step_scale)
    info = info._replace(num_gradients=kernel.dynamics._evaluated(info.num_gradients))
    xp, (x, logdensity, gradient, _) = namespace(noise.uniform), proposed.original
    is_dense = logdensity > chain.point.original.logdensity - _NEGLIGIBLE_DROP
    is_faulty = is_dense & xp.isfinite(logdensity) & ~xp.isfinite(total(gradient))
    return Step(moved, Record(info, trajectory, is_faulty, (x, gradient)))


def draw_stats(chain: Chain, record: Record) -> list[Vector]:
    """The rows that follow the position in a draw, in the order of the kernel's `draw_stats`."""
    logdensity, info = chain.point.original.logdensity, record.info
    stats = logdensity, chain.direction, info.acceptance_rate, info.is_divergent, record.trajectory
    return [stat[None].astype(logdensity.dtype) for stat in jax.tree.leaves(stats)]
