"""`gmala compare`: MALA, GMALA and GHMALA on one target."""

import argparse
import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from gmala_jax._cli import flags
from gmala_jax._cli.inputs import Inputs, load_inputs
from gmala_jax._cli.model_file import ModelFiles
from gmala_jax._cli.optional_files import write_optional_figure
from gmala_jax._cli.output import report_path, require_writable, say, write_report
from gmala_jax._density.structure import map_sampled
from gmala_jax._density.types import PyTree
from gmala_jax._experiments import comparison_text, figures
from gmala_jax._experiments.comparison import Comparison
from gmala_jax._experiments.comparison_figure import comparison_figure
from gmala_jax._experiments.measurement import with_gains
from gmala_jax._experiments.presets import Preset, paper_presets, presets
from gmala_jax._experiments.sweep import Sweep, sweep
from gmala_jax._kernels.base import Sampler
from gmala_jax._run import run
from gmala_jax._statistics.diagnostic import with_remedies
from gmala_jax._system.hardware import require_memory
from gmala_jax._tune import tune

_SAMPLERS = "MALA", "GMALA", "GHMALA"
# (chains, steps). The built-in targets are cheap, and MALA needs about 1000 steps a draw on them.
_BUILT_IN_SIZE = 1000, 40_000
_USERS_SIZE = 128, 10_000  # (chains, steps) for a user's model.
# The burn-in does not grow with --steps, so that a checkpoint can be extended.
_BURN_IN = 2000
_ALPHA, _SWEEP_ALPHA = 1.0, 3.0
_SWEEP_FACTORS = {"step_size": (1 / 4, 1 / 2, 1, 2), "alpha": (1 / 3, 1, 3)}


def command(arguments: argparse.Namespace, files: ModelFiles) -> bool:
    """Run the command, and return whether it got to the end."""
    if not arguments.sweep and any(len(values) > 1 for values in _given(arguments).values()):
        raise ValueError("--step-size and --alpha take one number each. For lists, add --sweep.")
    inputs = load_inputs(arguments, files)
    chains, steps = _BUILT_IN_SIZE if inputs.target else _USERS_SIZE
    arguments.chains, arguments.steps = arguments.chains or chains, arguments.steps or steps
    if arguments.sweep:  # A sweep is long and needs its figure, so it always saves files.
        arguments.out = arguments.out or Path("gmala-sweep")
        arguments.checkpoint = arguments.checkpoint or _checkpoint_folder(arguments, files)
    if arguments.out:
        require_writable(report_path(arguments), "--out")
    if arguments.checkpoint:
        require_writable(arguments.checkpoint / "sampler", "--checkpoint")
    return (_compare_sweeps if arguments.sweep else _compare_runs)(arguments, inputs)


def _compare_runs(arguments: argparse.Namespace, inputs: Inputs) -> bool:
    """Run each sampler from its own starts, report, and return whether all got to the end."""
    runs = (
        (name, run(sampler, starts, **_options(arguments, inputs, burn_in, f"{name.lower()}.npz")))
        for name, sampler, starts, burn_in in _samplers_and_starts(arguments, inputs)
    )
    found = Comparison._of(runs, len(_SAMPLERS))
    try:
        say(_text(inputs, found))
    finally:  # A closed pipe must not lose the files.
        if arguments.out and found.results:
            write_report(arguments, _content(inputs, found))
            figure = functools.partial(comparison_figure, inputs.name, found.results)
            write_optional_figure(figure, arguments.out / "compare.png")
    return not found.is_partial


def _compare_sweeps(arguments: argparse.Namespace, inputs: Inputs) -> bool:
    sweeps: dict[str, Sweep] = {}
    with contextlib.suppress(KeyboardInterrupt):
        chosen, positions, burn_in = _preset_samplers(arguments, inputs)
        lists = {key: values for key, values in _given(arguments).items() if len(values) > 1}
        for name, (family, centre) in chosen.items():
            grid = {
                key: lists.get(key) or [float(f"{value * x:.3g}") for x in _SWEEP_FACTORS[key]]
                for key, value in centre.items()
            }
            options = _options(arguments, inputs, burn_in, name.lower())
            sweeps[name] = sweep(family, grid, positions, **options)
            if sweeps[name].is_partial:
                break
    is_complete = len(sweeps) == len(_SAMPLERS) and not any(s.is_partial for s in sweeps.values())
    sweeps = {name: found for name, found in sweeps.items() if found.points}
    best = Comparison({name: found.best() for name, found in sweeps.items()}, not is_complete)
    try:
        for name, found in sweeps.items():
            say(f"{name}\n{found.table()}\n")
        say("The best point of each sampler follows.\n\n" * bool(sweeps) + _text(inputs, best))
    finally:
        if sweeps:
            points = {name: found.points for name, found in sweeps.items()}
            write_report(arguments, _content(inputs, best) | {"sweeps": points})
            figure = functools.partial(figures.variance_figure, inputs.name, points)
            write_optional_figure(figure, arguments.out / "compare-sweep.png")
            say(f"\nThe figure and the JSON are in {arguments.out}.")
    return is_complete


def _samplers_and_starts(
    arguments: argparse.Namespace, inputs: Inputs
) -> Iterator[tuple[str, Sampler, PyTree, int]]:
    """Each sampler, with its chains' starts and the burn-in that those need."""
    if inputs.target or _given(arguments):
        chosen, positions, burn_in = _preset_samplers(arguments, inputs)
        for name, (family, parameters) in chosen.items():
            yield name, family(**parameters), positions, burn_in
    else:
        for name in _SAMPLERS:
            options = {"precondition": arguments.precondition, "learn_map": arguments.learn_map}
            yield name, *_tune(arguments, inputs, name.lower(), **options), 0


def _preset_samplers(
    arguments: argparse.Namespace, inputs: Inputs
) -> tuple[dict[str, Preset], PyTree, int]:
    """The samplers in the target's own coordinates, their starts, and the burn-in."""
    given = {key: values[0] for key, values in _given(arguments).items()}
    if inputs.target:
        chosen = {
            name: Preset(family, {key: given.get(key, own) for key, own in parameters.items()})
            for name, (family, parameters) in paper_presets(inputs.target.name).items()
        }
        if arguments.start is None:
            draws = inputs.target.draw(arguments.seed, arguments.chains)
            return chosen, draws.astype(arguments.dtype), 0
        return chosen, _copies(inputs, arguments.chains), _BURN_IN
    if "step_size" in given:
        step_size, positions = given["step_size"], _copies(inputs, arguments.chains)
    else:
        mala, positions = _tune(arguments, inputs, "mala", precondition=False, learn_map=False)
        step_size = float(mala.step_size)
    alpha = given.get("alpha", _SWEEP_ALPHA if arguments.sweep else _ALPHA)
    return presets(inputs.logdensity_fn, inputs.dimension, step_size, alpha), positions, _BURN_IN


def _tune(
    arguments: argparse.Namespace, inputs: Inputs, method: str, **options: Any
) -> tuple[Sampler, PyTree]:
    options |= {"key": arguments.seed, "num_chains": arguments.chains, "method": method}
    return tune(inputs.density, inputs.start, observable=inputs.observable, **options)


def _copies(inputs: Inputs, num_chains: int) -> PyTree:
    require_memory(32 * inputs.dimension * num_chains, "The chains", "Lower --chains.")
    return map_sampled(lambda x: np.broadcast_to(x, (num_chains, *x.shape)), inputs.start)


def _checkpoint_folder(arguments: argparse.Namespace, files: ModelFiles) -> Path:
    """A folder named by a hash of the model and the flags, so that any edit starts a new sweep."""
    left_out = "traceback", "data"  # The data are among the sources.
    given = {name: value for name, value in vars(arguments).items() if name not in left_out}
    digest = hashlib.sha256(repr((given, files.sources)).encode()).hexdigest()
    return arguments.out / "checkpoints" / digest[:12]


def _given(arguments: argparse.Namespace) -> dict[str, list[float]]:
    return {key: values for key in _SWEEP_FACTORS if (values := getattr(arguments, key))}


def _options(
    arguments: argparse.Namespace, inputs: Inputs, burn_in: int, file_name: str
) -> dict[str, Any]:
    """What `run` and `sweep` both take."""
    return {
        "key": arguments.seed,
        "num_steps": arguments.steps,
        "observable": inputs.observable_of_position,
        "burn_in": burn_in if arguments.burn_in is None else arguments.burn_in,
        "checkpoint": arguments.checkpoint and arguments.checkpoint / file_name,
    }


def _text(inputs: Inputs, found: Comparison) -> str:
    options = inputs.spelling(flags.COMPARE)
    runs = {
        name: dataclasses.replace(own, warnings=with_remedies(own.warnings, options))
        for name, own in found.results.items()
    }
    return comparison_text.report(runs, found.is_partial, inputs.name, inputs.exact_mean)


def _content(inputs: Inputs, found: Comparison) -> dict[str, Any]:
    verdicts = {"means_agree": found.means_agree, "is_partial": found.is_partial}
    return inputs.describe() | {"samplers": with_gains(found.results)} | verdicts
