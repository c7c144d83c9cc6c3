"""The loop of `run` and `sample`: advance, show, save, and stop when told to."""

import dataclasses
import math

from gmala_jax._engine import hosts
from gmala_jax._engine.checkpoints.file import Checkpoint
from gmala_jax._engine.checkpoints.signals import Signals
from gmala_jax._engine.progress import Show
from gmala_jax._engine.report import report
from gmala_jax._engine.simulation import Simulation
from gmala_jax._engine.stopping import StoppingRule
from gmala_jax._results.result import Result
from gmala_jax._statistics.diagnostic import Diagnostic


def drive(
    simulation: Simulation,
    rule: StoppingRule,
    show: Show,
    signals: Signals,
    checkpoint: Checkpoint | None,
) -> Result:
    """Advance until the goal or a signal, and return the result."""
    num_steps = -simulation.burn_in
    while True:
        if simulation.num_steps >= num_steps:
            num_steps = rule.next_stop(simulation)
        # A signal or a clock in any process decides for all of them.
        (is_due,) = hosts.largest(checkpoint is not None and checkpoint.is_due)
        is_stopped = signals.have_arrived()
        is_over = is_stopped or simulation.num_steps >= num_steps
        if checkpoint is not None and (is_due or is_over):
            checkpoint.save(simulation)
        if is_over:
            break
        simulation.advance(num_steps)
        _show_progress(simulation, rule, show)
    if is_stopped and (signals.is_terminated or simulation.num_steps <= 0):
        signals.stop()
    simulation.finish()
    result = report(simulation, is_partial=is_stopped)
    if is_stopped:
        finding = f"The run was interrupted at step {result.num_steps:,}, so it is partial."
        warnings = Diagnostic("interrupted", finding), *result.warnings
    else:
        warnings = *result.warnings, *rule.warnings(simulation)
    return dataclasses.replace(result, warnings=warnings)


def _show_progress(simulation: Simulation, rule: StoppingRule, show: Show) -> None:
    phase = "Burn-in" if simulation.num_steps < 0 else "Sampling"
    if rule.lengths.first_look < math.inf:
        phase += f", {simulation.num_gradients:,} gradients"
    show(phase, simulation.ensemble.step, simulation.burn_in + rule.expected_steps)
