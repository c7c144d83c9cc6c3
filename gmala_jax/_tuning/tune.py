"""`tune`: from a density and one position to a sampler and chains in equilibrium."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmala_jax._engine.interrupts import Signals, deferred_signals
from gmala_jax._engine.progress import Show, progress_bar
from gmala_jax._kernels.base import Sampler
from gmala_jax._parts.memory import require_memory
from gmala_jax._parts.model import Model
from gmala_jax._parts.types import PyTree
from gmala_jax._statistics.diagnosis import nonfinite_gradient
from gmala_jax._statistics.ledger import NonfiniteGradient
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
        example: A place where the gradient fails, if the chains met one.
        has_gradient: Whether it is finite at each position.
    """

    design: Design
    positions: np.ndarray
    time: float
    num_steps: int
    num_gradients: int
    reach: float
    example: NonfiniteGradient | None = None
    has_gradient: np.ndarray | None = None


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
    with deferred_signals(has_checkpoint=False) as signals:
        choices = observable, method, num_chains, precondition, learn_map
        request = Request.of(logdensity_fn, initial_position, key, *choices)
        with progress_bar(progress) as show:
            tuned = warm_up(request, show, signals)
    layout, positions = request.problem.layout, tuned.positions
    fault = nonfinite_gradient(tuned.example, layout.names())
    for warning in filter(None, [fault, *reach_warnings(tuned.reach, ess=None)]):
        warnings.warn(warning.with_remedy({}), RuntimeWarning, stacklevel=2)
    if tuned.has_gradient is not None and tuned.has_gradient.any():  # `run` refuses the others.
        positions = np.resize(positions[tuned.has_gradient], positions.shape)
    return tuned.design.sampler(request.logdensity_fn), layout.unpack(positions)


@np.errstate(all="ignore")  # Far from the bulk anything can overflow, and is then rejected.
def warm_up(request: Request, show: Show, signals: Signals) -> Tuned:
    position, options = request.position, request.options
    num_chains = max(request.num_chains, _FEWEST_CHAINS)
    require_memory(
        400.0 * num_chains * len(position), f"Tuning {num_chains:,} chains", "Lower `num_chains`."
    )
    design, seed = first_design(position, options), request.seed.child("warm-up")

    def pause(*progress: Any) -> None:
        show(*progress)
        signals.stop_if_arrived()

    explorer = Explorer(
        request.problem, request.density, design, num_chains, seed, request.has_observable, pause
    )
    explorer.use(design, scatter(explorer, position, request.logdensity_fn))
    trial, reach = choose(explorer, position, options)
    kept = np.arange(request.num_chains) * num_chains // request.num_chains
    point = explorer.ensemble.chain().point.original
    return Tuned(
        design=trial.design,
        positions=np.asarray(point.position).T[kept],
        time=trial.slowest,
        num_steps=explorer.ensemble.step,
        num_gradients=explorer.num_gradients,
        reach=reach,
        example=trial.example,
        has_gradient=np.isfinite(np.asarray(point.gradient).T[kept]).all(axis=1),
    )
