"""What a least ESS of 1000 costs `sample` and its peers, with warm-up and compilation counted.

    POSTERIORDB=path/to/posteriordb python -m benchmarks.against_peers [TARGET ...]

A cell is the median of three seeds, or one seed where a run lasts over a minute. The runs of peers
whose seconds are not compared are kept in out/peers, and read again from there.
"""

import json
import math
import statistics
import subprocess
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks import far_hierarchy, large_posteriors, posteriors
from benchmarks.contestants import HIERARCHIES, WANTED_ESS, Outcome, in_fresh_process, load

POSTERIORS = *posteriors.NAMES, *large_posteriors.MODELS
RIVALS = "nuts", "nutpie", "low_rank_nutpie"
HEADINGS = (
    "posterior", "d", "ours", "its warm-up", "NUTS", "nutpie", "low-rank", "ChEES",
    "best peer ÷ ours", "seconds", "NUTS", "NUTS ÷ ours", "ESS a gradient ÷ NUTS's",
    "worst error", "warnings",
)  # fmt: skip
_KEPT = Path("out/peers")
_LONG_RUN, _MOST_SECONDS, _MOST_CHEES_SECONDS = 60, 900, 30
_SOUND_ESS = 100  # A peer with less is no reference.


class Row(NamedTuple):
    cells: tuple[str, ...]
    gradient_gain: float
    time_gain: float
    ess_per_gradient_gain: float


def run(name: str, sampler: str, seed: int) -> Outcome | None:
    """None if it fails or runs out of time."""
    path = _KEPT / f"{name}-{sampler}-{seed}.json"
    if sampler in ("ours", "nuts") or not path.exists():
        try:
            limit = _MOST_CHEES_SECONDS if sampler == "chees" else _MOST_SECONDS
            outcome = in_fresh_process(name, sampler, seed, limit)
        except subprocess.SubprocessError:
            outcome = None
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(outcome))
    fields = json.loads(path.read_text())
    return fields and Outcome(*fields)


def runs(name: str, sampler: str) -> list[Outcome]:
    first = run(name, sampler, 0)
    is_enough = first is None or first.seconds > _LONG_RUN or sampler == "chees"
    others = [] if is_enough else [run(name, sampler, seed) for seed in (1, 2)]
    return list(filter(None, [first, *others]))


def scaling(outcome: Outcome, is_ours: bool) -> float:
    """A peer's draws are scaled to the wanted ESS either way. Ours chose where to stop."""
    return max(WANTED_ESS / outcome.ess, float(is_ours))


def gradients(outcome: Outcome, is_ours: bool = False) -> float:
    return outcome.warmup_gradients + outcome.sampling_gradients * scaling(outcome, is_ours)


def seconds(outcome: Outcome, is_ours: bool = False) -> float:
    return outcome.seconds + outcome.sampling_seconds * (scaling(outcome, is_ours) - 1)


def median(measure: Callable[[Outcome], float], outcomes: list[Outcome]) -> float:
    return statistics.median(map(measure, outcomes)) if outcomes else math.inf


def pooled(outcomes: Iterable[Outcome]) -> tuple[np.ndarray, np.ndarray] | None:
    """Means and errors from the peers, where a posterior comes with none."""
    sound = [outcome for outcome in outcomes if outcome.ess > _SOUND_ESS]
    if not sound:
        return None
    means, errors = np.array([o.means for o in sound]), np.array([o.errors for o in sound])
    weights = np.array([o.ess for o in sound]) / sum(o.ess for o in sound)
    return weights @ means, np.sqrt(weights**2 @ errors**2)


def warned_of(outcomes: list[Outcome]) -> str:
    codes = [code for outcome in outcomes for code in outcome.remark.split("; warns of ")[1:]]
    return ", ".join(f"{c} ({codes.count(c)} of {len(outcomes)})" for c in sorted(set(codes)))


def compare(name: str) -> Row:
    target, ours = load(name), runs(name, "ours")
    peers = {peer: runs(name, peer) for peer in (*RIVALS, "chees")}
    counts = {peer: median(gradients, outcomes) for peer, outcomes in peers.items()}
    count, time = (median(lambda o, f=f: f(o, is_ours=True), ours) for f in (gradients, seconds))
    nuts_time = median(seconds, peers["nuts"])
    rate, nuts_rate = (median(lambda o: o.ess_per_gradient, each) for each in (ours, peers["nuts"]))
    gains = min(counts[peer] for peer in RIVALS) / count, nuts_time / time, rate / nuts_rate
    references = [outcome for peer in RIVALS for outcome in peers[peer]]
    if name in HIERARCHIES and not target.truth:  # The peers miss the neck of a centred form.
        references = runs(f"{name}_noncentred", "nutpie")
    truth = target.truth or pooled(references)
    errors = [outcome.distances(*truth).max() for outcome in ours] if truth else []
    warmup = median(lambda outcome: outcome.warmup_gradients, ours)
    cells = (
        name,
        str(target.size),
        *(_thousands(n) for n in (count, warmup, *counts.values())),
        *(f"{n:.1f}" for n in (gains[0], time, nuts_time, *gains[1:])),
        f"{max(errors):.1f}" if errors else "no reference",
        warned_of(ours),
    )
    return Row(cells, *gains)


def _thousands(count: float) -> str:
    return f"{float(f'{count / 1000:.3g}'):,g}" if math.isfinite(count) else "–"


def main(names: Iterable[str]) -> None:
    print(f"| {' | '.join(HEADINGS)} |\n|---|{'--:|' * (len(HEADINGS) - 2)}---|")
    rows = []
    for name in names:
        row = compare(name)
        print(f"| {' | '.join(row.cells)} |", flush=True)
        rows += [row] if name in POSTERIORS else []
    for field in Row._fields[1:] if rows else ():
        gains = [gain for row in rows if 0 < (gain := getattr(row, field)) < math.inf]
        mean, least = statistics.geometric_mean(gains), min(gains)
        print(f"{field} on {len(gains)} posteriors: geometric mean {mean:.2f}, least {least:.2f}")


if __name__ == "__main__":
    main(sys.argv[1:] or [*POSTERIORS, *far_hierarchy.UNITS])
