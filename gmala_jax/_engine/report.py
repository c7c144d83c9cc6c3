"""From a simulation to its `Result`."""

import functools
import math
from typing import Any

import numpy as np

from gmala_jax._density.density import Point
from gmala_jax._density.layout import Layout
from gmala_jax._density.over_rows import over_rows
from gmala_jax._density.tracing import Traced
from gmala_jax._engine.causes import Causes
from gmala_jax._engine.estimation import estimation
from gmala_jax._engine.simulation import Simulation
from gmala_jax._engine.workload import Problem
from gmala_jax._kernels.base import Sampler, State, cast
from gmala_jax._kernels.external.sampler import External
from gmala_jax._kernels.kernels import TrajectoryStats
from gmala_jax._kernels.samplers import GHMALA, GMALA, HMC
from gmala_jax._kernels.skews import DenseSkew, PlaneRotations
from gmala_jax._results.result import Result
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.diagnosis import diagnose
from gmala_jax._statistics.diagnostic import Diagnostic, warning_on_failure
from gmala_jax._statistics.divergences import hidden_mass
from gmala_jax._statistics.estimates import Estimates
from gmala_jax._statistics.ladder_record import LadderRecord
from gmala_jax._statistics.run_record import RunRecord
from gmala_jax._statistics.running_sums import RunningSums
from gmala_jax._statistics.series import monitored
from gmala_jax._statistics.tails import heavy_derived_tails, heavy_tails
from gmala_jax._system.installation import versions

_MOST_TAIL_NUMBERS = 2**23
_STAT_TYPES = {"diverging": bool, "n_steps": np.int32}


def report(simulation: Simulation, is_partial: bool = False) -> Result:
    """The result, whose warnings have no remedies yet: those depend on who called."""
    problem, ensemble, totals = simulation.problem, simulation.ensemble, simulation.totals()
    layout, rows = problem.layout, problem.rows
    point, direction, *_ = ensemble.chain()
    x, logdensity, gradient = map(np.asarray, point.original[:3])
    plain, choice = estimation(simulation, totals)
    record = _record(simulation, totals, plain.batches, point.original)
    estimates = _settle_constants((choice or plain).estimates, record)
    rates = totals.counts._make(float(n.mean()) / totals.num_steps for n in totals.counts)
    is_hybrid = isinstance(simulation.sampler, GHMALA)
    draws, draw_stats, settings, warnings = None, None, {}, list[Diagnostic]()
    with warning_on_failure("it could not be checked", warnings):
        warnings += diagnose(record)
    with warning_on_failure("its draws could not be gathered and checked", warnings):
        if simulation.draws is not None:
            values = simulation.draws.values
            draws, draw_stats = _unpack_draws(layout, ensemble.workload.kernel.draw_stats, values)
            if isinstance(simulation.sampler, External):
                del draw_stats["direction"]
            if not warnings:  # Poor mixing can look like heavy tails.
                warnings += filter(None, [_heavy_tails(problem, values)])
        # Divergences are only a symptom if the chains run away or are stuck.
        if not {"runaway", "stuck"} & {warning.code for warning in warnings}:
            warnings += filter(None, [hidden_mass(record, draw_stats)])
    causes = Causes(problem.density, x)
    with warning_on_failure("it could not be checked for rounding", warnings):
        warnings[:0] = filter(None, [causes.rounding(warnings)])
    with warning_on_failure("it could not be checked for a period", warnings):
        has_normalizer = simulation.ladder is not None
        warnings[:0] = filter(None, [causes.period(warnings, problem.names, has_normalizer)])
    with warning_on_failure("its settings could not be described", warnings):
        settings = _settings(simulation)
    if choice is not None:
        settings["control_variates"] = choice.describe()
        warnings += filter(None, [choice.warning(record.observed_names)])
    normalizer = None, None
    if simulation.ladder is not None:
        ladder = LadderRecord(cast(simulation.ladder, layout.dtype), record.batches(rows.ladder))
        with warning_on_failure("its ladder could not be checked", warnings):
            normalizer, settings["tempering"] = ladder.log_normalizer(), ladder.describe()
            warnings += ladder.diagnose()
    costs: Any = simulation.num_gradients, simulation.num_warmup_gradients + causes.num_gradients
    if not ensemble.workload.kernel.counts_gradients:
        costs = math.nan, math.nan
    return Result(
        **{name: problem.observed.unpack(value.T) for name, value in estimates._asdict().items()},
        draws=draws,
        draw_stats=draw_stats,
        state=State(layout.unpack(x.T), logdensity, layout.unpack(gradient.T), direction),
        acceptance_rate=1 - float(rates.rejections),
        hybrid_acceptance_rate=1 - float(rates.hybrid_rejections) if is_hybrid else math.nan,
        solver_failure_rate=float(rates.solver_failures),
        nonfinite_rate=float(rates.nonfinite_moves),
        num_divergences=int(totals.counts.divergences.sum()),
        log_normalizer=normalizer[0],
        log_normalizer_error=normalizer[1],
        num_chains=totals.num_chains,
        num_steps=totals.num_steps,
        seconds=ensemble.seconds,
        num_gradients=costs[0],
        num_warmup_gradients=costs[1],
        warnings=tuple(warnings),
        is_partial=is_partial,
        settings=settings,
    )


def _settle_constants(estimates: Estimates, record: RunRecord) -> Estimates:
    """Fill in the estimates of constant series: exact if the chains moved, else an ESS of 1."""
    is_constant = estimates.standard_deviation == 0

    def settled(**values: float) -> Estimates:
        fields = {k: np.where(is_constant, v, getattr(estimates, k)) for k, v in values.items()}
        return estimates._replace(**fields)

    if record.moves.any():
        return settled(ess=record.observed.num_draws, rhat=1)
    return settled(ess=1, standard_error=math.nan, asymptotic_variance=math.nan)


def _record(
    simulation: Simulation, totals: RunningSums, observed: Batches, last: Point
) -> RunRecord:
    problem, names = simulation.problem, simulation.problem.names
    prefix = "" if simulation.sampler.preconditioner is None else "the preconditioned "
    return RunRecord(
        totals,
        problem.rows,
        observed,
        observed_names=problem.observed_names,
        are_derived=problem.are_derived,
        names=names,
        monitored_names=[prefix + names[i] for i in monitored(len(names))],
        centre=np.asarray(simulation.ensemble.workload.offsets.centre),
        position=np.asarray(last.position),
        logdensity=np.asarray(last.logdensity),
        gradient=np.asarray(last.gradient),
    )


def _unpack_draws(
    layout: Layout, names: tuple[str, ...], values: np.ndarray
) -> tuple[Any, dict[str, np.ndarray]]:
    values = values.transpose(2, 0, 1)
    stats = {name: values[..., layout.size + i] for i, name in enumerate(names)}
    for name in TrajectoryStats._fields:  # Draws from a checkpoint before version 4 lack them.
        if name in stats and np.isnan(stats[name][:, :1]).all() and values.shape[1]:
            del stats[name]
    stats |= {name: stats[name].astype(kind) for name, kind in _STAT_TYPES.items() if name in stats}
    return layout.unpack(values[..., : layout.size]), stats


def _heavy_tails(problem: Problem, draws: np.ndarray) -> Diagnostic | None:
    """Warn of tails too heavy for a parameter's variance, or else for any other value's mean."""
    if problem.log_weight is not None or not draws.size:
        return None
    width = max(problem.layout.size, problem.observed.size)
    stride = -(-len(draws) * draws.shape[2] * width // _MOST_TAIL_NUMBERS)
    positions = draws[::stride, : problem.layout.size].transpose(2, 0, 1)
    values = positions if problem.observable is None else _observe(problem.observable, positions)
    series, is_derived = problem.angles.centred(np.moveaxis(values, 2, 0)), problem.are_derived
    names = np.array(problem.observed_names, object)
    own, derived = ((series[rows], names[rows].tolist()) for rows in (~is_derived, is_derived))
    return heavy_tails(*own, problem.observes_parameters) or heavy_derived_tails(*derived)


def _observe(observable: Traced, positions: np.ndarray) -> np.ndarray:
    values = over_rows(observable, positions.reshape(-1, positions.shape[2]))
    return values.reshape(*positions.shape[:2], -1)


def _settings(simulation: Simulation) -> dict[str, Any]:
    devices, labels = simulation.ensemble.devices, simulation.problem.labels
    return {
        **describe(simulation.sampler),
        "seed": functools.reduce(lambda high, low: high << 32 | low, simulation.seed.words),
        "burn_in": simulation.burn_in - simulation.num_control_steps,
        "keep_every": simulation.draws and simulation.draws.keep_every,
        "has_observable": simulation.problem.observable is not None,
        "observes_parameters": simulation.problem.observes_parameters,
        "is_weighted": simulation.problem.log_weight is not None,
        "periods": simulation.problem.periods,
        "dtype": simulation.problem.layout.dtype.name,
        "device": devices[0].device_kind,
        "num_devices": len(devices),
        "versions": versions(),
        **simulation.settings,
        **({"dims": labels.dims, "coords": labels.coords} if labels else {}),
    }


def describe(sampler: Sampler) -> dict[str, Any]:
    """Name a sampler and its main settings. `alpha` is the largest entry of J."""
    settings: dict[str, Any] = {
        "sampler": type(sampler).__name__,
        "step_size": None if isinstance(sampler, External) else float(sampler.step_size),
        "preconditioner": sampler.preconditioner and type(sampler.preconditioner).__name__,
        "jitter": 0.0 if sampler.jitter is None else float(sampler.jitter),
    }
    if isinstance(sampler, GMALA):
        settings["proposal"] = type(sampler.proposal).__name__
    if isinstance(sampler, GHMALA):
        settings["integrator"] = type(sampler.integrator).__name__
        settings["num_substeps"] = int(sampler.num_substeps)
    if isinstance(sampler, HMC):
        settings["num_substeps"] = float(sampler.num_substeps)
        settings["precision"] = float(sampler.precision)
    skew, _ = sampler._parts()
    if isinstance(skew, DenseSkew | PlaneRotations):
        entries = skew.matrix if isinstance(skew, DenseSkew) else skew.weights
        settings["alpha"] = float(np.abs(entries).max())
    return settings
