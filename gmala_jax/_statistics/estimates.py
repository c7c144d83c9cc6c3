"""From a ledger to means with error bars, valid whether or not the chain is reversible."""

import dataclasses
from typing import NamedTuple

import numpy as np

from gmala_jax._statistics.ledger import Ledger
from gmala_jax._statistics.series import Series

_MANY_CHAINS = 256


@dataclasses.dataclass(frozen=True)
class Batches:
    """Batch sums shaped (batch, series, chain), and each series' variance over all draws."""

    sums: np.ndarray
    lengths: np.ndarray
    variance: np.ndarray

    @property
    def num_draws(self) -> int:
        return int(self.lengths.sum()) * self.sums.shape[2]


class Estimates(NamedTuple):
    """One entry a series. `chain_means` is (series, chain)."""

    mean: np.ndarray
    standard_deviation: np.ndarray
    standard_error: np.ndarray
    asymptotic_variance: np.ndarray
    ess: np.ndarray
    rhat: np.ndarray
    chain_means: np.ndarray


def batches_of(ledger: Ledger, rows: slice) -> Batches:
    variance = ledger.scatter[rows] / (ledger.num_steps * ledger.num_chains)
    return Batches(np.stack([s[rows] for s in ledger.sums]), np.array(ledger.lengths), variance)


@np.errstate(all="ignore")
def observed_batches(ledger: Ledger, rows: Series, offset: np.ndarray) -> Batches:
    """The observable's batches. Under a weight, those of the self-normalised mean, linearised."""
    batches = batches_of(ledger, rows.observed)
    if rows.weight.start == rows.weight.stop:
        return batches
    mean_weight = ledger.mean[rows.weight]
    mean = ledger.mean[rows.observed] / mean_weight
    residuals = (batches.sums - mean[:, None] * batches_of(ledger, rows.weight).sums) / mean_weight
    sums = residuals + np.multiply.outer(batches.lengths, mean + offset)[:, :, None]
    variance = np.maximum(ledger.mean[rows.weighted_squares] / mean_weight - mean**2, 0)
    return Batches(sums, batches.lengths, variance)


@np.errstate(all="ignore")
def estimate(batches: Batches) -> Estimates:
    chain_means = batches.sums.sum(axis=0) / batches.lengths.sum()
    mean = chain_means.mean(axis=1)
    variance = _asymptotic_variance(batches, mean)
    between = chain_means.var(axis=1)
    return Estimates(
        mean=mean,
        standard_deviation=np.sqrt(batches.variance),
        standard_error=np.sqrt(variance / batches.num_draws),
        asymptotic_variance=variance,
        ess=batches.num_draws * batches.variance / variance,
        rhat=np.sqrt(1 + between / (batches.variance - between)),
        chain_means=chain_means,
    )


def _asymptotic_variance(batches: Batches, mean: np.ndarray) -> np.ndarray:
    """Batch means about the grand mean, with batches as long as their number allows."""
    num_batches, _, num_chains = batches.sums.shape
    per_chain = min(num_batches, -(-(_MANY_CHAINS if num_chains >= 32 else 64) // num_chains))
    starts = np.arange(per_chain) * num_batches // per_chain
    lengths = np.add.reduceat(batches.lengths, starts)[:, None, None]
    deviations = np.add.reduceat(batches.sums, starts) - lengths * mean[:, None]
    return (deviations**2 / lengths).sum(axis=(0, 2)) / (per_chain * num_chains - 1)
