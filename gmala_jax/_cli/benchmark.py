"""`gmala benchmark`: the samplers' variance and speed on one device, as the chains grow."""

import argparse
import dataclasses
import functools
from typing import Any

from gmala_jax._cli import flags
from gmala_jax._cli.model_file import ModelFiles
from gmala_jax._cli.optional_files import write_optional_figure
from gmala_jax._cli.output import report_path, require_writable, say, write_report
from gmala_jax._engine.progress import progress_bar
from gmala_jax._experiments.agreement import disagreement
from gmala_jax._experiments.device.cases import CASES
from gmala_jax._experiments.device.figure import device_figure
from gmala_jax._experiments.device.text import KEY, target_table
from gmala_jax._experiments.device.timing import Trial
from gmala_jax._experiments.measurement import measurement_fields
from gmala_jax._results.text import paragraphs
from gmala_jax._statistics.diagnostic import with_remedies
from gmala_jax._system.hardware import local_devices
from gmala_jax._system.installation import versions


def command(arguments: argparse.Namespace, files: ModelFiles) -> bool:
    """Run the command, and return whether it got to the end."""
    require_writable(report_path(arguments), "--out")
    title, trials, is_complete = _title(arguments.dtype), list[Trial](), False
    say(paragraphs([f"{title}. {KEY}"]))
    try:
        for target in dict.fromkeys(arguments.target or CASES):
            try:
                _measure(target, arguments, trials)
            finally:
                if own := [trial for trial in trials if trial.target == target]:
                    say("\n" + target_table(own))
        is_complete = True
    except KeyboardInterrupt:
        say("\nThe benchmark was interrupted, so it is partial.")
    finally:  # A closed pipe must not lose the files.
        _write(arguments, trials, is_complete)
        figure = functools.partial(device_figure, title, trials)
        write_optional_figure(figure, arguments.out / "benchmark.png")
    say(f"\nThe figure and the JSON are in {arguments.out}.")
    return is_complete


def _measure(target: str, arguments: argparse.Namespace, trials: list[Trial]) -> None:
    """Add the target's trials. The JSON is written after each, in case the job is killed."""
    case, counts = CASES[target](arguments.dtype), sorted(set(arguments.chains))
    for num_chains in counts:
        trials.append(trial := Trial(target, num_chains, case.exact_mean))
        with progress_bar(None) as show:
            names = trial.measure(case, arguments.seed, arguments.dtype, arguments.steps)
            for done, name in enumerate(names):
                show(f"{target}, {num_chains:,} chains: {name}", done, len(case.samplers))
        for name, run in trial.runs.items():
            warnings = with_remedies(run.warnings, flags.BENCHMARK)
            trial.runs[name] = dataclasses.replace(run, warnings=warnings)
        _write(arguments, trials, is_complete=False)


def _title(dtype: str) -> str:
    devices = local_devices()
    count = f"{len(devices)} × " * (len(devices) > 1)
    return f"{count}{devices[0].device_kind}, {dtype}, jax {versions()['jax']}"


def _write(arguments: argparse.Namespace, trials: list[Trial], is_complete: bool) -> None:
    write_report(arguments, {"trials": list(map(_fields, trials)), "is_partial": not is_complete})


def _fields(trial: Trial) -> dict[str, Any]:
    return {
        "target": trial.target,
        "exact_mean": trial.exact_mean,
        "num_chains": trial.num_chains,
        "samplers": {
            name: measurement_fields(run) | {"compile_seconds": trial.compile_seconds[name]}
            for name, run in trial.runs.items()
        },
        "skipped": trial.skipped,
        "means_agree": disagreement(trial.runs) is None,
    }
