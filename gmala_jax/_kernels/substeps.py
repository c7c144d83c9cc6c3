"""Several steps of one integrator as one move."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from gmala_jax._arguments import checks
from gmala_jax._density.density import Point
from gmala_jax._density.layout import Layout
from gmala_jax._density.types import Scalar
from gmala_jax._kernels.dynamics import Dynamics
from gmala_jax._kernels.moves import Integrator, Move


class Substeps(Integrator):
    integrator: Integrator
    count: Int[Array, ""]

    def integrate(
        self, dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar
    ) -> Move:
        substep = step_size / jnp.asarray(self.count).astype(direction.dtype)

        def extend(_: Array, so_far: Move) -> Move:
            move = self.integrator.integrate(dynamics, so_far.point, substep, direction)
            return Move(
                move.point,
                so_far.log_correction + move.log_correction,
                so_far.is_reversible & move.is_reversible,
                so_far.num_gradients + jnp.asarray(move.num_gradients, jnp.int32),
            )

        nothing = Move(
            start, jnp.zeros_like(direction), jnp.asarray(True), jnp.zeros((), jnp.int32)
        )
        if not checks.is_traced(self.count):  # Reverse mode needs a loop of known length.
            return jax.lax.fori_loop(0, int(self.count), extend, nothing)
        return jax.lax.fori_loop(jnp.zeros_like(self.count), self.count, extend, nothing)

    def _bind(self, dynamics: Dynamics, layout: Layout) -> Self:
        return dataclasses.replace(self, integrator=self.integrator._bind(dynamics, layout))

    def _probe(self, dynamics: Dynamics, positions: np.ndarray) -> None:
        self.integrator._probe(dynamics, positions)

    def _probe_cost(self) -> int:
        return self.integrator._probe_cost()

    def _needs_jacobian(self, dynamics: Dynamics) -> bool:
        return self.integrator._needs_jacobian(dynamics)

    def _uses_flow(self, dynamics: Dynamics) -> bool:
        return self.integrator._uses_flow(dynamics)

    def _why_forward_only(self) -> str | None:
        return "`num_substeps` is traced" if checks.is_traced(self.count) else None
