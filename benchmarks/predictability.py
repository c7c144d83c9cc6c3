"""How the default call's cost and answer vary with its key, and with a start drawn in (−2, 2).

    POSTERIORDB=path/to/posteriordb python -m benchmarks.predictability [TARGET ...]

By default it takes each posterior under 50 dimensions. Gradients include warm-up's, and are not
scaled. The error is the worst mean's, in standard errors, among the runs that do not warn. It is
from posteriordb's reference, or where there is none from the other such runs, pooled.
"""

import argparse
import statistics

import jax

from benchmarks.contestants import POSTERIORS, Outcome, Target, load, measure, ours
from benchmarks.repeats import pooled, warned_of

HEADINGS = (
    "posterior", "d", "median gradients", "dearest", "dearest ÷ median", "worst error",
    "runs that warn", "warnings",
)  # fmt: skip
_TOO_LARGE = 50


def worst_error(target: Target, unflagged: list[Outcome]) -> float | None:
    errors = [
        outcome.distances(*truth).max()
        for outcome in unflagged
        if (truth := target.truth or pooled(other for other in unflagged if other is not outcome))
    ]
    return max(errors, default=None)


def cells(target: Target, outcomes: list[Outcome]) -> tuple[str, ...]:
    costs = [outcome.warmup_gradients + outcome.sampling_gradients for outcome in outcomes]
    usual, dearest = statistics.median(costs), max(costs)
    unflagged = [outcome for outcome in outcomes if not outcome.warning_codes]
    error = worst_error(target, unflagged)
    return (
        str(target.size),
        f"{usual:,.0f}",
        f"{dearest:,} (key {costs.index(dearest)})",
        f"{dearest / usual:.1f}",
        "–" if error is None else f"{error:.1f}",
        f"{len(outcomes) - len(unflagged)} of {len(outcomes)}",
        warned_of(outcomes),
    )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("targets", nargs="*", metavar="TARGET")
    parser.add_argument("--keys", type=int, default=10, help="runs for each posterior (10)")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(f"| {' | '.join(HEADINGS)} |\n|---|{'--:|' * (len(HEADINGS) - 2)}---|", flush=True)
    for name in options.targets or POSTERIORS:
        target = load(name)
        if options.targets or target.size < _TOO_LARGE:
            outcomes = [measure(target, ours, key) for key in range(options.keys)]
            print(f"| {name} | {' | '.join(cells(target, outcomes))} |", flush=True)
            jax.clear_caches()


if __name__ == "__main__":
    main()
