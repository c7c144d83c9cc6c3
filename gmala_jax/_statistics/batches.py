"""Sums over consecutive steps, and the analysis of their variance.

Batch means as an estimate of the asymptotic variance: Flegal and Jones (2010).
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from scipy import special

# A variance from fewer batches is too noisy for an error bar.
FEWEST_BATCHES = 32


class Contrast(NamedTuple):
    """The mean squares between groups of batches and within them, one entry a series.

    If the groups are alike and the batches long, both estimate the asymptotic variance.
    """

    between: np.ndarray
    within: np.ndarray
    between_degrees: int
    within_degrees: int

    def is_significant(self, level: float) -> np.ndarray:
        """The F test, at this rate of false alarms for each series."""
        critical = special.fdtri(self.between_degrees, self.within_degrees, 1 - level)
        return self.between > critical * self.within


@dataclasses.dataclass(frozen=True)
class Batches:
    """Batch sums shaped (batch, series, chain), and each series' variance over all draws.

    Only the last batch can be much shorter than the first.
    """

    sums: np.ndarray
    lengths: np.ndarray
    variance: np.ndarray

    @property
    def num_chains(self) -> int:
        return self.sums.shape[2]

    @property
    def num_steps(self) -> int:
        return int(self.lengths.sum())

    @property
    def num_draws(self) -> int:
        return self.num_steps * self.num_chains

    @property
    def num_whole(self) -> int:
        """How many of a chain's batches are of full length."""
        return len(self.lengths) - int(self.lengths[-1] < self.lengths[0])

    @property
    def degrees(self) -> int:
        return len(self.lengths) * self.num_chains - 1

    def select(self, series: np.ndarray) -> Self:
        return type(self)(self.sums[:, series], self.lengths, self.variance[series])

    def merged(self, per_chain: int) -> Self:
        """Join neighbours into `per_chain` batches, or into as many as are whole."""
        count = min(per_chain, self.num_whole)
        if count == len(self.lengths):
            return self
        parts = np.split(self.sums, starts := _even_starts(self.num_whole, count)[1:])
        lengths = np.add.reduceat(self.lengths, [0, *starts])
        return type(self)(np.stack([part.sum(axis=0) for part in parts]), lengths, self.variance)

    def longest(self) -> Self:
        """The longest batches that are still many enough: whole chains, if there are many."""
        return self.merged(-(-FEWEST_BATCHES // self.num_chains))

    def units(self) -> np.ndarray:
        """Nearly independent means, shaped (series, unit)."""
        return np.concatenate(list(self.longest().means()), axis=1)

    def means(self) -> np.ndarray:
        return self.sums / self.lengths[:, None, None]

    def chain_means(self) -> np.ndarray:
        return self.sums.sum(axis=0) / self.num_steps

    def scatter(self) -> np.ndarray:
        """Σ length × (batch mean − grand mean)². Centring by chain would hide their gaps."""
        return self._scatter_about(self.chain_means().mean(axis=1, keepdims=True))

    def contrast(self, num_groups: int) -> Contrast:
        """Compare `num_groups` blocks of neighbouring chains."""
        starts = _even_starts(self.num_chains, num_groups)
        sizes = np.diff(starts, append=self.num_chains)
        chain_means = self.chain_means()
        means = np.add.reduceat(chain_means, starts, axis=1) / sizes
        between = (means - chain_means.mean(axis=1, keepdims=True)) ** 2 @ sizes * self.num_steps
        within = self._scatter_about(means.repeat(sizes, axis=1))
        degrees = num_groups - 1, self.degrees - (num_groups - 1)
        return Contrast(between / degrees[0], within / degrees[1], *degrees)

    def _scatter_about(self, centres: np.ndarray) -> np.ndarray:
        scatter = np.zeros(len(centres))
        for sums, length in zip(self.sums, self.lengths, strict=True):  # One at a time, for memory.
            deviations = sums / length
            deviations -= centres
            scatter += length * np.einsum("sc,sc->s", deviations, deviations)
        return scatter


def _even_starts(size: int, count: int) -> np.ndarray:
    """Where the blocks begin if item i belongs to block ⌊i × count / size⌋."""
    return -(-np.arange(count) * size // count)
