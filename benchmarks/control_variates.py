"""What control variates save, with warm-up, their fit and compiling counted.

    python -m benchmarks.control_variates means        # nine small posteriors, and NUTS
    python -m benchmarks.control_variates squares      # their second moments
    python -m benchmarks.control_variates hierarchies
    python -m benchmarks.control_variates paper        # the paper's three targets

The first three need POSTERIORDB. The exit status of `means` is 1 if it misses a target.
"""

import json
import statistics
import subprocess
import sys
import time
from typing import NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import gmala_jax as gj
from benchmarks import posteriors
from benchmarks.contestants import in_fresh_process, load
from gmala_jax._experiments.presets import TARGETS, paper_presets

ESS = {"means": 1e6, "squares": 1e6, "hierarchies": 1e5}  # 10⁶ is an error of 0.001 sd.
NUM_KEYS = 3
FEWER_GRADIENTS, SOONER_THAN_NUTS, WORST_LOSS = 50, 20, 1.2
HIERARCHIES = (
    "centred_eight_schools", "seeds", "radon_hierarchical", "radon_intercept_slope",
    "reaction_times",
)  # fmt: skip
MALA_STEP_SIZES = {"anisotropic": 1.2, "warped": 0.15, "quartic": 0.6}  # Each is near its best.


class Call(NamedTuple):
    """One whole call of `sample`, in a process of its own."""

    gradients: int
    seconds: float
    means: list[float]
    errors: list[float]
    deviations: list[float]
    gains: list[float]
    warnings: list[str]


def call(suite: str, name: str, is_controlled: bool, key: int) -> Call:
    arguments = suite, name, str(int(is_controlled)), str(key)
    command = [sys.executable, "-m", "benchmarks.control_variates", "call", *arguments]
    return Call(*json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def print_call(suite: str, name: str, is_controlled: str, key: str) -> None:
    target = load(name)

    def observable(x: jax.Array) -> jax.Array:
        values = ravel_pytree(target.summarise(x))[0]
        return (values - target.truth[0]) ** 2 if suite == "squares" else values

    start = np.random.default_rng(int(key)).uniform(-2, 2, target.size)
    options = {"min_ess": ESS[suite], "control_variates": is_controlled == "1", "progress": False}
    jax.devices()
    began = time.perf_counter()
    result = gj.sample(target.logdensity_fn, start, key=int(key), observable=observable, **options)
    seconds = time.perf_counter() - began
    estimates = (
        a.tolist() for a in (result.mean, result.standard_error, result.standard_deviation)
    )
    gains = result.settings.get("control_variates", {}).get("gains", [1.0])
    codes = [warning.code for warning in result.warnings]
    gradients = result.num_gradients + result.num_warmup_gradients
    print(json.dumps(Call(gradients, seconds, *estimates, gains, codes)))


def nuts_seconds(name: str, key: int, deviations: list[float]) -> float:
    """One run of NUTS, with its sampling lengthened until the same means have the same errors."""
    run = in_fresh_process(name, "nuts", key)
    ess = np.min(np.divide(deviations, run.errors) ** 2)
    return run.seconds + run.sampling_seconds * (ESS["means"] / ess - 1)


def compare(suite: str) -> int:
    """A row holds medians over the keys. The distance is between the two calls' estimates."""
    print("| target | gradients without | with | ratio | seconds without | with | NUTS ", end="")
    print("| least gain | median gain | worst distance | warnings |\n|---|" + "--:|" * 9 + "---|")
    keys, ratios, leads = range(NUM_KEYS if suite == "means" else 1), [], []
    for name in HIERARCHIES if suite == "hierarchies" else posteriors.NAMES:
        plain, controlled = ([call(suite, name, on, key) for key in keys] for on in (False, True))
        gradients, seconds = (
            [np.median([getattr(run, field) for run in runs]) for runs in (plain, controlled)]
            for field in ("gradients", "seconds")
        )
        ratios.append(gradients[0] / gradients[1])
        cells = [name, *(f"{count:,.0f}" for count in gradients), _rounded(ratios[-1])]
        cells += [*(f"{value:.1f}" for value in seconds), ""]
        if suite == "means":
            nuts = np.median([nuts_seconds(name, key, plain[0].deviations) for key in keys])
            leads.append(nuts / seconds[1])
            cells[-1] = f"{nuts:,.0f}"
        gains = np.median([run.gains for run in controlled], axis=0)
        distance = max(
            np.max(np.abs(np.subtract(a.means, b.means)) / np.hypot(a.errors, b.errors))
            for a, b in zip(plain, controlled, strict=True)
        )
        codes = sorted({code for run in controlled for code in run.warnings})
        cells += [_rounded(gains.min()), _rounded(np.median(gains)), f"{distance:.1f}"]
        print(f"| {' | '.join(cells)} | {' '.join(codes)} |", flush=True)
    saving = statistics.geometric_mean(ratios)
    print(f"{saving:.3g} times fewer gradients, and at least {min(ratios):.3g} times")
    if suite != "means":
        return 0
    lead = statistics.geometric_mean(leads)
    print(f"{lead:.3g} times sooner than NUTS, and at least {min(leads):.3g} times")
    return int(saving < FEWER_GRADIENTS or lead < SOONER_THAN_NUTS or min(ratios) < 1 / WORST_LOSS)


def paper() -> None:
    """A variance is the steps × the chains' mean squared error about the exact mean."""
    print("| target | MALA | with | GHMALA | with | gain over MALA | with |\n|---|" + "--:|" * 6)
    for name, step_size in MALA_STEP_SIZES.items():
        target, preset, variances = TARGETS[name], paper_presets(name)["GHMALA"], []
        for sampler in gj.MALA(target.logdensity_fn, step_size), preset.family(**preset.parameters):
            for is_controlled in False, True:
                result = gj.run(
                    sampler,
                    target.draw(0, 1000),
                    key=0,
                    num_steps=100_000,
                    observable=target.observable,
                    control_variates=is_controlled,
                )
                steps = result.num_steps * (1 + result.num_warmup_gradients / result.num_gradients)
                variances.append(steps * np.mean((result.chain_means - target.exact_mean) ** 2))
        cells = [f"{variance:.1e}" for variance in variances]
        cells += [_rounded(variances[0] / variance) for variance in variances[2:]]
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def _rounded(number: float) -> str:
    return f"{number:.0e}" if number >= 1e6 else f"{float(f'{number:.2g}'):,g}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    match sys.argv[1:]:
        case ["call", *arguments]:
            print_call(*arguments)
        case ["paper"]:
            paper()
        case [suite]:
            sys.exit(compare(suite))
