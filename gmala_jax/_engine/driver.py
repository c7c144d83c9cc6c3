"""The loop of `run` and `sample`: advance, show, save, and stop when told to."""

import dataclasses
from collections.abc import Callable

from gmala_jax._engine import hosts
from gmala_jax._engine.checkpoint import Checkpoint
from gmala_jax._engine.interrupts import deferred_signals
from gmala_jax._engine.progress import Show
from gmala_jax._engine.report import report
from gmala_jax._engine.simulation import Simulation
from gmala_jax._results.result import Result


def drive(
    simulation: Simulation,
    num_steps: int,
    show: Show,
    checkpoint: Checkpoint | None = None,
    extend: Callable[[Simulation], int] | None = None,
) -> Result:
    """Advance until `num_steps` after burn-in, or until Ctrl-C, and return the result.

    On getting there, `extend` may name a later step to go on to.
    """
    with deferred_signals(catches_termination=checkpoint is not None) as signals:
        while True:
            if extend is not None and simulation.num_steps >= num_steps:
                num_steps = extend(simulation)
            is_due = checkpoint is not None and checkpoint.is_due
            # A signal or a clock in any process decides for all of them.
            is_due, is_interrupted, is_terminated = hosts.largest(
                is_due, signals.is_interrupted, signals.is_terminated
            )
            is_over = is_interrupted or is_terminated or simulation.num_steps >= num_steps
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
        signals.is_terminated |= bool(is_terminated)
    simulation.finish()
    if not (is_interrupted or signals.is_interrupted):
        return report(simulation)
    if simulation.num_steps <= 0:
        raise KeyboardInterrupt
    result = report(simulation, is_partial=True)
    remedy = "Repeat the call to go on." if checkpoint else "With `checkpoint`, a run can resume."
    warning = f"The run was interrupted at step {result.num_steps:,}, so it is partial. {remedy}"
    return dataclasses.replace(result, warnings=(warning, *result.warnings))
