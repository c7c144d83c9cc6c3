"""One scan of one ladder: swaps, then a local move on every rung."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gmala_jax._density.reference import NUM_DRAW_UNIFORMS, Reference
from gmala_jax._density.types import Flag, Scalar, Vector
from gmala_jax._kernels.kernels import Kernel, Noise, Transition
from gmala_jax._kernels.moves import Chain
from gmala_jax._kernels.tempering.ladder import Ladder
from gmala_jax._kernels.tempering.rungs import ORIGINS, RungDynamics, Rungs, Terms
from gmala_jax._kernels.tempering.swaps import LadderSeries, accepted_swaps, exchange, gains
from gmala_jax._maps.map import Map

# The fitted reference covers a state if log(normalised target / reference) there is below this.
_MOST_LOG_RATIO = 3.0


class LadderKernel(Kernel):
    """A chain's `point` is the target rung's, and its `direction` says which pairs swap next.

    Reversing that at every scan is the lifting: a state keeps climbing, or keeps descending, until
    a swap is refused.
    """

    local: type[Kernel] = eqx.field(static=True)
    ladder: Ladder
    wide: Reference

    @classmethod
    def around(cls, local: Kernel, ladder: Ladder, wide: Reference) -> "LadderKernel":
        parts = local.dynamics, local.mover, ladder.step_sizes, local.jitter
        return cls(*parts, type(local), ladder, wide)

    def transition(self, chain: Chain, h: Vector, noise: Noise) -> Transition:
        rungs, ladder, count = chain.rungs, self.ladder, self.num_rungs
        normal = noise.normal.reshape(count, -1)
        sizes = count - 1, count * self.local.num_decisions, NUM_DRAW_UNIFORMS, 1
        for_swaps, for_moves, *for_draws = jax.lax.split(noise.uniform[: sum(sizes)], sizes)

        terms = jax.vmap(Terms.of, (0, None))(rungs.points, self._references)
        up, down = gains(terms, ladder.exponents)
        is_swapped = accepted_swaps(up, down, chain.direction, for_swaps)
        terms, origins = exchange((terms, rungs.origins), is_swapped)

        local_noise = Noise(normal, for_moves.reshape(count, -1), noise.shared)
        moved, info, *outcome = self._move(terms, rungs.directions, h, local_noise, for_draws)
        rungs = Rungs(
            points=moved.point.original,
            directions=moved.direction,
            origins=origins.at[ladder.target].set(0).at[0].set(ORIGINS[0]).at[-1].set(ORIGINS[1]),
            scores=moved.point.gradient,
            acceptance=info.acceptance_rate,
            up=up,
            down=down,
            arrival=origins[ladder.target],
        )
        cost = info.num_gradients.max() * count  # Every rung waits for the slowest.
        point, info, outcome = self._at_target((rungs.points, info, outcome))
        if info.is_divergent is not None:
            info = info._replace(is_divergent=info.is_divergent & ~self._is_covered(terms))
        chain = Chain(point, -chain.direction, rungs)
        return Transition(chain, info._replace(num_gradients=cost), *outcome)

    def start(self, position: Array) -> Chain:
        """From a position for each rung."""
        points = jax.vmap(self.dynamics.density)(position)
        ones = jnp.ones_like(points.logdensity)
        zeros = jnp.zeros_like(ones)
        record = jnp.zeros_like(position), zeros, zeros[1:], zeros[1:], zeros[0]
        return Chain(self._at_target(points), ones[0], Rungs(points, ones, zeros, *record))

    def statistics(self, chain: Chain) -> Vector:
        return jnp.concatenate(LadderSeries.of(chain.rungs, self.ladder.log_ratios))

    @property
    def num_rungs(self) -> int:
        return self.ladder.num_rungs

    @property
    def num_statistics(self) -> int:
        return LadderSeries.rows(self.num_rungs).round_trips.stop

    @property
    def num_uniforms(self) -> int:
        for_rungs = self.num_rungs * (self.local.num_decisions + 1)
        return for_rungs + NUM_DRAW_UNIFORMS + (self.jitter is not None)

    @property
    def draw_stats(self) -> tuple[str, ...]:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.local.draw_stats

    @property
    def _references(self) -> tuple[Any, Any]:
        return self.wide, self.ladder.fitted

    def _move(
        self, terms: Terms, directions: Vector, h: Vector, noise: Noise, uniforms: list[Vector]
    ) -> Transition:
        """Take a local step on the inner rungs, and a fresh draw at both ends.

        An end is put at its draw and proposes a step of no length, which evaluates the target
        there. So one copy of the density is compiled, and it runs on all rungs at once.
        """
        x, is_end = terms.target.position, np.isin(np.arange(len(h)), [0, len(h) - 1])
        for end, reference, uniform in zip((0, -1), self._references, uniforms, strict=True):
            x = x.at[end].set(reference.draw(noise.normal[end], uniform))
        terms = terms._replace(target=terms.target._replace(position=x))
        h = jnp.where(is_end, jnp.finfo(h.dtype).tiny ** 0.5, h)
        rungs = self.ladder.maps, self.ladder.exponents, is_end
        move = jax.vmap(functools.partial(self._move_one, noise.shared))
        return move(*rungs, terms, directions, h, noise._replace(shared=None))

    def _move_one(
        self,
        shared: Scalar | None,
        map: Map,
        exponents: Vector,
        is_end: Any,
        terms: Terms,
        direction: Scalar,
        h: Scalar,
        noise: Noise,
    ) -> Transition:
        parts: dict[str, Any] = vars(self.dynamics) | {"map": map}
        dynamics = RungDynamics(**parts, references=self._references, exponents=exponents)
        start = dynamics.enter(terms)
        start = start._replace(gradient=jnp.where(is_end, 0, start.gradient))
        local = self.local(dynamics, self.mover, h, None)
        step = local(Chain(start, direction), noise._replace(shared=shared))
        point = jax.tree.map(functools.partial(jnp.where, is_end), step.proposed, step.chain.point)
        return step._replace(chain=step.chain._replace(point=point))

    def _is_covered(self, terms: Terms) -> Flag:
        """Whether the fitted reference draws the target rung's state about as often as it should.

        If so, a divergence there is not reported: the ladder reaches that state through the
        reference, even in a mode that is too narrow for the rung's step.
        """
        target, _, fitted = self._at_target(terms)
        is_fitted = jnp.arange(self.num_rungs - 1) >= self.ladder.target
        log_normalizer = -jnp.sum(self.ladder.log_ratios, where=is_fitted)
        return target.logdensity - log_normalizer - fitted.logdensity < _MOST_LOG_RATIO

    def _at_target(self, tree: Any) -> Any:
        return jax.tree.map(lambda a: a[self.ladder.target], tree)
