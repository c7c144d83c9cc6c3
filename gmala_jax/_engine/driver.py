"""The loop of `run` and `sample`: advance, show, save, and stop when told to."""

import dataclasses
from collections.abc import Callable

from gmala_jax._engine import hosts
from gmala_jax._engine.checkpoint import Checkpoint
from gmala_jax._engine.interrupts import Signals
from gmala_jax._engine.progress import Show
from gmala_jax._engine.report import report
from gmala_jax._engine.simulation import Simulation
from gmala_jax._results.result import Result
from gmala_jax._statistics.diagnostic import Diagnostic


def drive(
    simulation: Simulation,
    num_steps: int,
    show: Show,
    signals: Signals,
    checkpoint: Checkpoint | None = None,
    extend: Callable[[Simulation], int] | None = None,
) -> Result:
    """Advance until `num_steps` after burn-in, or until a signal, and return the result.

    On getting there, `extend` may name a later step to go on to.
    """
    while True:
        if extend is not None and simulation.num_steps >= num_steps:
            num_steps = extend(simulation)
        # A signal or a clock in any process decides for all of them.
        (is_due,) = hosts.largest(checkpoint is not None and checkpoint.is_due)
        is_stopped = signals.have_arrived()
        is_over = is_stopped or simulation.num_steps >= num_steps
        if checkpoint is not None and (is_due or is_over):
            checkpoint.save(simulation)
        if is_over:
            break
        simulation.advance(num_steps)
        if extend is None:
            phase = "Burn-in" if simulation.num_steps < 0 else "Sampling"
            show(phase, simulation.ensemble.step, simulation.burn_in + num_steps)
        else:
            show(f"Sampling, step {simulation.num_steps:,}", 0, None)
    if is_stopped and (signals.is_terminated or simulation.num_steps <= 0):
        signals.stop()
    simulation.finish()
    result = report(simulation, is_partial=is_stopped)
    if not is_stopped:
        return result
    finding = f"The run was interrupted at step {result.num_steps:,}, so it is partial."
    return dataclasses.replace(
        result, warnings=(Diagnostic("interrupted", finding), *result.warnings)
    )
