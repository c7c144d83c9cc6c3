"""Autocorrelation times from runs that are too short for an error bar, as warm-up's are."""

import numpy as np

from gmala_jax._statistics.running_sums import RunningSums

LONGEST_TIME = 1e6  # The autocorrelation time assigned to chains that do not move.


@np.errstate(all="ignore")
def times_from_first_lag(series: np.ndarray) -> np.ndarray:
    """(1 + ρ)/(1 − ρ) for series shaped (step, chain, series), or 1 for a constant one.

    It needs few steps, but holds only for a reversible chain, and is too low if anything.
    """
    jumps = np.mean(np.diff(series, axis=0) ** 2, axis=(0, 1))
    return np.nan_to_num(4 * series.var(axis=(0, 1)) / jumps - 1, nan=1).clip(max=LONGEST_TIME)


@np.errstate(all="ignore")
def times_from_batches(batches: list[RunningSums]) -> np.ndarray:
    """Steps × the variance between batches ÷ that within them, or NaN for a constant series.

    Divided by the total variance, the estimate could not exceed a batch's length. Divided by the
    variance within batches, it keeps growing with the true time, so even poor settings are ranked.
    """
    length, num_chains = batches[0].num_steps, batches[0].num_chains
    means = np.array([np.sum(batch.sums, axis=0) / length for batch in batches])
    between = means.var(axis=(0, 2))
    within = np.mean([batch.scatter for batch in batches], axis=0) / (length * num_chains)
    within = np.maximum(within - means.var(axis=2).mean(axis=0), between * length / LONGEST_TIME)
    varies = between + within > (1e-7 * batches[0].mean) ** 2
    return np.where(varies, (length - 1) * between / within, np.nan)


def slowest(times: np.ndarray) -> float:
    """The root mean square of the three largest finite times: steadier than the largest."""
    largest = np.sort(times[np.isfinite(times)])[-3:]
    return float(np.sqrt(np.mean(largest**2))) if len(largest) else LONGEST_TIME
