"""How often the 95% intervals of healthy runs cover the truth, and how often such runs warn.

    python benchmarks/calibration.py [--runs 25] [--verbose]

Every run starts from exact draws and is some tens of autocorrelation times long or more.
"""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmala_jax as gj


@dataclasses.dataclass(frozen=True)
class Case:
    name: str
    sampler: gj.Sampler
    draw: Callable[[int, int], np.ndarray]
    observable: Callable[[Any], Any]
    truth: Any
    num_chains: int
    num_steps: int
    log_weight: Callable[[Any], Any] | None = None


class Tally(NamedTuple):
    """Totals over runs. Each run adds the share of its intervals that cover the truth."""

    runs: int
    covered: float
    warnings: list[str]


def cases() -> list[Case]:
    turn = np.array([[0.0, 1.0], [-1.0, 0.0]])
    warped, quartic = gj.targets.warped, gj.targets.quartic
    straighten = gj.ChangeOfVariables(warped.forward, warped.inverse)

    def draws(law: str, *parameters: float, shape: tuple[int, ...] = ()) -> Any:
        return lambda seed, n: getattr(np.random.default_rng(seed), law)(*parameters, (n, *shape))

    def gaussian(x: Any) -> Any:
        return -jnp.sum(x**2) / 2

    def moments(x: Any) -> Any:
        return jnp.stack([x, x**2], axis=-1)

    def normal(name: str, sampler: gj.Sampler, d: int, *size: int, tilt: float = 0) -> Case:
        log_weight = (lambda x: tilt * x.sum()) if tilt else None
        draw, truth = draws("normal", 0, 1, shape=(d,)), [tilt, 1 + tilt**2]
        return Case(f"{d}-d normal, {name}", sampler, draw, moments, truth, *size, log_weight)

    def paper(name: str, target: Any, sampler: gj.Sampler, *size: int) -> Case:
        name = f"{target.name}, {name}"
        return Case(name, sampler, target.draw, target.observable, target.exact_mean, *size)

    mala = gj.MALA(gaussian, 0.5)
    circling = gj.GMALA(gaussian, 0.05, 6 * turn, gj.Exponential())
    leapfrog = gj.GHMALA(quartic.logdensity_fn, 0.15, 14 * turn, gj.Leapfrog())
    return [
        normal("MALA", mala, 2, 1, 4000),
        normal("GMALA", circling, 2, 1, 10_000),
        normal("GMALA", circling, 2, 4, 5000),
        normal("GHMALA", gj.GHMALA(gaussian, 0.4, 2 * turn), 2, 31, 300),
        normal("GMALA", gj.GMALA(gaussian, 0.4, turn, gj.Euler()), 2, 4000, 200),
        normal("MALA", gj.MALA(gaussian, 0.35), 50, 128, 400),
        normal("weighted MALA", mala, 2, 16, 1000, tilt=0.5),
        paper("GHMALA", quartic, leapfrog, 8, 5000),
        paper(
            "GHMALA", warped, gj.GHMALA(warped.logdensity_fn, 0.2, 50 * turn, straighten), 256, 1000
        ),
        Case(
            "normal tail above 3, MALA",
            mala,
            draws("normal", 0, 1),
            lambda x: x > 3,
            special.ndtr(-3),
            *(256, 500),
        ),
        Case(
            "gamma with an edge, MALA",
            gj.MALA(lambda x: 2 * jnp.log(x) - x, 1.0, jitter=0.2),
            draws("gamma", 3, 1),
            moments,
            [3, 12],
            *(128, 1000),
        ),
        Case(
            "5-d Student's t(7), MALA",
            gj.MALA(lambda x: -4 * jnp.sum(jnp.log1p(x**2 / 7)), 0.7),
            draws("standard_t", 7, shape=(5,)),
            moments,
            [0, 7 / 5],
            *(32, 2000),
        ),
    ]


def measure(case: Case, seeds: range) -> Tally:
    covered, warnings = 0.0, []
    for seed in seeds:
        result = gj.run(
            case.sampler,
            case.draw(seed, case.num_chains),
            key=seed,
            num_steps=case.num_steps,
            observable=case.observable,
            log_weight=case.log_weight,
            progress=False,
        )
        covered += np.mean(
            np.abs(result.mean - np.array(case.truth)) < 1.96 * result.standard_error
        )
        warnings += result.warnings[:1]
    return Tally(len(seeds), float(covered), warnings)


def calibrate(runs: int, show: Callable[[Case, Tally], None] = lambda *_: None) -> Tally:
    """Make `runs` runs of every case, each with a seed of its own."""
    tallies = []
    for index, case in enumerate(cases()):
        tallies.append(measure(case, range(index * runs, (index + 1) * runs)))
        show(case, tallies[-1])
    counts, covered, warnings = zip(*tallies, strict=True)
    return Tally(sum(counts), sum(covered), [warning for part in warnings for warning in part])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=25, help="the runs of each case")
    parser.add_argument("--verbose", action="store_true", help="print the warnings too")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    def row(name: str, chains: Any, steps: Any, tally: Tally) -> None:
        rates = f"{tally.covered / tally.runs:.1%} | {len(tally.warnings)} of {tally.runs}"
        print(f"| {name} | {chains} | {steps} | {rates} |", flush=True)

    print("| case | chains | steps | coverage | runs that warn |\n|---|--:|--:|--:|--:|")
    total = calibrate(options.runs, lambda c, tally: row(c.name, c.num_chains, c.num_steps, tally))
    row("all", "", "", total)
    if options.verbose:
        print("", *total.warnings, sep="\n")


if __name__ == "__main__":
    main()
