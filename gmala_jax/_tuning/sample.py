"""`sample`: tune, freeze, and run."""

import dataclasses
import functools
import os
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmala_jax._engine import hosts
from gmala_jax._engine.checkpoint import open_checkpoint
from gmala_jax._engine.chunk import DRAW_STATS
from gmala_jax._engine.draws import Draws
from gmala_jax._engine.driver import drive
from gmala_jax._engine.interrupts import deferred_signals
from gmala_jax._engine.lapack_batches import in_safe_batches
from gmala_jax._engine.progress import progress_bar
from gmala_jax._engine.simulation import Simulation
from gmala_jax._parts import checks
from gmala_jax._parts.model import Model
from gmala_jax._parts.precision import full_precision
from gmala_jax._parts.tracing import trace
from gmala_jax._parts.types import PyTree
from gmala_jax._results.result import Result
from gmala_jax._statistics.diagnostic import (
    SamplingWarning,
    Spelling,
    arguments,
    warning_on_failure,
    with_remedies,
)
from gmala_jax._tuning import memento
from gmala_jax._tuning.goal import Goal, first_look, usual_length
from gmala_jax._tuning.reach import reach_warnings
from gmala_jax._tuning.request import Request
from gmala_jax._tuning.tune import Tuned, warm_up

# The options that a remedy may name.
SPELLING = arguments(
    "num_steps", "min_ess", "max_standard_error", "observable", "method", "checkpoint"
)
_DRAW_BYTES = 2**28
_MOST_DRAWS = 2**20
_COORDINATES = {
    "NoneType": "the target's own coordinates",
    "DiagonalMap": "rescaled coordinates",
    "LowRankMap": "coordinates whitened by a low-rank map",
    "DenseMap": "whitened coordinates",
    "LearnedMap": "the coordinates of a learned map",
}


def sample(
    logdensity_fn: Callable[[PyTree], Any] | Model,
    initial_position: PyTree = None,
    *,
    key: Any = 0,
    observable: Callable[[PyTree], PyTree] | None = None,
    method: str = "auto",
    num_chains: int | None = None,
    num_steps: int | None = None,
    min_ess: float | None = None,
    max_standard_error: float | None = None,
    precondition: Any = True,
    learn_map: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
) -> Result:
    """Tune a sampler to a density, freeze it, and estimate the mean of an observable.

    Draws are kept, thinned to fit in 256 MB. Each of the result's `warnings` is also issued as a
    `SamplingWarning`. After tuning, Ctrl-C ends the run early and returns what it has, with
    `is_partial` set.

    Args:
        logdensity_fn: The log density of one position, up to a constant; or a `Model`.
        initial_position: One position, which need not be a good one. A `Model` has its own.
        key: An integer or a JAX key. It fixes the tuning too.
        observable: Maps one position, or a `Model`'s constrained values, to a pytree. Tuning
            then serves this observable. By default, the position itself.
        method: "mala", "gmala" or "ghmala", or "auto" for whichever measures best.
        num_chains: By default 64 to 256 on a CPU, by the density's cost, and 8 times that on a GPU.
        num_steps: The steps of each chain. By default some 50 autocorrelation times. With
            `min_ess` or `max_standard_error`, the most that may be taken.
        min_ess: Run on until every coordinate of the observable has this effective sample size.
        max_standard_error: Run on until none has a larger standard error.
        precondition: Whether to fit coordinates to the target; or a map, variances or a
            covariance matrix to use as it is, such as an earlier sampler's `preconditioner`.
        learn_map: Whether to learn a curved map. By default, only if a linear one mixes poorly,
            and it is kept only if it measures better.
        checkpoint: A file to save to as the run goes, and to resume from if it exists. A
            resumed call does not tune again; more steps or a tighter precision extend the run.
        checkpoint_every: The seconds between saves.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
    """
    num_steps = None if num_steps is None else checks.count(num_steps, "num_steps")
    goal = Goal.of(min_ess, max_standard_error, num_steps)
    with deferred_signals(has_checkpoint=checkpoint is not None) as signals:
        choices = observable, method, num_chains, precondition, learn_map
        request = Request.of(logdensity_fn, initial_position, key, *choices)
        call = memento.describe_call(request, num_chains)
        hosts.require_same(
            **call, num_steps=num_steps, min_ess=min_ess, max_standard_error=max_standard_error
        )
        with (
            open_checkpoint(checkpoint, checkpoint_every, call) as file,
            progress_bar(progress) as show,
        ):
            if file and file.saved:
                tuned = memento.recall(file.tuned, request)
                simulation = _simulation(request, tuned)
                file.resume(simulation, num_steps)
            else:
                tuned = warm_up(request, show, signals)
                simulation = _simulation(request, tuned)
                simulation.start(tuned.positions, is_checked=False)
                if file:
                    file.tuned = memento.remember(tuned)
            if goal is None:
                length, extend = num_steps or usual_length(request, tuned), None
            else:
                length, extend = 0, functools.partial(goal.extend, first_look(request, tuned))
            result = drive(simulation, length, show, signals, file, extend)
        found, draws = list(result.warnings), result.draws
        if goal and not result.is_partial:
            found += goal.shortfall(simulation)
        found += reach_warnings(tuned.reach, ess=result.num_chains * result.num_steps / tuned.time)
        if request.model is not None and draws is not None:
            with warning_on_failure("its draws are in unconstrained space", found):
                draws = _constrain(request.model, draws)
    found = with_remedies(found, spelling(SPELLING, min_ess, max_standard_error))
    return _announce(dataclasses.replace(result, warnings=found, draws=draws))


def spelling(options: Spelling, min_ess: Any, max_standard_error: Any) -> Spelling:
    """Add how to ask for a longer run. With a precision to reach, `num_steps` is only a cap."""
    longer = f"raise {options['num_steps']}"
    if max_standard_error is not None:
        longer = f"lower {options['max_standard_error']}"
    elif min_ess is not None:
        longer = f"raise {options['min_ess']}"
    return {**options, "run_longer": longer}


def _announce(result: Result) -> Result:
    for text in result.warnings:
        warning = SamplingWarning(text)
        warning.code, warning.result = text.code, result
        warnings.warn(warning, stacklevel=3)
    return result


def _simulation(request: Request, tuned: Tuned) -> Simulation:
    problem, num_chains, model = request.problem, len(tuned.positions), request.model
    sampler = tuned.design.sampler(request.density)
    width = problem.layout.size + len(DRAW_STATS) + (_constrained_size(request) if model else 0)
    room = min(_DRAW_BYTES // (width * problem.layout.dtype.itemsize), _MOST_DRAWS)
    draws = Draws.empty(problem.layout, num_chains, 1, 2 * max(1, room // (2 * num_chains)))
    draws.reserve(0)
    simulation = Simulation(problem, sampler, num_chains, request.seed, 0, draws)
    simulation.num_warmup_gradients = tuned.num_gradients
    coordinates = _COORDINATES.get(type(tuned.design.map).__name__, "the given coordinates")
    simulation.settings["tuning"] = {
        "choice": f"Tuning chose {type(sampler).__name__} in {coordinates}.",
        "method": request.options.method,
        "num_steps": tuned.num_steps,
        "autocorrelation_time": tuned.time,
    }
    if model is not None:
        simulation.settings |= {"dims": model.dims, "coords": model.coords}
    return simulation


def _constrained_size(request: Request) -> int:
    assert request.model is not None
    layout, constrain = request.problem.layout, request.model.constrain
    if request.problem.observes_parameters:
        return request.problem.observed.size
    return trace(constrain, layout, "constrain", is_differentiated=False)[1].size


def _constrain(model: Model, draws: PyTree) -> PyTree:
    """Map draws shaped (chain, draw, ...) to the model's own values, a draw at a time."""
    constrain = functools.partial(in_safe_batches, jax.vmap(model.constrain, -1, -1))
    by_draw = jax.tree.map(lambda a: np.moveaxis(a, 0, -1), draws)
    with full_precision():
        values = jax.jit(lambda x: jax.lax.map(constrain, x))(by_draw)
    return jax.tree.map(lambda a: np.moveaxis(np.asarray(a), -1, 0), values)
