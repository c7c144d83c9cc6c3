"""What the checks on a run have to go by."""

import dataclasses
import functools

import numpy as np

from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.estimates import batches_of
from gmala_jax._statistics.running_sums import RunningSums
from gmala_jax._statistics.series import Series

# How often one test of significance may alarm a healthy run. The series share it (Bonferroni).
FALSE_ALARM_RATE = 1e-3


@dataclasses.dataclass(frozen=True)
class RunRecord:
    """All that is known of a run.

    Attributes:
        rows: Where each group of series lies among the running sums.
        observed: The observable's batches.
        observed_names: A name for each coordinate of the observable.
        are_derived: Marks the observable's coordinates that are a model's deterministics.
        names: A name for each coordinate of the position.
        monitored_names: A name for each monitored coordinate.
        centre: The point from which the virial measures the monitored coordinates.
        position: Each chain's last position, (coordinate, chain), in the user's coordinates.
        logdensity: The user's log density there, in the chains' dtype.
        gradient: Its gradient there.
        watches_derived: Whether the deterministics are among the `watched` series.
    """

    totals: RunningSums
    rows: Series
    observed: Batches
    observed_names: list[str]
    are_derived: np.ndarray
    names: list[str]
    monitored_names: list[str]
    centre: np.ndarray
    position: np.ndarray
    logdensity: np.ndarray
    gradient: np.ndarray
    watches_derived: bool = True

    @functools.cached_property
    def watched(self) -> Batches:
        """The series that must mix: the observable, ℓ and the monitored coordinates."""
        parts = self.observed, self.batches(self.rows.logdensity), self.batches(self.rows.position)
        sums = np.concatenate([part.sums for part in parts], axis=1)
        variance = np.concatenate([part.variance for part in parts])
        # Exclude constants and the series that are set aside: no check flags a NaN.
        sums[:, variance == 0] = np.nan
        sums[:, self._set_aside] = np.nan
        return Batches(sums, self.observed.lengths, variance)

    @functools.cached_property
    def watched_names(self) -> list[str]:
        return [*self.observed_names, "the log density", *self.monitored_names]

    @property
    def level(self) -> float:
        """The rate of false alarms that each watched series is allowed."""
        return FALSE_ALARM_RATE / (len(self.watched_names) - len(self._set_aside))

    @property
    def _set_aside(self) -> np.ndarray:
        return np.flatnonzero(self.are_derived & (not self.watches_derived))

    @property
    def moves(self) -> np.ndarray:
        """Each chain's Langevin moves. Hybrid moves alone never leave a level set."""
        counts = self.totals.counts
        return np.clip(self.totals.num_steps - counts.rejections, 0, counts.moves)

    @property
    def has_edge(self) -> bool:
        """Whether proposals leave the support often enough to shift a mean by its error."""
        return self.totals.counts.nonfinite_moves.sum() > self.observed.num_draws**0.5 / 10

    def batches(self, rows: slice) -> Batches:
        return batches_of(self.totals, rows)


def worst(scores: np.ndarray, is_flagged: np.ndarray) -> int | None:
    """The index of the flagged series with the highest score, or None.

    A near tie goes to the first, since the user's observable comes before the monitored series.
    """
    if not is_flagged.any():
        return None
    return int(np.argmax(is_flagged & np.isclose(scores, scores[is_flagged].max(), rtol=0.1)))


def listed(items: list[str], most: int = 5) -> str:
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(items[:most]) + rest
