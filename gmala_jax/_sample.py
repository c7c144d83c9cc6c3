"""`sample`: tune, freeze, and run."""

import os
import warnings
from collections.abc import Callable
from typing import Any

from gmala_jax._controls.controls import Controls
from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model
from gmala_jax._density.model_values import ModelValues
from gmala_jax._density.types import PyTree
from gmala_jax._engine import hosts
from gmala_jax._engine.checkpoints.file import Checkpoint, open_checkpoint, saved_call
from gmala_jax._engine.checkpoints.identity import describe_layout
from gmala_jax._engine.checkpoints.signals import deferred_signals
from gmala_jax._engine.draws import Draws
from gmala_jax._engine.driver import drive
from gmala_jax._engine.goal import Goal, Lengths
from gmala_jax._engine.index_check import check_indices
from gmala_jax._engine.lean.ensemble import suits_lean
from gmala_jax._engine.progress import progress_bar
from gmala_jax._engine.simulation import Simulation
from gmala_jax._engine.stopping import StoppingRule
from gmala_jax._postchecks.checks import checked
from gmala_jax._results.pymc_labels import observation_settings
from gmala_jax._results.result import Result
from gmala_jax._results.to_arviz import Source
from gmala_jax._statistics.diagnostic import (
    SamplingWarning,
    Spelling,
    arguments,
    for_target,
    warning_on_failure,
    with_remedies,
)
from gmala_jax._system.blas import one_blas_thread
from gmala_jax._warmup.budget import Budget
from gmala_jax._warmup.description import describe_tuning
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.tuned import Stage, Status, Tuned
from gmala_jax._warmup.warm_up import warm_up

# The options that a remedy may name.
SPELLING = arguments(
    "num_steps", "min_ess", "max_standard_error", "observable", "method", "checkpoint", "reference",
    "control_variates",
) | {"force_map": "`learn_map=True`", "tempering": "`tempering=True`"}  # fmt: skip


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
    tempering: bool = False,
    reference: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    control_variates: bool = False,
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
        method: "hmc", "mala", "gmala" or "ghmala". "auto" begins with HMC, and measures it against
            the others where the run is long enough to repay that.
        num_chains: By default 8 on a CPU, and 512 to 2048 on a GPU, by the density's cost.
        num_steps: The steps of each chain. By default, the run goes on until the draws of every
            parameter have a bulk and a tail ESS of 1000 and an R-hat of at most 1.01, or else
            warns. With `min_ess` or `max_standard_error`, it is the most steps to take.
        min_ess: Run on until every coordinate of the observable has this effective sample size.
        max_standard_error: Run on until none has a larger standard error.
        precondition: Whether to fit coordinates to the target; or a map, variances or a
            covariance matrix to use as it is, such as an earlier sampler's `preconditioner`.
        learn_map: Whether to learn a latent Gaussian or a curved map. By default, only if a linear
            one mixes poorly and the fit can repay its price. It is kept if it measures better.
        tempering: Whether to weigh separate modes, by non-reversible parallel tempering. Each
            chain is then a ladder, and the result has a `log_normalizer`.
        reference: Where the ladder starts, in unconstrained space. By default, normals about the
            start with a standard deviation of 4. Give another one, or a position's worth of them;
            "prior", for a NumPyro or PyMC model; or a normalised law with `log_prob(position)`
            and `sample(key)`, such as a NumPyro distribution.
        checkpoint: A file to save to as the run goes, and to resume from if it exists. It
            covers warm-up too. More steps or a tighter precision extend the run.
        checkpoint_every: The seconds between saves.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
        control_variates: Whether to cancel noise in the means with the gradients at hand. They are
            fitted in warm-up. `mean`, `standard_error`, `asymptotic_variance` and `ess` are then
            the controlled ones, and so are `min_ess` and `max_standard_error`.

    Returns:
        A `Result`. Read its `warnings` first.

    Examples:
        >>> def logdensity(x):
        ...     return -jnp.sum((x - 3) ** 2) / 2
        >>> result = gj.sample(logdensity, jnp.zeros(2))
        >>> result.mean.round(), result.warnings
        (array([3., 3.]), ())
    """
    goal = Goal.of(num_steps, min_ess, max_standard_error)
    with deferred_signals(has_checkpoint=checkpoint is not None) as signals:
        choices = observable, method, num_chains, precondition, learn_map
        target = _as_checkpointed(logdensity_fn, checkpoint)
        request = Request.of(target, initial_position, key, *choices, goal)
        request = request.with_tempering(tempering, reference).with_controls(control_variates)
        faults = check_indices(request.problem, request.position)
        call = request.describe()
        hosts.require_same(**call, **goal._asdict())
        with (
            open_checkpoint(checkpoint, checkpoint_every, call) as file,
            progress_bar(progress) as show,
            one_blas_thread(not request.costs.density.calls_library),
        ):
            tuned = _resumed(request, file)
            if tuned is None or tuned.stage is not Stage.DONE:
                tuned = warm_up(request, show, signals, tuned, _saver(request, file))
            values = _model_values(request)
            simulation = _begin(request, tuned, values, file)
            result = drive(simulation, _stopping_rule(request, tuned, values), show, signals, file)
        result = checked(result._replace(warnings=(*faults, *result.warnings)), request, tuned)
        result = _in_models_terms(result, values)
    options = for_target(SPELLING, is_model=request.problem.density.sites is not None)
    return _issue_warnings(result, spelling(options, min_ess, max_standard_error, tempering))


def spelling(options: Spelling, min_ess: Any, max_standard_error: Any, tempering: bool) -> Spelling:
    """Return the options that a remedy may name in this call, and its phrases for a longer run.

    With a precision to reach, `num_steps` is only a cap, so raising it need not lengthen the run.
    """
    if tempering:
        options = {k: v for k, v in options.items() if k not in ("tempering", "force_map")}
    longer = f"raise {options['num_steps']}"
    if max_standard_error is not None:
        longer = f"lower {options['max_standard_error']}"
    elif min_ess is not None:
        longer = f"raise {options['min_ess']}"
    lift_cap = f"raise {options['num_steps']}"
    if min_ess is None and max_standard_error is None:
        lift_cap = f"ask for {options['min_ess']}, which has no cap"
    return {**options, "run_longer": longer, "lift_cap": lift_cap}


def _as_checkpointed(
    target: Callable[[PyTree], Any] | Model, checkpoint: str | os.PathLike[str] | None
) -> Callable[[PyTree], Any] | Model:
    """Return `target` in the form that the checkpoint holds.

    Before version 7, a checkpoint held each of a model's angles as one number, and not as a point.
    """
    if not (isinstance(target, Model) and target._on_line and (call := saved_call(checkpoint))):
        return target
    own = describe_layout(Layout.of(target.initial_position))
    return target if call["position"] == own["position"] else target._on_line()


def _resumed(request: Request, file: Checkpoint | None) -> Tuned | None:
    if file is None or file.saved is None:
        return None
    tuned, problem = Tuned.restored(file.tuned, request.precondition), request.problem
    if not file.has_run:
        file.require_same_functions(problem, tuned.settings.sampler(problem.density.fn))
    return tuned


def _saver(request: Request, file: Checkpoint | None) -> Callable[[Tuned], None]:
    def save(tuned: Tuned) -> None:
        if file is not None:
            problem, file.tuned = request.problem, tuned.stored()
            sampler = tuned.settings.sampler(problem.density.fn)
            file.save_warm_up(problem, sampler, tuned.target_positions)

    return save


def _begin(
    request: Request, tuned: Tuned, values: ModelValues | None, file: Checkpoint | None
) -> Simulation:
    """Freeze the sampler, and load its chains from warm-up or from the checkpoint."""
    problem, num_chains = request.problem, len(tuned.positions)
    sampler, ladder = tuned.settings.sampler(problem.density.fn), tuned.settings.ladder
    draws = Draws.within_budget(
        problem.layout, sampler, num_chains, values.values.size if values else 0
    )
    compiled_from = None
    if suits_lean(num_chains, ladder):
        # A run that turns out long switches once NumPy has cost as much as compiling does.
        compiled_from = Budget(request.costs, tuned).steps_to_repay_compiling(tuned.settings)
    # Chains that ran away were given no control variates.
    controls = (tuned.controls or Controls(None, None, 0)) if request.control_variates else None
    problem = problem.controlled(request.control_variates)
    simulation = Simulation(
        problem, sampler, num_chains, request.seed, 0, draws, ladder, compiled_from, controls
    )
    if file and file.has_run:
        file.resume(simulation, request.goal.num_steps)
        return simulation
    simulation.num_warmup_gradients = tuned.num_gradients
    simulation.start(tuned.positions, is_checked=False)
    simulation.settings["tuning"] = describe_tuning(tuned, request)
    if values and values.periods:
        simulation.settings["draw_periods"] = values.periods
    if file:
        file.tuned = tuned.stored()
    return simulation


def _stopping_rule(request: Request, tuned: Tuned, values: ModelValues | None) -> StoppingRule:
    forecast = Budget(request.costs, tuned).forecast()
    lengths = Lengths.of(request.goal, forecast)
    if tuned.status is Status.ESCAPED:  # A short run is enough to say that the chains run away.
        lengths = Lengths(min(lengths.first_look, lengths.most_steps))
    return StoppingRule(request.goal, lengths, values)


def _model_values(request: Request) -> ModelValues | None:
    problem, model = request.problem, request.model
    if model and problem.observes_parameters and problem.observable is not None:
        return ModelValues(model, problem.layout, problem.observable, problem.observed)
    return model and ModelValues.of(model, problem.layout)


def _in_models_terms(result: Result, values: ModelValues | None) -> Result:
    """Return the result with a model's draws constrained, and with its data."""
    if values is None:
        return result
    found, draws, model = list(result.warnings), result.draws, values.model
    if draws is not None:
        with warning_on_failure("its draws are in unconstrained space", found):
            result = result._replace(draws=values.of_draws(draws))
    if model._observations is not None:
        with warning_on_failure("its model's data could not be read", found):
            seen = model._observations()
            settings = result.settings | observation_settings(seen, model.coords)
            data = {"_observed_data": seen.data, "_constant_data": seen.constants}
            result = result._replace(
                Source(seen, draws, model.logdensity_fn), **data, settings=settings
            )
    return result._replace(warnings=tuple(found))


def _issue_warnings(result: Result, options: Spelling) -> Result:
    result = result._replace(warnings=with_remedies(result.warnings, options))
    for text in result.warnings:
        warning = SamplingWarning(text)
        warning.code, warning.result = text.code, result
        warnings.warn(warning, stacklevel=3)
    return result
