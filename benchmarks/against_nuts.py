"""`sample` with its defaults against NumPyro's NUTS, from zeros, in float64.

    POSTERIORDB=path/to/posteriordb python -m benchmarks.against_nuts posteriors
    python -m benchmarks.against_nuts curved
    python -m benchmarks.against_nuts funnels

Ours runs on three seeds: a row has its worst error, its least ESS, and otherwise the median. Per
gradient and per second, NUTS has the better of its two mass matrices, and warm-up is left out.
"""

import statistics
import sys

from benchmarks import posteriors
from benchmarks.contestants import in_fresh_process

SUITES = {
    "posteriors": posteriors.NAMES,
    "curved": ("banana_2", "banana_8", "banana_20", "rosenbrock", "wavy_ridge"),
    "funnels": ("funnel", "centred_eight_schools"),
}
HEADINGS = (
    "target", "worst error", "least ESS", "ESS a gradient", "NUTS", "ESS a second", "NUTS",
    "seconds to 10,000", "default NUTS", "dense NUTS", "NUTS's error", "chosen",
)  # fmt: skip


def main(suite: str) -> None:
    print(f"| {' | '.join(HEADINGS)} |\n|---|{'--:|' * (len(HEADINGS) - 2)}---|")
    ratios = []
    for name in SUITES.get(suite, [suite]):
        runs = [in_fresh_process(name, "ours", seed) for seed in range(3)]
        diagonal, dense = (in_fresh_process(name, mass, 0) for mass in ("diagonal", "dense"))
        per_gradient = statistics.median(run.ess_per_gradient for run in runs)
        per_second = statistics.median(run.ess_per_second for run in runs)
        time = statistics.median(run.time_to_answer for run in runs)
        nuts = max(diagonal, dense, key=lambda run: run.ess_per_gradient)
        nuts_per_second = max(diagonal.ess_per_second, dense.ess_per_second)
        times = time, diagonal.time_to_answer, dense.time_to_answer
        cells = (
            name,
            " / ".join(f"{max(e):.1f}" for e in zip(*(run.errors for run in runs), strict=True)),
            f"{min(run.ess for run in runs):,.0f}",
            *(f"{rate:.2g}" for rate in (per_gradient, nuts.ess_per_gradient)),
            *(f"{float(f'{rate:.2g}'):,.0f}" for rate in (per_second, nuts_per_second)),
            *(f"{seconds:,.1f}" for seconds in times),
            " / ".join(f"{error:.1f}" for error in nuts.errors),
            " / ".join(dict.fromkeys(run.remark for run in runs)),
        )
        print(f"| {' | '.join(cells)} |", flush=True)
        gains = per_gradient / nuts.ess_per_gradient, per_second / nuts_per_second
        ratios.append((*gains, times[1] / time, times[2] / time))
    labels = "ESS a gradient", "ESS a second", "time, default NUTS", "time, dense NUTS"
    for label, column in zip(labels, zip(*ratios, strict=True), strict=True):
        print(
            f"Geometric mean of our advantage in {label}: {statistics.geometric_mean(column):.2f}"
        )


if __name__ == "__main__":
    main(sys.argv[1])
