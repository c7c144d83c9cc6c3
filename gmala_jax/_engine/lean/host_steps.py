"""HMC's steps in NumPy around the compiled gradient. No map, step or length compiles anything."""

import dataclasses

import jax
import numpy as np

from gmala_jax._density.density import Point
from gmala_jax._density.namespace import as_jax
from gmala_jax._density.types import Vector
from gmala_jax._engine.lean.gradients import Gradients
from gmala_jax._engine.steps import Step, take_step
from gmala_jax._engine.threads import advice_on_raising
from gmala_jax._kernels.kernels import HMCKernel, Kernel, Noise
from gmala_jax._kernels.moves import Chain
from gmala_jax._kernels.truncation import finite_part
from gmala_jax._maps.map import FittedMap


def runs_on_host(kernel: Kernel) -> bool:
    """The other kernels, and a user's own map, are written for JAX alone."""
    is_plain = isinstance(kernel, HMCKernel) and kernel.dynamics.truncation.max_gradient is None
    return is_plain and isinstance(kernel.dynamics.map, FittedMap | None)


class HostSteps:
    """The kernel's own code, on NumPy's arrays with the chain axis last."""

    def __init__(self, kernel: Kernel, gradients: Gradients) -> None:
        map = jax.tree.map(np.asarray, kernel.dynamics.map)
        self._gradients = gradients
        self._kernel = dataclasses.replace(kernel, dynamics=_HostDynamics(gradients, map))

    @np.errstate(all="ignore")  # What overflows is rejected, as in compiled code.
    def __call__(self, chain: Chain, noise: Noise, step_scales: np.ndarray) -> tuple[Step, int]:
        """Take a step for each row of `noise`. Return them stacked, and the gradients taken."""
        steps, before = [], self._gradients.count
        with advice_on_raising():
            for row in zip(*map(np.asarray, noise[:3]), strict=True):
                steps.append(take_step(self._kernel, chain, Noise(*row), as_jax(step_scales)))
                chain = steps[-1].chain
        return jax.tree.map(_stacked, *steps), self._gradients.count - before


@dataclasses.dataclass(frozen=True)
class _HostDynamics:
    """What HMC asks of `Dynamics`, for all chains at once."""

    gradients: Gradients
    map: FittedMap | None

    def evaluate(self, position: Vector) -> Point:
        rows = np.asarray(position).T
        if self.map is None:
            _, logdensity, gradient, _ = self.gradients(rows)
            return Point(position, logdensity, gradient.T)
        x, log_volume, score = self.map.inverse_rows(rows)
        x, logdensity, gradient, _ = self.gradients(x)
        original = Point(x.T, logdensity, gradient.T)
        return Point(
            position, logdensity + log_volume, as_jax(score(np.asarray(gradient)).T), original
        )

    def drift(self, point: Point) -> Vector:
        return finite_part(point.gradient)

    def _evaluated(self, num_gradients: jax.Array) -> jax.Array:
        return num_gradients


def _stacked(*values: np.ndarray) -> np.ndarray:
    """Along a new first axis. A value that all chains share gets a chain axis of length 1."""
    stacked = np.array(values)
    return stacked[:, None] if stacked.ndim == 1 else stacked
