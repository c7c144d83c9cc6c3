"""`External`: another library's kernel, where one of our samplers would go."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jaxtyping import Array

from gmala_jax._arguments import checks
from gmala_jax._density.density import Density
from gmala_jax._density.tracing import as_pytree
from gmala_jax._density.types import PyTree, Scalar
from gmala_jax._kernels.base import Sampler, cast
from gmala_jax._kernels.dynamics import Dynamics
from gmala_jax._kernels.external.evaluations import is_countable, marked
from gmala_jax._kernels.external.kernel import ExternalKernel
from gmala_jax._kernels.external.programs import Algorithm, trace_algorithm
from gmala_jax._kernels.kernels import Kernel
from gmala_jax._kernels.truncation import Truncation


class External(Sampler):
    """A BlackJAX kernel, or your own, as a sampler for `run`, `sweep` and `compare`.

    Its gradients are the calls that it makes of the function which `build` is given. If it makes
    none, or takes second derivatives, they are unknown, and `num_gradients` is NaN. Work that it
    also does through another function, such as a gradient written by hand, is not counted.

    Args:
        logdensity_fn: The log density of one position, up to a constant.
        build: Takes the log density, and returns an object with `init(position)`, which gives a
            state, and `step(key, state)`, which gives a new state and an info. The state is the
            position, or has a `position`. Its `logdensity` and `logdensity_grad`, and the info's
            `acceptance_rate` and `is_divergent`, feed the warnings if they are there.

    Examples:
        >>> import types
        >>> def random_walk(logdensity_fn):
        ...     def step(key, x):
        ...         move, test = jax.random.split(key)
        ...         y = x + jax.random.normal(move, x.shape)
        ...         ratio = jnp.exp(logdensity_fn(y) - logdensity_fn(x))
        ...         return jnp.where(jax.random.uniform(test) < ratio, y, x), None
        ...
        ...     return types.SimpleNamespace(init=lambda x: x, step=step)
        >>> sampler = gj.External(lambda x: -x @ x / 2, random_walk)
        >>> gj.run(sampler, jnp.zeros((64, 2)), key=0, num_steps=100).num_gradients
        12800
    """

    _algorithm: Algorithm
    _kernel_class: ClassVar[type[Kernel]] = ExternalKernel

    def __init__(
        self, logdensity_fn: Callable[[PyTree], Scalar], build: Callable[..., object]
    ) -> None:
        self.logdensity_fn = as_pytree(logdensity_fn, "logdensity_fn")
        try:
            built = build(marked(self.logdensity_fn))
        except TypeError as error:
            raise TypeError(
                "`build` must be a function of the log density alone, such as `lambda fn: "
                f"blackjax.mala(fn, 0.1)`. Calling it so failed: {error}"
            ) from error
        self._algorithm = Algorithm.of(built)
        # The kernel holds its settings itself.
        self.step_size, self.truncation = checks.floats(math.nan, "step_size"), Truncation()
        self.preconditioner = self.jitter = None

    def init(self, position: PyTree, rng_key: Array | None = None) -> PyTree:
        """Return the kernel's own state of one chain."""
        return self._algorithm.start(position, jax.random.key(0) if rng_key is None else rng_key)

    @property
    def step(self) -> Callable[[Array, PyTree], tuple[PyTree, PyTree]]:
        """The kernel's own `step(rng_key, state)`."""
        return self._algorithm.step

    def _bind(self, density: Density, chain_axis: str | None = None) -> Kernel:
        dynamics = Dynamics(density.value_and_gradient, None, None, self.truncation, chain_axis)
        init, step = trace_algorithm(self._algorithm, density.layout)
        unused = cast(self.step_size, density.layout.dtype), None
        return ExternalKernel(dynamics, None, *unused, init, step, is_countable(step.program.jaxpr))

    def _arguments(self) -> dict[str, Any]:
        return {"logdensity_fn": self.logdensity_fn}
