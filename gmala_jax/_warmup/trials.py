"""Try frozen settings for some steps, and measure how the chains mixed."""

from typing import NamedTuple

import numpy as np

from gmala_jax._statistics.running_sums import RunningSums
from gmala_jax._warmup.chains import LONGEST_TIME, TuningChains
from gmala_jax._warmup.settings import Settings

# A stretch this many autocorrelation times long measures that time.
TIMES_PER_STRETCH = 5
_SHORTEST_STRETCH = 8
# With an observable to serve, the other series still have to mix, or the run could not be trusted.
_WEIGHT_OF_THE_REST = 0.1


class Trial(NamedTuple):
    """What one choice of settings showed.

    Attributes:
        time: The slowest autocorrelation time, in steps.
        cost: What tuning minimises: the time that matters × the gradients of a step.
    """

    settings: Settings
    acceptance_rate: float
    time: float
    cost: float


def measure(chains: TuningChains, settings: Settings, time: float, num_batches: int) -> Trial:
    """Cut the chains into `num_batches` in all, each long for an autocorrelation time of `time`."""
    is_same_kind = settings.family == chains.settings.family
    chains.use(settings, None if is_same_kind else chains.positions)
    longest = chains.request.trial_gradients / (num_batches * settings.num_substeps)
    length = int(max(min(TIMES_PER_STRETCH * time, longest), _SHORTEST_STRETCH))
    before, problem = chains.num_gradients, chains.problem
    stretches = [chains.advance(length) for _ in range(num_batches // chains.num_chains)]
    times = _autocorrelation_times(stretches)
    time = slowest = _soft_maximum(times)
    if not problem.observes_parameters and np.isfinite(times[problem.rows.observed]).any():
        time = _soft_maximum(times[problem.rows.observed]) + _WEIGHT_OF_THE_REST * slowest
    gradients = (chains.num_gradients - before) / (len(stretches) * length * chains.num_chains)
    rejections = float(np.mean([stretch.counts.rejections for stretch in stretches]))
    return Trial(settings, 1 - rejections / length, slowest, time * gradients)


def _autocorrelation_times(stretches: list[RunningSums]) -> np.ndarray:
    """Steps × the variance between batches ÷ the variance within them.

    Against the total variance the estimate could not exceed a batch's length. Against this one it
    keeps growing with the true time, so that even poor settings are ranked.
    """
    length, num_chains = stretches[0].num_steps, stretches[0].num_chains
    means = np.array([np.sum(stretch.sums, axis=0) / length for stretch in stretches])
    between = means.var(axis=(0, 2))
    within = np.mean([stretch.scatter for stretch in stretches], axis=0) / (length * num_chains)
    within = np.maximum(within - means.var(axis=2).mean(axis=0), between * length / LONGEST_TIME)
    varies = between + within > (1e-7 * stretches[0].mean) ** 2
    return np.where(varies, (length - 1) * between / within, np.nan)


def _soft_maximum(times: np.ndarray) -> float:
    """The root mean square of the three largest finite times: steadier than the largest."""
    largest = np.sort(times[np.isfinite(times)])[-3:]
    return float(np.sqrt(np.mean(largest**2))) if len(largest) else LONGEST_TIME
