"""`run`: many chains of one sampler, streamed into a `Result`."""

import dataclasses
import os
from collections.abc import Callable
from typing import Any

from gmala_jax._arguments import checks
from gmala_jax._arguments.seeds import Seed
from gmala_jax._density.density import Density
from gmala_jax._density.stacked import flatten_stacked
from gmala_jax._density.types import PyTree
from gmala_jax._engine import hosts
from gmala_jax._engine.checkpoints.file import open_checkpoint
from gmala_jax._engine.checkpoints.identity import describe_layout, describe_part
from gmala_jax._engine.checkpoints.signals import deferred_signals
from gmala_jax._engine.draws import Draws
from gmala_jax._engine.driver import drive
from gmala_jax._engine.index_check import check_indices
from gmala_jax._engine.progress import progress_bar
from gmala_jax._engine.simulation import Simulation
from gmala_jax._engine.stopping import StoppingRule
from gmala_jax._engine.workload import Problem
from gmala_jax._kernels.base import Sampler
from gmala_jax._kernels.external.sampler import External
from gmala_jax._results.result import Result
from gmala_jax._statistics.diagnostic import arguments, with_remedies
from gmala_jax._statistics.series import monitored

# The options that a remedy may name with any kernel, even an `External` one.
_ANY_KERNEL = arguments(
    "num_steps",
    "burn_in",
    "observable",
    "log_weight",
    "checkpoint",
    "step_size",
    "control_variates",
) | dict.fromkeys(("run_longer", "lift_cap"), "raise `num_steps`")
# The package's own samplers have more.
RUN_SPELLING = _ANY_KERNEL | arguments("skew", "solver", "jitter", "truncation")


def run(
    sampler: Sampler,
    positions: PyTree,
    *,
    key: Any,
    num_steps: int,
    observable: Callable[[PyTree], PyTree] | None = None,
    burn_in: int = 0,
    keep_every: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_every: float = 60.0,
    progress: bool | None = None,
    log_weight: Callable[[PyTree], Any] | None = None,
    control_variates: bool = False,
) -> Result:
    """Advance one chain from each position, and estimate the mean of an observable.

    Ctrl-C ends the run early and returns what it has, with `is_partial` set.

    Args:
        sampler: A `MALA`, `GMALA`, `GHMALA`, `HMC` or `External`.
        positions: A pytree whose leaves have a leading chain axis.
        key: An integer or a JAX key.
        num_steps: The steps of each chain after `burn_in`.
        observable: Maps one position to a pytree. By default, the position itself.
        burn_in: Steps that are taken first and left out of the estimates.
        keep_every: Keep the position after every so many steps. By default none is kept.
        checkpoint: A file to save to as the run goes, and to resume from if it exists.
            The same call then ends as if it had never stopped, and more steps extend it.
        checkpoint_every: The seconds between saves.
        progress: Whether to show a bar. By default, on a terminal or in a notebook.
        log_weight: Maps one position to log(π′/π), up to a constant. The estimates are then
            self-normalised means under π′; the draws still follow the sampler's π.
        control_variates: Whether to cancel noise in the means with the gradients at hand. They are
            fitted to about 64 to 1024 further steps after `burn_in`, which count as warm-up.

    Returns:
        A `Result`. Read its `warnings` first.

    Examples:
        >>> def logdensity(x):
        ...     return -jnp.sum((x - 3) ** 2) / 2
        >>> sampler, starts = gj.MALA(logdensity, 0.5), jnp.zeros((64, 2))
        >>> gj.run(sampler, starts, key=0, num_steps=500, burn_in=50).mean.round()
        array([3., 3.])
    """
    if not isinstance(sampler, Sampler):
        raise TypeError(
            f"`sampler` must be a MALA, GMALA, GHMALA or HMC, not {type(sampler)}. Give another "
            "library's kernel as External(logdensity_fn, build)."
        )
    checks.require_untraced(sampler, positions, key, num_steps, burn_in, keep_every)
    num_steps = checks.count(num_steps, "num_steps")
    burn_in = checks.count(burn_in, "burn_in", 0)
    control_variates = checks.flag(control_variates, "control_variates")
    if control_variates and log_weight is not None:
        raise ValueError(
            "`control_variates=True` does not serve the weighted means of `log_weight`. Leave out "
            "one of them. To have both, add the log weight to the sampler's density."
        )
    layout, flat = flatten_stacked(positions)
    seed = Seed.of(key)
    draws = None
    if keep_every is not None:
        keep_every = checks.count(keep_every, "keep_every")
        draws = Draws.empty(layout, sampler, len(flat), keep_every, None)
        draws.reserve(num_steps)
    call = {
        "function": "run",
        **describe_layout(layout),
        "num_chains": len(flat),
        "sampler": describe_part(sampler),
        "key": seed.words,
        "burn_in": burn_in,
        "control_variates": control_variates,
        "keep_every": draws and draws.keep_every,
        "positions": flat[:, monitored(layout.size)],
    }
    hosts.require_same(**call, num_steps=num_steps)
    with (
        deferred_signals(has_checkpoint=checkpoint is not None) as signals,
        open_checkpoint(checkpoint, checkpoint_every, call) as file,
        progress_bar(progress) as show,
    ):
        problem = Problem.of(Density.of(sampler.logdensity_fn, layout), observable, log_weight)
        problem = problem.controlled(control_variates)
        faults = check_indices(problem, flat[0])
        simulation = Simulation(problem, sampler, len(flat), seed, burn_in, draws)
        if file and file.saved:
            file.resume(simulation, num_steps)
        else:
            simulation.start(flat)
        del flat
        result = drive(simulation, StoppingRule.after(num_steps), show, signals, file)
    warnings = with_remedies((*faults, *result.warnings), run_spelling(sampler))
    return dataclasses.replace(result, warnings=warnings)


def run_spelling(sampler: Sampler, has_weight: bool = True) -> dict[str, str]:
    """Return the options that a remedy may name. `has_weight`: the caller takes `log_weight`."""
    options = _ANY_KERNEL if isinstance(sampler, External) else RUN_SPELLING
    return {name: text for name, text in options.items() if has_weight or name != "log_weight"}
