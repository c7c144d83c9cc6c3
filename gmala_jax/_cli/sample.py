"""`gmala sample`: tune, run, and print the summary."""

import argparse
import warnings

from gmala_jax._cli import flags
from gmala_jax._cli.inputs import load_inputs
from gmala_jax._cli.model_file import ModelFiles
from gmala_jax._cli.optional_files import write_optional_files
from gmala_jax._cli.output import report_path, require_writable, say, write_report, write_result
from gmala_jax._experiments.measurement import measure, measurement_fields
from gmala_jax._sample import sample, spelling
from gmala_jax._statistics.diagnostic import SamplingWarning, with_remedies


def command(arguments: argparse.Namespace, files: ModelFiles) -> bool:
    """Run the command, and return whether it got to the end."""
    inputs = load_inputs(arguments, files)
    if arguments.out:
        require_writable(report_path(arguments), "--out")
    with warnings.catch_warnings(action="ignore", category=SamplingWarning):  # They are printed.
        result = sample(
            inputs.density,
            inputs.start,
            key=arguments.seed,
            observable=inputs.observable,
            method=arguments.method,
            num_chains=arguments.chains,
            num_steps=arguments.steps,
            min_ess=arguments.min_ess,
            max_standard_error=arguments.max_standard_error,
            precondition=arguments.precondition,
            learn_map=arguments.learn_map,
            tempering=arguments.tempering,
            reference=inputs.reference,
            checkpoint=arguments.checkpoint,
            control_variates=arguments.control_variates,
        )
    goal = arguments.min_ess, arguments.max_standard_error
    options = spelling(inputs.spelling(flags.SAMPLE), *goal, arguments.tempering)
    result = result._replace(warnings=with_remedies(result.warnings, options))
    try:
        say(str(result.summary()))
        if inputs.exact_mean is not None:
            say(f"The exact mean is {inputs.exact_mean:.5g}.")
    finally:  # A closed pipe must not lose the files.
        if arguments.out:
            write_result(result, arguments.out / "result.npz")
            write_report(arguments, inputs.describe() | measurement_fields(measure(result)))
            write_optional_files(result, arguments.out)
    return not result.is_partial
