"""Runs of one contestant over several seeds, and what is read from them."""

import dataclasses
import json
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from benchmarks.contestants import WANTED_ESS, Outcome, in_fresh_process

_KEPT = Path("out/runs", f"jax-{jax.__version__}")
_LONG_RUN = 25  # Seconds, after which one seed is enough.
_SOUND_ESS = 100  # A run with less is no reference.


@dataclasses.dataclass(frozen=True)
class Runner:
    """Makes each run in a fresh process, and keeps it on disk.

    Attributes:
        resumes: Whether a run that was kept stands in for a new one.
    """

    num_seeds: int = 3
    resumes: bool = False

    def runs(self, name: str, sampler: str, most_seconds: int = 1800) -> list[Outcome]:
        """Raises a TimeoutError if one of them lasts `most_seconds`."""
        first = self._run(name, sampler, 0, most_seconds)
        seeds = range(1, 1 if first.seconds > _LONG_RUN else self.num_seeds)
        return [first, *(self._run(name, sampler, seed, most_seconds) for seed in seeds)]

    def _run(self, name: str, sampler: str, seed: int, most_seconds: int) -> Outcome:
        path = _KEPT / sampler / f"{name}-{seed}.json"
        is_kept = self.resumes and path.exists()
        record: dict[str, Any] = json.loads(path.read_text()) if is_kept else {}
        if "outcome" not in record and record.get("stopped_after", 0) < most_seconds:
            try:
                record = {"outcome": in_fresh_process(name, sampler, seed, most_seconds)}
            except TimeoutError:
                record = {"stopped_after": most_seconds}
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(record))
        if "outcome" not in record:
            raise TimeoutError(f"{sampler} took over {most_seconds} seconds")
        return Outcome(*record["outcome"])


def kept_runs(name: str, sampler: str) -> list[Outcome]:
    """Those that have finished, in this call or an earlier one."""
    records = (json.loads(path.read_text()) for path in (_KEPT / sampler).glob(f"{name}-*.json"))
    return [Outcome(*record["outcome"]) for record in records if "outcome" in record]


def scaling(outcome: Outcome, is_ours: bool) -> float:
    """A peer's draws are scaled to the wanted ESS either way. Ours chose where to stop."""
    return max(WANTED_ESS / outcome.ess, float(is_ours))


def gradients(outcome: Outcome, is_ours: bool = False) -> float:
    return outcome.warmup_gradients + outcome.sampling_gradients * scaling(outcome, is_ours)


def seconds(outcome: Outcome, is_ours: bool = False) -> float:
    return outcome.seconds + outcome.sampling_seconds * (scaling(outcome, is_ours) - 1)


def median(measure: Callable[..., float], outcomes: Sequence[Outcome], **options: bool) -> float:
    return statistics.median(measure(outcome, **options) for outcome in outcomes)


def pooled(outcomes: Iterable[Outcome]) -> tuple[np.ndarray, np.ndarray] | None:
    """Means and errors from other runs, where a posterior comes with none."""
    sound = [outcome for outcome in outcomes if outcome.ess > _SOUND_ESS]
    if not sound:
        return None
    means, errors = np.array([o.means for o in sound]), np.array([o.errors for o in sound])
    weights = np.array([o.ess for o in sound]) / sum(o.ess for o in sound)
    return weights @ means, np.sqrt(weights**2 @ errors**2)


def warned_of(outcomes: Sequence[Outcome]) -> str:
    codes = [code for outcome in outcomes for code in set(outcome.warning_codes)]
    return ", ".join(f"{c} ({codes.count(c)} of {len(outcomes)})" for c in sorted(set(codes)))
