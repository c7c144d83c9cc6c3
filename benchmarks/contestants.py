"""One sampler on one target, in a fresh process so that compilation counts.

    python -m benchmarks.contestants TARGET SAMPLER SEED [MOST_SECONDS]

SAMPLER is a peer, `ours_default` (with no option), `ours` (with `min_ess=1000`) or `ours_linear`
(with `learn_map=False`). It prints an `Outcome` as JSON.
"""

import functools
import json
import os
import resource
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import special

import gmala_jax as gj
from benchmarks import (
    curved_targets,
    everyday_posteriors,
    far_hierarchy,
    large_posteriors,
    posteriors,
    structured_posteriors,
)
from benchmarks.hierarchical_targets import Crossed, Groups, non_centred
from benchmarks.latent_targets import PRIORS, LocalLevel
from benchmarks.peers import NUM_CHAINS, PEERS, Function, Run, Starts

WANTED_ESS = 1000
NUMPYRO_MODELS = large_posteriors.MODELS | everyday_posteriors.MODELS | structured_posteriors.MODELS
POSTERIORS = *posteriors.NAMES, *NUMPYRO_MODELS
# Where a centred target keeps its log scale, its location and its effects.
HIERARCHIES = {
    "centred_eight_schools": (0, 1, slice(2, None)),
    "radon_hierarchical": (88, 87, slice(85)),
    "seeds": (25, None, slice(4, 25)),
    "falcons": (44, None, slice(4, 44)),
    "crossed": (Crossed().factor, None, slice(3, None)),
}


class Target(NamedTuple):
    """A log density of flat positions.

    Attributes:
        summarise: Maps a position to the values whose means are compared.
        truth: Those means and their errors, if they are known.
    """

    logdensity_fn: Function
    size: int
    summarise: Function = lambda x: x
    truth: tuple[Any, Any] | None = None


class Outcome(NamedTuple):
    """A `Run` without its draws.

    Attributes:
        ess: The least over every unconstrained x and (x − mean)².
        means: Those of the target's summaries, with their `errors`.
        gigabytes: The process's peak memory when the sampler returned.
    """

    ess: float
    means: list[float]
    errors: list[float]
    warmup_gradients: int
    sampling_gradients: int
    seconds: float
    sampling_seconds: float
    remark: str
    gigabytes: float

    @property
    def ess_per_gradient(self) -> float:
        return self.ess / self.sampling_gradients

    @property
    def warning_codes(self) -> list[str]:
        return self.remark.split("; warns of ")[1:]

    def distances(self, means: Any, errors: Any) -> np.ndarray:
        """From a reference, in combined errors."""
        return np.abs(np.subtract(self.means, means)) / np.hypot(self.errors, errors)


def load(name: str) -> Target:
    kind, _, detail = name.rpartition("_")
    if kind == "groups" or name == "crossed":
        model = Groups(int(detail)) if kind else Crossed()
        return Target(model.logdensity_fn, model.size, truth=(model.exact_means(), 0.0))
    if kind == "level":
        level = LocalLevel(int(detail))
        return Target(level.logdensity_fn, level.size, truth=(level.exact_means(), 0.0))
    if prior := PRIORS.get(name):
        return Target(prior.logdensity_fn, prior.size, prior.summarise, (prior.exact_means(), 0.0))
    if kind == "funnel":
        return _funnel(int(detail))
    if detail == "noncentred":
        centred = load(kind)
        logdensity_fn, centre = non_centred(centred.logdensity_fn, *HIERARCHIES[kind])
        return Target(
            logdensity_fn, centred.size, lambda z: centred.summarise(centre(z)), centred.truth
        )
    if name in curved_targets.NAMES:
        t = curved_targets.load(name)
        truth = np.append(t.mean, t.variance), 0.0
        return Target(t.logdensity_fn, len(t.mean), lambda x: (x, (x - t.mean) ** 2), truth)
    if unit := far_hierarchy.UNITS.get(name):
        truth = far_hierarchy.exact_means(unit), 0.0
        return Target(far_hierarchy.logdensity_fn(unit), far_hierarchy.SIZE, truth=truth)
    clone = Path(os.environ["POSTERIORDB"])
    if name in NUMPYRO_MODELS:
        model = gj.from_numpyro(large_posteriors.with_data(*NUMPYRO_MODELS[name], clone))
        zeros, unravel = ravel_pytree(model.initial_position)
        truth = (structured_posteriors.local_level_means(), 0.0) if name == "local_level" else None
        return Target(lambda x: model.logdensity_fn(unravel(x)), len(zeros), truth=truth)
    p = posteriors.load(name, clone)
    zeros, unravel = ravel_pytree(p.initial_position)
    mean, error = (np.hstack([m[key] for m in p.reference.values()]) for key in ("mean", "mcse"))

    def constrain(x: Any) -> list[Any]:
        values = p.constrain_fn(unravel(x))
        return [values[key] for key in p.reference]

    return Target(lambda x: p.logdensity_fn(unravel(x)), len(zeros), constrain, (mean, error))


def _funnel(size: int) -> Target:
    """The mean and variance of v, and the shares of the neck and the mouth, 2 sd out."""

    def summarise(x: Any) -> Any:
        return x[0], x[0] ** 2, 1.0 * (x[0] < -6), 1.0 * (x[0] > 6)

    truth = np.array([0, 9, *special.ndtr([-2, -2])]), 0.0
    return Target(curved_targets.funnel(size).logdensity_fn, size, summarise, truth)


def ours(logdensity_fn: Function, starts: Starts, seed: int, **options: Any) -> Run:
    began = time.perf_counter()
    result = gj.sample(logdensity_fn, starts(1)[0], key=seed, progress=False, **options)
    seconds = time.perf_counter() - began
    remark = f"{result.settings['sampler']}, {result.settings['preconditioner']}"
    remark += "".join(f"; warns of {warning.code}" for warning in result.warnings)
    gradients = result.num_warmup_gradients, result.num_gradients
    return Run(result.draws, *gradients, seconds, result.seconds, remark)


SAMPLERS = {
    "ours_default": ours,
    "ours": functools.partial(ours, min_ess=WANTED_ESS),
    "ours_linear": functools.partial(ours, learn_map=False),
    **PEERS,
}


def measure(target: Target, sampler: Callable[..., Run], seed: int) -> Outcome:
    """Every sampler's draws are judged by the same batch means."""
    rng = np.random.default_rng(seed)
    draws, *costs = sampler(
        target.logdensity_fn, lambda n: rng.uniform(-2, 2, (n, target.size)), seed
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    costs.append(peak / (1e9 if sys.platform == "darwin" else 1e6))
    least = min(np.min(gj.ess(draws)), np.min(gj.ess((draws - draws.mean((0, 1))) ** 2)))
    summarise = jax.vmap(jax.vmap(lambda x: ravel_pytree(target.summarise(x))[0]))
    values = np.asarray(summarise(draws))
    errors = values.std((0, 1)) / np.sqrt(gj.ess(values))
    return Outcome(float(least), values.mean((0, 1)).tolist(), errors.tolist(), *costs)


def in_fresh_process(target: str, sampler: str, seed: int, most_seconds: int = 0) -> Outcome:
    """Raises a TimeoutError if the sampler's own call lasts `most_seconds`, unless that is 0."""
    arguments = target, sampler, str(seed), str(most_seconds)
    command = [sys.executable, "-m", "benchmarks.contestants", *arguments]
    process = subprocess.run(command, stdout=subprocess.PIPE, text=True)
    if process.returncode == -signal.SIGALRM:
        raise TimeoutError(f"{sampler} took over {most_seconds} seconds on {target}.")
    process.check_returncode()
    return Outcome(*json.loads(process.stdout))


def main(name: str, sampler: str, seed: str, most_seconds: str = "0") -> None:
    def capped(*arguments: Any) -> Run:
        signal.alarm(int(most_seconds))  # With no handler, it ends even a compiled loop.
        run = SAMPLERS[sampler](*arguments)
        signal.alarm(0)
        return run

    jax.config.update("jax_enable_x64", True)
    if sampler.endswith("nuts"):
        jax.config.update("jax_num_cpu_devices", NUM_CHAINS)
    if sampler.endswith("nutpie"):  # It waits for each gradient, so threads would only slow it.
        jax.config.update("jax_cpu_enable_async_dispatch", False)
    target = load(name)
    jax.devices()  # Imports and the backend's start are not counted, for any sampler.
    print(json.dumps(measure(target, capped, int(seed))))


if __name__ == "__main__":
    main(*sys.argv[1:])
