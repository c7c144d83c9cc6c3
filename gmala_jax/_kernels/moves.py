"""Moves, the protocols of proposals and integrators, and the one rule that accepts a move."""

import abc
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Array, Int

from gmala_jax._arguments.display import Displayed
from gmala_jax._density.density import Point
from gmala_jax._density.layout import Layout
from gmala_jax._density.namespace import namespace
from gmala_jax._density.types import Flag, Scalar, Vector
from gmala_jax._kernels.dynamics import Dynamics
from gmala_jax._maps.linalg import total


class Chain(NamedTuple):
    """One chain's state.

    Attributes:
        rungs: Under tempering the chain is a whole ladder, and these are all of its states.
        external: The arrays of the state of another library's kernel.
    """

    point: Point
    direction: Scalar
    rungs: Any = None
    external: Sequence[Array] = ()


class Move(NamedTuple):
    """A candidate for the next point.

    Attributes:
        point: Where the move ends, from `dynamics.evaluate`.
        log_correction: All of the log acceptance ratio except ℓ(y) − ℓ(x). By default 0.
        is_reversible: False if a solve or its reverse check failed. That rejects the move.
            By default True.
        num_gradients: What the move cost. By default 1.

    Examples:
        >>> point = gj.Point(jnp.zeros(2), jnp.zeros(()), jnp.zeros(2))
        >>> gj.Move(point, log_correction=-0.5).num_gradients
        1
    """

    point: Point
    log_correction: Scalar | float = 0.0
    is_reversible: Flag | bool = True
    num_gradients: Int[Array, ""] | int = 1


class Info(NamedTuple):
    """What happened in one step of one chain. What does not apply to a sampler is None.

    Attributes:
        acceptance_rate: The probability with which the Langevin move or trajectory was accepted.
        is_accepted: Whether it was.
        solver_failed: Whether a solve or its reverse check failed.
        is_nonfinite: Whether a move ended where the density or its gradient is not finite.
        num_gradients: What the step cost.
        hybrid_acceptance_rate: For GHMALA, the same probability for the hybrid move.
        is_hybrid_accepted: For GHMALA, whether that was accepted.
        is_divergent: For HMC, whether the energy error passed 1000 or was not finite.

    Examples:
        >>> sampler = gj.MALA(lambda x: -x @ x / 2, 0.5)
        >>> _, info = sampler.step(jax.random.key(0), sampler.init(jnp.ones(2)))
        >>> int(info.num_gradients), info.is_divergent
        (1, None)
    """

    acceptance_rate: Scalar
    is_accepted: Flag
    solver_failed: Flag
    is_nonfinite: Flag
    num_gradients: Int[Array, ""]
    hybrid_acceptance_rate: Scalar | None = None
    is_hybrid_accepted: Flag | None = None
    is_divergent: Flag | None = None


class Mover(Displayed):
    """The hooks that the built-in proposals and integrators share."""

    def _bind(self, dynamics: Dynamics, layout: Layout) -> Self:
        """Return a copy that works on flat vectors, or refuse `dynamics`."""
        return self

    def _probe(self, dynamics: Dynamics, positions: np.ndarray) -> None:
        """Refuse a target on which the move would be wrong, judged at a few flat positions."""

    def _probe_cost(self) -> int:
        """The gradients that `_probe` takes for each position."""
        return 0

    def _needs_jacobian(self, dynamics: Dynamics) -> bool:
        return False

    def _uses_flow(self, dynamics: Dynamics) -> bool:
        """Whether a `LinearFlow` that is fitted to the chains would shorten its solves."""
        return False

    def _why_forward_only(self) -> str | None:
        """What keeps reverse mode from differentiating the move, if anything does."""
        return None


class Proposal(Mover):
    """The protocol of GMALA's proposals.

    Examples:
        >>> def logdensity(x):
        ...     return -x @ x / 2
        >>> class Walk(gj.Proposal):
        ...     def propose(self, dynamics, start, step_size, direction, noise):
        ...         return gj.Move(dynamics.evaluate(start.position + step_size * noise))
        >>> sampler = gj.GMALA(logdensity, 0.5, gj.PlaneRotations(2), Walk())
        >>> _, info = sampler.step(jax.random.key(0), sampler.init(jnp.ones(2)))
        >>> int(info.num_gradients)
        1
    """

    @abc.abstractmethod
    def propose(
        self, dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar, noise: Vector
    ) -> Move:
        """Move from x to y, given χ ~ N(0, I).

        Returns:
            A `Move` to y, whose `log_correction` is log q(x | y, −ξ) − log q(y | x, ξ).
        """


class Integrator(Mover):
    """The protocol of GHMALA's integrators.

    Examples:
        >>> def logdensity(x):
        ...     return -x @ x / 2
        >>> class Slide(gj.Integrator):
        ...     def integrate(self, dynamics, start, step_size, direction):
        ...         return gj.Move(dynamics.evaluate(start.position + direction * step_size))
        >>> gj.GHMALA(logdensity, 0.5, gj.PlaneRotations(2), Slide()).integrator
        Slide()
    """

    @abc.abstractmethod
    def integrate(
        self, dynamics: Dynamics, start: Point, step_size: Scalar, direction: Scalar
    ) -> Move:
        """Follow dx/dt = ξγ(x) for a time `step_size`, in a way that −ξ undoes exactly.

        Returns:
            A `Move` to y, whose `log_correction` is log|det ∂y/∂x|: zero if it preserves volume.
        """


def accept_or_flip(chain: Chain, move: Move, uniform: Scalar) -> tuple[Chain, Info]:
    """The lifted Metropolis rule: take the move, or stay and turn around."""
    xp, start, end = namespace(uniform), chain.point, move.point
    log_ratio = end.logdensity - start.logdensity + move.log_correction
    is_finite = xp.isfinite(end.logdensity + total(end.gradient))
    is_valid = xp.isfinite(end.logdensity) & move.is_reversible & ~xp.isnan(log_ratio)
    # With `exp` outermost XLA computes this once, rather than again for each of its uses.
    probability = xp.exp(xp.where(is_valid, xp.minimum(log_ratio, 0), -xp.inf))
    is_accepted = uniform < probability
    taken, turned = Chain(end, chain.direction), Chain(start, -chain.direction)
    info = Info(
        acceptance_rate=probability,
        is_accepted=is_accepted,
        solver_failed=is_finite & ~is_valid,
        is_nonfinite=~is_finite,
        num_gradients=xp.asarray(move.num_gradients, xp.int32),
    )
    return jax.tree.map(lambda a, b: xp.where(is_accepted, a, b), taken, turned), info
