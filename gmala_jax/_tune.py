"""`tune`: from a density and one position to a sampler and chains in equilibrium."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from gmala_jax._density.model import Model
from gmala_jax._density.types import PyTree
from gmala_jax._engine.checkpoints.signals import deferred_signals
from gmala_jax._engine.goal import Goal
from gmala_jax._engine.index_check import check_indices
from gmala_jax._engine.progress import progress_bar
from gmala_jax._kernels.base import Sampler
from gmala_jax._statistics.diagnosis import nonfinite_gradient
from gmala_jax._statistics.diagnostic import Diagnostic, for_target
from gmala_jax._statistics.tails import map_tails
from gmala_jax._system.blas import one_blas_thread
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.warm_up import warm_up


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
    """The first half of `sample`, with the same arguments but for tempering and the run.

    It tunes as `sample` does for its default length, an effective sample size of about 1000.

    Returns:
        A sampler whose settings are frozen, and warmed-up positions to `run` it from. For a `Model`
        both are in its unconstrained coordinates.

    Examples:
        >>> def logdensity(x):
        ...     return -jnp.sum((x - 3) ** 2) / 2
        >>> sampler, positions = gj.tune(logdensity, jnp.zeros(2))
        >>> gj.run(sampler, positions, key=1, num_steps=500).mean.round()
        array([3., 3.])
    """
    with deferred_signals(has_checkpoint=False) as signals:
        choices = observable, method, num_chains, precondition, learn_map
        request = Request.of(logdensity_fn, initial_position, key, *choices, Goal(None))
        _warn(request, *check_indices(request.problem, request.position))
        with (
            progress_bar(progress) as show,
            one_blas_thread(not request.costs.density.calls_library),
        ):
            tuned = warm_up(request, show, signals)
    layout, positions = request.problem.layout, tuned.positions
    fault = nonfinite_gradient(tuned.example, request.problem.names)
    _warn(request, fault, *map_tails(tuned.valid_radius, ess=None))
    if fault:
        positions = _with_finite_gradients(TuningChains(request, tuned, show), positions)
    return tuned.settings.sampler(request.problem.density.fn), layout.unpack(positions)


def _warn(request: Request, *findings: Diagnostic | None) -> None:
    options = for_target({}, is_model=request.problem.density.sites is not None)
    for finding in filter(None, findings):
        warnings.warn(finding.with_remedy(options), RuntimeWarning, stacklevel=3)


def _with_finite_gradients(chains: TuningChains, positions: np.ndarray) -> np.ndarray:
    """Replace the positions that `run` would refuse by copies of the others."""
    is_finite = np.isfinite(chains.evaluate(positions).gradient).all(axis=1)
    return np.resize(positions[is_finite], positions.shape) if is_finite.any() else positions
