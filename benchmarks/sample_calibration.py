"""How often the 95% intervals of `sample` cover true means and variances, and how often it warns.

    python -m benchmarks.sample_calibration [--runs 13] [--verbose]

Every run starts from zeros and tunes itself. A variance's error bar comes from the draws.
"""

import argparse
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmala_jax as gj


class Target(NamedTuple):
    name: str
    logdensity_fn: Callable[[Any], Any]
    mean: np.ndarray
    variance: np.ndarray


class Run(NamedTuple):
    """`means` and `variances` are the shares of one run's intervals that cover the truth."""

    target: str
    rule: str
    means: float
    variances: float
    warning: str | None


def gaussian() -> Target:
    scale, mean = np.geomspace(0.1, 10, 6), np.arange(6.0)
    covariance = 0.8 ** np.abs(np.subtract.outer(mean, mean)) * np.outer(scale, scale)
    precision = np.linalg.inv(covariance)
    return Target("Gaussian", lambda x: -(x - mean) @ precision @ (x - mean) / 2, mean, scale**2)


def skewed() -> Target:
    """The logarithms of gamma variables."""
    shape = np.array([1.0, 2, 3, 5])
    moments = special.digamma(shape), special.polygamma(1, shape)
    return Target("skewed", lambda x: jnp.sum(shape * x - jnp.exp(x)), *moments)


def student() -> Target:
    degrees, d = 7, 4

    def logdensity_fn(x: Any) -> Any:
        return -(degrees + 1) / 2 * jnp.sum(jnp.log1p(x**2 / degrees))

    return Target("Student's t(7)", logdensity_fn, np.zeros(d), np.full(d, degrees / (degrees - 2)))


def hierarchical() -> Target:
    """x = (log τ, μ, u), all N(0, 1) beforehand, and yᵢ ~ N(μ + τuᵢ, 1).

    Given τ the rest is Gaussian, so the moments are a quadrature over log τ.
    """
    y = np.array([1.9, -0.4, 0.8, 2.6, -1.1, 0.5])

    def logdensity_fn(x: Any) -> Any:
        return -(x @ x + jnp.sum((y - x[1] - jnp.exp(x[0]) * x[2:]) ** 2)) / 2

    weights, firsts, seconds = [], [], []
    for log_tau in np.linspace(-8, 6, 1401):
        design = np.column_stack([np.ones(len(y)), np.exp(log_tau) * np.eye(len(y))])
        covariance = np.linalg.inv(np.eye(len(y) + 1) + design.T @ design)
        mean = covariance @ design.T @ y
        fit = y @ design @ mean + np.linalg.slogdet(covariance)[1]
        weights.append(np.exp((fit - log_tau**2) / 2))
        firsts.append([log_tau, *mean])
        seconds.append([log_tau**2, *(mean**2 + covariance.diagonal())])
    mean, square = (np.average(moments, 0, weights) for moments in (firsts, seconds))
    return Target("hierarchical", logdensity_fn, mean, square - mean**2)


def stopping_rules(target: Target) -> dict[str, dict[str, float]]:
    """The first precision is met at the first look. The others take several, and so could bias."""
    return {
        "defaults": {},
        "`min_ess=1000`": {"min_ess": 1000},
        "`min_ess=20_000`": {"min_ess": 20_000},
        "`max_standard_error` of sd/150": {
            "max_standard_error": target.variance.max() ** 0.5 / 150
        },
    }


def measure(target: Target, rule: str, seed: int) -> Run:
    start, options = np.zeros(len(target.mean)), stopping_rules(target)[rule]
    with warnings.catch_warnings(action="ignore", category=gj.SamplingWarning):
        result = gj.sample(target.logdensity_fn, start, key=seed, progress=False, **options)
    squares = (result.draws - result.mean) ** 2
    variance_error = np.sqrt(gj.asymptotic_variance(squares) / squares[..., 0].size)
    return Run(
        target.name,
        rule,
        np.mean(np.abs(result.mean - target.mean) < 1.96 * result.standard_error),
        np.mean(np.abs(result.standard_deviation**2 - target.variance) < 1.96 * variance_error),
        next(iter(result.warnings), None),
    )


def calibrate(runs: int) -> list[Run]:
    """Make `runs` runs of every target under every rule, each with a seed of its own."""
    targets, seeds = [gaussian(), skewed(), student(), hierarchical()], itertools.count()
    return [
        measure(target, rule, next(seeds))
        for target in targets
        for rule in stopping_rules(target)
        for _ in range(runs)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=13, help="of each target under each rule")
    parser.add_argument("--verbose", action="store_true", help="print the warnings too")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    runs = calibrate(options.runs)
    names = dict.fromkeys([run.target for run in runs] + [run.rule for run in runs])
    groups = {name: [run for run in runs if name in (run.target, run.rule)] for name in names}
    print("| runs | means covered | variances covered | runs that warn |\n|---|--:|--:|--:|")
    for name, group in (groups | {"all": runs}).items():
        means, variances = np.mean([(run.means, run.variances) for run in group], axis=0)
        warned = sum(run.warning is not None for run in group)
        print(f"| {name} | {means:.1%} | {variances:.1%} | {warned} of {len(group)} |")
    if options.verbose:
        print("", *(f"{run.target}: {run.warning}" for run in runs if run.warning), sep="\n")


if __name__ == "__main__":
    main()
