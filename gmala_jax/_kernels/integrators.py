"""The explicit integrators of dx/dt = ξJg(x)."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from gmala_jax._arguments import checks
from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.density import Point
from gmala_jax._density.layout import Layout
from gmala_jax._density.types import Flag, Scalar, Vector
from gmala_jax._kernels.blocks import couples_within, first_block
from gmala_jax._kernels.dynamics import Dynamics, require_matrix
from gmala_jax._kernels.moves import Integrator, Move
from gmala_jax._maps.linalg import max_norm


class Leapfrog(Integrator):
    """Half a step in block A, a whole one in block B, and half in A.

    J must couple A only with B, and the target must be separable: ℓ = ℓ_A + ℓ_B.

    Args:
        blocks: The indices of A and of B in the flattened position. By default J gives them.

    Examples:
        >>> fn = gj.targets.quartic.logdensity_fn
        >>> gj.GHMALA(fn, 0.15, gj.PlaneRotations(2, 14), gj.Leapfrog()).integrator
        Leapfrog()
    """

    blocks: tuple[tuple[int, ...], ...] | None = eqx.field(static=True)
    _in_first: Bool[Array, " d"] | None = eqx.field(repr=False)

    def __init__(self, blocks: Any = None) -> None:
        if blocks is not None:
            blocks = tuple(tuple(np.ravel(block).tolist()) for block in blocks)
        self.blocks, self._in_first = blocks, None

    def integrate(
        self, dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar
    ) -> Move:
        assert self._in_first is not None
        a, time = jnp.asarray(self._in_first), step_size * direction
        first, first_holds = _shear(dynamics, start, a, time / 2)
        second, second_holds = _shear(dynamics, first, ~a, time)
        end, third_holds = _shear(dynamics, second, a, time / 2)
        return Move(end, 0.0, first_holds & second_holds & third_holds, num_gradients=3)

    def _bind(self, dynamics: Dynamics, layout: Layout) -> Self:
        skew = require_matrix(dynamics, "Leapfrog")
        if dynamics.truncation.max_potential is not None:
            raise ValueError(
                "A potential softened by `max_potential` is not separable, as Leapfrog needs. "
                "Use Midpoint(), or `max_gradient` alone."
            )
        if self.blocks is None:
            in_first = first_block(skew)
        elif len(self.blocks) == 2 and sorted(sum(self.blocks, ())) == list(range(layout.size)):
            in_first = np.isin(np.arange(layout.size), self.blocks[0])
        else:
            raise ValueError(
                f"`blocks` must be two lists that share out the indices 0 to {layout.size - 1}, "
                f"but it is {self.blocks}."
            )
        if not checks.is_traced((skew, in_first)) and couples_within(skew, np.asarray(in_first)):
            raise ValueError(
                "Leapfrog needs two blocks such that `skew` couples each only with the other, "
                "and this one couples coordinates within a block. Use Midpoint()."
            )
        return eqx.tree_at(lambda m: m._in_first, self, in_first, is_leaf=lambda x: x is None)

    def _probe(self, dynamics: Dynamics, positions: np.ndarray) -> None:
        # Starts may be special, such as all zero, so look around them as well.
        rng = np.random.default_rng(0)
        nudges = rng.standard_normal((2, *positions.shape)).astype(positions.dtype)
        if np.any(Compiled(_is_coupled, dynamics, self._in_first)(positions, *nudges)):
            raise ValueError(
                "Leapfrog needs a separable target, ℓ = ℓ_A + ℓ_B for the two blocks that `skew` "
                "couples, and this one is not separable. Use integrator=Midpoint()."
            )

    def _probe_cost(self) -> int:
        return 3


class Rotation(Integrator):
    """The midpoint step for N(0, I): an explicit rotation, for whitened targets.

    It takes one gradient and is exact for any target, but is accepted often only near that one.

    Examples:
        >>> def logdensity(x):
        ...     return -x @ x / 2
        >>> sampler = gj.GHMALA(logdensity, 0.5, gj.PlaneRotations(2, 3), gj.Rotation())
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.ones(2)))
        >>> state.position.shape
        (2,)
    """

    def integrate(
        self, dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar
    ) -> Move:
        skew = require_matrix(dynamics, "Rotation")
        z, time = start.position, step_size * direction
        return Move(dynamics.evaluate(z - time * skew._resolvent(z, time)))

    def _bind(self, dynamics: Dynamics, layout: Layout) -> Self:
        require_matrix(dynamics, "Rotation")
        return self


def _shear(dynamics: Dynamics, start: Point, block: Array, time: Scalar) -> tuple[Point, Flag]:
    """Move one block along the field. That can be undone only if its velocity has not changed."""
    velocity = jnp.where(block, dynamics.field(start), 0)
    end = dynamics.evaluate(start.position + time * velocity)
    return end, ~_differ(velocity, jnp.where(block, dynamics.field(end), 0))


def _differ(u: Vector, v: Vector) -> Flag:
    return max_norm(u - v) > jnp.finfo(u.dtype).eps ** 0.5 * max_norm(u + v)


def _is_coupled(dynamics: Dynamics, in_first: Any, *probes: Any) -> Array:
    def at(x: Vector, offset: Vector, nudge: Vector) -> Flag:
        z = offset + (x if dynamics.map is None else dynamics.map.forward(x))
        start = dynamics.evaluate(z)

        def changes_own_velocity(block: Array) -> Flag:
            points = start, dynamics.evaluate(z + jnp.where(block, nudge, 0))
            before, after = (jnp.where(block, dynamics.field(point), 0) for point in points)
            is_inside = jnp.isfinite(sum(p.logdensity + p.gradient.sum() for p in points))
            return is_inside & _differ(before, after)

        return changes_own_velocity(in_first) | changes_own_velocity(~in_first)

    return jax.lax.map(lambda probe: at(*probe), probes)
