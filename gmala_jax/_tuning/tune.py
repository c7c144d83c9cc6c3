"""`tune`: from a density and one position to a sampler and chains in equilibrium."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmala_jax._engine.progress import Show, progress_bar
from gmala_jax._kernels.base import Sampler
from gmala_jax._parts import checks
from gmala_jax._parts.model import Model
from gmala_jax._parts.types import PyTree
from gmala_jax._tuning.design import Design
from gmala_jax._tuning.explorer import Explorer
from gmala_jax._tuning.reach import reach_warnings
from gmala_jax._tuning.request import Request
from gmala_jax._tuning.starts import scatter
from gmala_jax._tuning.strategy import choose, first_design

_FEWEST_CHAINS = 64  # Tuning measures across the ensemble, however few chains the run will have.


class Tuned(NamedTuple):
    """The outcome of warm-up.

    Attributes:
        time: The slowest autocorrelation time, in steps.
        reach: How many standard deviations out the learned map holds, if there is one.
    """

    design: Design
    positions: np.ndarray
    time: float
    num_steps: int
    num_gradients: int
    reach: float


def tune(
    logdensity_fn: Callable[[PyTree], Any] | Model,
    initial_position: PyTree = None,
    *,
    key: Any = 0,
    observable: Callable[[PyTree], PyTree] | None = None,
    method: str = "auto",
    num_chains: int | None = None,
    precondition: Any = True,
    learn_map: bool | None = None,
    progress: bool | None = None,
) -> tuple[Sampler, PyTree]:
    """The first half of `sample`, with the same arguments.

    Returns a sampler whose settings are frozen, and warmed-up positions to `run` it from. For a
    `Model` both are in its unconstrained coordinates.
    """
    arguments = observable, method, num_chains, precondition, learn_map
    request = Request.of(logdensity_fn, initial_position, key, *arguments)
    with progress_bar(progress) as show:
        tuned = warm_up(request, show)
    for warning in reach_warnings(tuned.reach, ess=None):
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    positions = request.problem.layout.unpack(tuned.positions)
    return tuned.design.sampler(request.logdensity_fn), positions


@np.errstate(all="ignore")  # Far from the bulk anything can overflow, and is then rejected.
def warm_up(request: Request, show: Show) -> Tuned:
    position, options = request.position, request.options
    num_chains = max(request.num_chains, _FEWEST_CHAINS)
    checks.require_memory(
        400.0 * num_chains * len(position), f"Tuning {num_chains:,} chains", "Lower `num_chains`."
    )
    design, seed = first_design(position, options), request.seed.child("warm-up")
    explorer = Explorer(
        request.problem, request.traced, design, num_chains, seed, request.has_observable, show
    )
    explorer.use(design, scatter(explorer, position))
    trial, reach = choose(explorer, position, options)
    kept = np.arange(request.num_chains) * num_chains // request.num_chains
    steps = explorer.ensemble.step
    return Tuned(
        trial.design, explorer.positions[kept], trial.slowest, steps, explorer.num_gradients, reach
    )
