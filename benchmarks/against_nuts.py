"""`sample` with its defaults against NumPyro's NUTS: what each gives once warm-up is paid for.

    POSTERIORDB=path/to/posteriordb python -m benchmarks.against_nuts posteriors
    python -m benchmarks.against_nuts curved

Each runs once. NUTS runs with its default, a diagonal mass matrix, and with a dense one.
"""

import statistics
import sys

from benchmarks import posteriors
from benchmarks.contestants import in_fresh_process, load

SUITES = {
    "posteriors": posteriors.NAMES,
    "curved": (
        "banana_2",
        "banana_8",
        "rosenbrock",
        "wavy_ridge",
        "funnel",
        "centred_eight_schools",
    ),
}
HEADINGS = (
    "target", "least ESS", "ESS a gradient", "NUTS", "dense NUTS", "warm-up gradients", "seconds",
    "worst error", "NUTS's", "chosen",
)  # fmt: skip


def main(suite: str) -> None:
    print(f"| {' | '.join(HEADINGS)} |\n|---|{'--:|' * (len(HEADINGS) - 2)}---|")
    ratios = []
    for name in SUITES.get(suite, [suite]):
        runs = [in_fresh_process(name, s, 0) for s in ("ours_default", "nuts", "dense_nuts")]
        (ours, nuts, _), rates = runs, [run.ess_per_gradient for run in runs]
        truth = load(name).truth
        cells = (
            name,
            f"{ours.ess:,.0f}",
            *(f"{rate:.2g}" for rate in rates),
            f"{ours.warmup_gradients:,}",
            f"{ours.seconds:.1f}",
            *(f"{run.distances(*truth).max():.1f}" for run in (ours, nuts)),
            ours.remark,
        )
        print(f"| {' | '.join(cells)} |", flush=True)
        ratios.append((rates[0] / rates[1], rates[0] / max(rates[1:])))
    for label, column in zip(("default", "the better"), zip(*ratios, strict=True), strict=True):
        print(f"ESS a gradient over {label} NUTS: {statistics.geometric_mean(column):.1f} times")


if __name__ == "__main__":
    main(sys.argv[1])
