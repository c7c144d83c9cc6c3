"""The benchmark's table for one target."""

from collections.abc import Sequence

from gmala_jax._experiments import tables
from gmala_jax._experiments.agreement import disagreement
from gmala_jax._experiments.device.timing import Trial
from gmala_jax._experiments.measurement import cost_of_step
from gmala_jax._results.text import paragraphs, table

KEY = (
    "A variance is a mean's squared error times the steps, gradients or seconds that it took, so "
    "lower is better. Seconds are the clock's for a whole call, without its compilation. "
    "A step is that of one chain."
)
_HEADINGS = (
    "chains", "", "mean", "variance\na step", "its 95%\ninterval", "variance a\ngradient",
    "variance\na second", "ns a\nstep", "seconds to\ncompile", "warnings",
)  # fmt: skip


def target_table(trials: Sequence[Trial]) -> str:
    """Each run's warnings are named in its row, and given in full below."""
    rows, notes = [list[str](_HEADINGS)], []
    for trial in trials:
        chains = f"{trial.num_chains:,}"
        for name, run in trial.runs.items():
            estimate, seconds = run.estimates[0], cost_of_step(run, "second")
            rows.append(
                [
                    chains,
                    name,
                    tables.mean_and_error(estimate),
                    tables.variance(estimate),
                    tables.interval(estimate.variance_low, estimate.variance_high),
                    tables.variance(estimate, cost_of_step(run, "gradient")),
                    tables.variance(estimate, seconds),
                    tables.number(1e9 * seconds),
                    tables.number(trial.compile_seconds[name], 2),
                    tables.warning_kinds(run),
                ]
            )
            notes += [f"Warning ({name}, {chains} chains): {text}" for text in run.warnings]
        notes += [
            f"Skipped ({name}, {chains} chains): {why}" for name, why in trial.skipped.items()
        ]
        if finding := disagreement(trial.runs):
            notes.append(f"Warning ({chains} chains): {finding}")
    if any(run.estimates[0].is_too_short for trial in trials for run in trial.runs.values()):
        notes.append(tables.TOO_SHORT_NOTE)
    exact = trials[0].exact_mean
    heading = trials[0].target + ("" if exact is None else f", whose exact mean is {exact:.5g}")
    return "\n".join(filter(None, [heading, table(rows, 2), paragraphs(notes)]))
