"""The headline table: what a least ESS of 1000 costs `sample` and its peers, all told.

    POSTERIORDB=path/to/posteriordb python -m benchmarks.against_peers [TARGET ...]

Seconds, errors and warnings are those of the default call. Gradients are in thousands, and ours are
with `min_ess=1000`. Each run is a fresh process with no compiler options, on either side. A cell is
the median over the seeds, or one seed where a run lasts over 25 seconds. Every run is stopped at
the cap. If that stops NUTS or `learn_map=False`, the cap stands for their seconds, and a ">" marks
such a NUTS. If it stops our own call, the row says that it failed.

With no name, it runs the 25 general posteriors. `latent` runs the nine with a latent structure.

The peers' gradients do not depend on the machine, so they are read from peer_gradients.json, and
measured and added where it lacks them. A null there is a peer that failed or ran out of time.
Every run is kept in out/runs. Delete a sampler's folder there to have `--resume` run it again.
"""

import argparse
import json
import statistics
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks import structured_posteriors
from benchmarks.contestants import HIERARCHIES, POSTERIORS, Outcome, load
from benchmarks.repeats import Runner, gradients, kept_runs, median, pooled, seconds, warned_of

NUTPIES = "nutpie", "low_rank_nutpie"
RIVALS = "nuts", *NUTPIES
SUITES = {
    "general": [name for name in POSTERIORS if name not in structured_posteriors.MODELS],
    "latent": list(structured_posteriors.MODELS),
}
HEADINGS = (
    "posterior", "d", "seconds", "NUTS", "NUTS ÷ ours", "ours ÷ `learn_map=False`",
    "gradients", "best peer", "best peer ÷ ours", "worst error", "warnings",
)  # fmt: skip
_PEER_GRADIENTS = Path(__file__).with_name("peer_gradients.json")
_MOST_SECONDS = {"nutpie": 900, "low_rank_nutpie": 900, "chees": 30}


class Row(NamedTuple):
    """One posterior's medians.

    Attributes:
        linear_seconds: Ours with `learn_map=False`.
        is_capped: Whether NUTS was stopped, so that `nuts_seconds` is the cap.
        peer_gradients: The best rival's, if any finished.
        error: The worst mean's distance from a reference, if there is one, in standard errors.
    """

    name: str
    size: int
    seconds: float
    linear_seconds: float
    nuts_seconds: float
    is_capped: bool
    gradients: float
    peer_gradients: float | None
    error: float | None
    warnings: str

    @property
    def time_gain(self) -> float:
        return self.nuts_seconds / self.seconds

    @property
    def price_of_maps(self) -> float:
        return self.seconds / self.linear_seconds

    @property
    def gradient_gain(self) -> float | None:
        return self.peer_gradients and self.peer_gradients / self.gradients

    def cells(self) -> tuple[str, ...]:
        bound = "> " * self.is_capped
        return (
            self.name,
            str(self.size),
            f"{self.seconds:.1f}",
            f"{bound}{self.nuts_seconds:.1f}",
            f"{bound}{self.time_gain:.2f}",
            f"{self.price_of_maps:.2f}",
            f"{_thousands(self.gradients):,}",
            f"{_thousands(self.peer_gradients):,}" if self.peer_gradients else "–",
            f"{self.gradient_gain:.1f}" if self.gradient_gain else "–",
            "no reference" if self.error is None else f"{self.error:.1f}",
            self.warnings,
        )


def compare(name: str, runner: Runner, cap: int, renews_peers: bool) -> Row:
    target = load(name)
    default = runner.runs(name, "ours_default", cap)
    nuts = _capped_runs(name, "nuts", runner, cap)
    linear = _capped_runs(name, "ours_linear", runner, cap)
    counted = runner.runs(name, "ours", cap)
    peers = peer_gradients(name, runner, nuts, renews_peers)
    truth = target.truth or _reference(name, runner, nuts, cap)
    return Row(
        name,
        target.size,
        seconds=median(seconds, default, is_ours=True),
        linear_seconds=median(seconds, linear, is_ours=True) if linear else cap,
        nuts_seconds=median(seconds, nuts) if nuts else cap,
        is_capped=not nuts,
        gradients=median(gradients, counted, is_ours=True),
        peer_gradients=min((1000 * n for peer in RIVALS if (n := peers.get(peer))), default=None),
        error=max(outcome.distances(*truth).max() for outcome in default) if truth else None,
        warnings=warned_of(default),
    )


def peer_gradients(
    name: str, runner: Runner, nuts: list[Outcome], renews: bool
) -> dict[str, float | None]:
    """The file's counts in thousands, once those that are missing or to be renewed are in it."""
    table = json.loads(_PEER_GRADIENTS.read_text())
    counts = table.setdefault(name, {})
    if nuts and (renews or "nuts" not in counts):
        counts["nuts"] = _thousands(median(gradients, nuts))
    for peer in (*NUTPIES, "chees") if renews else [p for p in NUTPIES if p not in counts]:
        try:
            outcomes = runner.runs(name, peer, _MOST_SECONDS[peer])
            counts[peer] = _thousands(median(gradients, outcomes))
        except (TimeoutError, subprocess.CalledProcessError):
            counts[peer] = None
    lines = (f"  {json.dumps(key)}: {json.dumps(row)}" for key, row in table.items())
    _PEER_GRADIENTS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    return counts


def _capped_runs(name: str, sampler: str, runner: Runner, cap: int) -> list[Outcome]:
    """None at all if one reaches the cap."""
    try:
        return runner.runs(name, sampler, cap)
    except TimeoutError:
        return []


def _reference(name: str, runner: Runner, nuts: list[Outcome], cap: int) -> tuple[Any, Any] | None:
    if name in HIERARCHIES:  # The peers miss the neck of a centred form.
        return pooled(_capped_runs(f"{name}_noncentred", "nuts", runner, cap))
    return pooled([*nuts, *(outcome for peer in NUTPIES for outcome in kept_runs(name, peer))])


def _thousands(count: float) -> float:
    """To three digits."""
    rounded = float(f"{count / 1000:.3g}")
    return int(rounded) if rounded.is_integer() else rounded


def print_means(rows: Sequence[Row]) -> None:
    def line(label: str, ratios: dict[str, float], bound: str = "") -> None:
        if ratios:
            mean = statistics.geometric_mean(ratios.values())
            extremes = (pick(ratios, key=ratios.__getitem__) for pick in (min, max))
            cells = " | ".join(f"{ratios[name]:.2f} ({name})" for name in extremes)
            print(f"| {label} | {len(ratios)} | {bound}{mean:.2f} | {cells} |")

    gains = {row.name: row.gradient_gain for row in rows if row.gradient_gain}
    times = {row.name: row.time_gain for row in rows}
    bound = "> " * any(row.is_capped for row in rows)
    print("\n| ratio | posteriors | geometric mean | least | greatest |\n|---|--:|--:|--:|--:|")
    line("NUTS's seconds ÷ ours", times, bound)
    line("our seconds ÷ `learn_map=False`", {row.name: row.price_of_maps for row in rows})
    line("best peer's gradients ÷ ours", gains)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("targets", nargs="*", default=["general"], metavar="TARGET")
    parser.add_argument("--seeds", type=int, default=3, help="runs for each cell (3)")
    parser.add_argument("--cap", type=int, default=180, help="seconds for a run (180)")
    parser.add_argument("--peers", action="store_true", help="measure all peers' gradients again")
    parser.add_argument("--resume", action="store_true", help="reuse the runs that were kept")
    options = parser.parse_args()
    if min(options.seeds, options.cap) < 1:
        parser.error("--seeds and --cap must be at least 1")
    runner, rows = Runner(options.seeds, options.resume), []
    print(f"| {' | '.join(HEADINGS)} |\n|---|{'--:|' * (len(HEADINGS) - 2)}---|", flush=True)
    for name in (name for target in options.targets for name in SUITES.get(target, [target])):
        try:
            rows.append(compare(name, runner, options.cap, options.peers))
            cells = rows[-1].cells()
        except (TimeoutError, subprocess.CalledProcessError) as error:
            cells = name, *["–"] * (len(HEADINGS) - 2), f"failed: {error}"
        print(f"| {' | '.join(cells)} |", flush=True)
    print_means([row for row in rows if row.name in POSTERIORS])


if __name__ == "__main__":
    main()
