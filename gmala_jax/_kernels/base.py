"""What all samplers share: from a user's pytree and key to a flat kernel and its noise."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._arguments import checks
from gmala_jax._arguments.display import Displayed
from gmala_jax._density.density import Density, Point
from gmala_jax._density.layout import Layout, as_arrays
from gmala_jax._density.tracing import as_pytree, trace
from gmala_jax._density.types import PyTree, Scalar
from gmala_jax._kernels.dynamics import Dynamics
from gmala_jax._kernels.forward_only import forward_only
from gmala_jax._kernels.kernels import Kernel, Noise
from gmala_jax._kernels.moves import Chain, Info, Mover
from gmala_jax._kernels.skews import Field, Skew
from gmala_jax._kernels.truncation import Truncation
from gmala_jax._maps.linear.map import as_map
from gmala_jax._maps.map import FittedMap, Map, in_coordinates


class State(NamedTuple):
    """One chain, in the user's structure and coordinates.

    Attributes:
        position: Where it is.
        logdensity: ℓ there.
        logdensity_grad: Its gradient, shaped like the position.
        direction: ξ = ±1.

    Examples:
        >>> state = gj.MALA(lambda x: -x @ x / 2, 0.5).init(jnp.ones(2))
        >>> state.logdensity_grad.tolist(), int(state.direction)
        ([-1.0, -1.0], 1)
    """

    position: PyTree
    logdensity: Any
    logdensity_grad: PyTree
    direction: Any


class Sampler(Displayed):
    """The base of MALA, GMALA, GHMALA and HMC, which all take these arguments.

    Args:
        logdensity_fn: The log density of one position, up to a constant.
        step_size: h, in y = x + hg + √(2h)χ. For `HMC`, the time ε of a substep.
        preconditioner: The target's variances, its covariance matrix, or a `Map`. The chain moves
            in the whitened coordinates, and h, J and the truncation apply there.
        truncation: A `Truncation`, for gradients that are not Lipschitz.
        jitter: The share of steps that take a much smaller, random step size. That lets chains
            through regions for which h is too large.

    Examples:
        >>> def logdensity(x):
        ...     return -x @ x / 2
        >>> sampler = gj.MALA(logdensity, 0.5)
        >>> state, info = sampler.step(jax.random.key(0), sampler.init(jnp.ones(2)))
        >>> state.position.shape
        (2,)
    """

    logdensity_fn: Callable[[PyTree], Scalar]
    step_size: Scalar
    preconditioner: Map | None
    truncation: Truncation
    jitter: Scalar | None
    _kernel_class: ClassVar[type[Kernel]]

    def __init__(
        self,
        logdensity_fn: Callable[[PyTree], Scalar],
        step_size: Any,
        *,
        preconditioner: Any = None,
        truncation: Truncation | None = None,
        jitter: Any = None,
    ) -> None:
        if not isinstance(truncation, Truncation | None):
            raise TypeError(f"`truncation` must be a Truncation, not {truncation!r}.")
        if jitter is not None:
            jitter = checks.floats(jitter, "jitter")
            if jitter.shape != () or not (checks.is_traced(jitter) or 0 <= jitter <= 1):
                raise ValueError(f"`jitter` must be a share between 0 and 1, but it is {jitter}.")
        self.logdensity_fn = as_pytree(logdensity_fn, "logdensity_fn")
        self.step_size = checks.positive(step_size, "step_size")
        self.preconditioner = as_map(preconditioner)
        self.truncation = truncation or Truncation()
        self.jitter = jitter

    def init(self, position: PyTree, rng_key: Any = None) -> State:
        """Return the state of one chain. Its direction is random given a key, and +1 without.

        A loop that calls this whenever the density changes, such as a Gibbs sweep, is biased if the
        direction restarts at +1 each time. Carry it over with
        `sampler.init(position)._replace(direction=state.direction)`. A new key each time is exact
        too, but the chain then loses its momentum.

        Returns:
            The `State` of one chain.

        Examples:
            >>> float(gj.MALA(lambda x: -x @ x / 2, 0.5).init(jnp.ones(2)).logdensity)
            -1.0
        """
        position = as_arrays(position, "position")
        layout = Layout.of(position)
        if not layout.size:
            raise ValueError("`position` holds no numbers; pass an array that is not empty.")
        density = Density.of(self.logdensity_fn, layout)
        kernel = self._bind(density)
        point = kernel.dynamics.density(layout.flatten(position))
        if not checks.is_traced((kernel, point)):
            density.check_start(jax.tree.map(lambda leaf: np.asarray(leaf)[None], point))
            kernel.probe(np.asarray(point.position)[None])
        is_forward = rng_key is None or jax.random.bernoulli(rng_key)
        return _state(Chain(point, jnp.where(is_forward, 1, -1).astype(layout.dtype)), layout)

    @property
    def step(self) -> Callable[[Any, State], tuple[State, Info]]:
        """`step(rng_key, state)` advances one chain, and returns its new state and an `Info`."""
        # A bound method of a module hashes its arrays, which `jit` and `scan` would trip over.
        return jax.tree_util.Partial(_step, self)

    def _parts(self) -> tuple[Skew | Field | None, Mover | None]:
        return None, None

    def _bind(self, density: Density, chain_axis: str | None = None) -> Kernel:
        (skew, mover), layout, traced = self._parts(), density.layout, density.value_and_gradient
        parts = _bind_map(self.preconditioner, layout), _bind_skew(skew, layout), self.truncation
        dynamics = Dynamics(traced, *cast(parts, layout.dtype), _chain_axis=chain_axis)
        mover = mover and cast(mover, layout.dtype)._bind(dynamics, layout)
        return self._kernel_class(
            dynamics, mover, *cast((self.step_size, self.jitter), layout.dtype)
        )


def _step(sampler: Sampler, rng_key: Any, state: State) -> tuple[State, Info]:
    layout = Layout.of(state.position)
    kernel = sampler._bind(Density.of(sampler.logdensity_fn, layout))
    normal_key, uniform_key, shared_key = jax.random.split(rng_key, 3)
    # A uniform of exactly 0, one in 2²³ in float32, would accept a move however bad.
    least = jnp.finfo(layout.dtype).eps / 2
    noise = Noise(
        jax.random.normal(normal_key, (layout.size,), layout.dtype),
        jax.random.uniform(uniform_key, (kernel.num_uniforms,), layout.dtype, minval=least),
        jax.random.uniform(shared_key, (), layout.dtype),
    )
    logdensity, direction = (
        jnp.asarray(v, layout.dtype) for v in (state.logdensity, state.direction)
    )
    point = Point(layout.flatten(state.position), logdensity, layout.flatten(state.logdensity_grad))
    chain, info, *_ = kernel(Chain(in_coordinates(kernel.dynamics.map, point), direction), noise)
    if reason := kernel.mover and kernel.mover._why_forward_only():
        chain, info = forward_only((chain, info), reason)
    return _state(chain, layout), info


def _state(chain: Chain, layout: Layout) -> State:
    x, logdensity, gradient, _ = chain.point.original
    return State(layout.unflatten(x), logdensity, layout.unflatten(gradient), chain.direction)


def _bind_skew(skew: Skew | Field | None, layout: Layout) -> Skew | Field | None:
    if skew is None:
        return None
    if isinstance(skew, Field):
        fn, output = trace(skew.fn, layout, "Field(fn)")
        skew, size = Field(fn), output.size
    else:
        size = skew._dimension
    if size != layout.size:
        raise ValueError(
            f"`skew` has size {size}, but a position has {layout.size} coordinates. "
            f"Pass a ({layout.size}, {layout.size}) matrix or PlaneRotations({layout.size})."
        )
    return skew


def _bind_map(map: Map | None, layout: Layout) -> Map | None:
    """Return `map`, or refuse one of the wrong size. Only a built-in map's size is known."""
    size = len(map.centre) if isinstance(map, FittedMap) else layout.size
    if size != layout.size:
        raise ValueError(
            f"`preconditioner` has size {size}, but a position has {layout.size} coordinates. "
            "Pass one that was made for this target."
        )
    return map


def cast(tree: Any, dtype: np.dtype) -> Any:
    """Give every float the chain's dtype, so that none promotes it and none is a constant."""

    def cast_leaf(leaf: Any) -> Any:
        if isinstance(leaf, float | np.floating):
            return np.asarray(leaf, dtype)
        return leaf.astype(dtype) if eqx.is_inexact_array(leaf) and leaf.dtype != dtype else leaf

    return jax.tree.map(cast_leaf, tree)
