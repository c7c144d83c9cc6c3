"""Another library's kernel, behind the `Kernel` interface that the engine steps."""

import functools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from gmala_jax._density.density import Point
from gmala_jax._density.tracing import Traced
from gmala_jax._density.types import Scalar, Vector
from gmala_jax._kernels.external.evaluations import Count, Counter, Tally
from gmala_jax._kernels.kernels import Kernel, Noise, Transition
from gmala_jax._kernels.moves import Chain, Info


class ExternalKernel(Kernel):
    """`init` and `step` are as `trace_algorithm` gives them."""

    init: Traced
    step: Traced
    is_countable: bool = eqx.field(static=True)
    num_decisions: ClassVar[int] = 0
    draw_stats: ClassVar[tuple[str, ...]] = *Kernel.draw_stats, "diverging"
    is_external: ClassVar[bool] = True

    def first_state(self, position: Vector, key: Array) -> tuple[tuple[Array, ...], Count]:
        """The arrays of the kernel's own state, and the gradients that they took."""
        state, tally = self._run(self.init, position, key, position)
        return tuple(state), tally.num_calls

    def transition(self, chain: Chain, h: Scalar, noise: Noise) -> Transition:
        start = chain.point.position
        outputs, tally = self._run(self.step, start, noise.key, *chain.external)
        x, logdensity, gradient, rate, is_divergent, *state = outputs
        # A kernel with no Metropolis rule can overflow, and would never come back.
        is_finite = jnp.isfinite(x).all()
        moved = chain._replace(point=Point(x, logdensity, gradient), external=tuple(state))
        has_moved = is_finite & (x != start).any()
        info = Info(
            acceptance_rate=jnp.where(is_finite & ~jnp.isnan(rate), rate, has_moved),
            is_accepted=has_moved,
            solver_failed=jnp.asarray(False),
            is_nonfinite=tally.is_nonfinite | ~is_finite,
            num_gradients=tally.num_calls,
            is_divergent=is_divergent,
        )
        kept = jax.tree.map(functools.partial(jnp.where, is_finite), moved, chain)
        return Transition(kept, info, tally.fault)

    @property
    def counts_gradients(self) -> bool:
        return self.is_countable

    @property
    def own_peak(self) -> int:
        return self.step.size.peak

    def _run(self, traced: Traced, position: Vector, *inputs: Array) -> tuple[list[Array], Tally]:
        counter = Counter(self.dynamics._evaluated)
        return counter.run(traced.program.jaxpr, [*traced.data, *inputs], Tally.empty(position))
