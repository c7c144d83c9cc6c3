"""Running sums of many series over many chains, in float64 and in constant memory."""

import dataclasses
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from gmala_jax._density.namespace import namespace

# Sums in a chain's own dtype are trusted for this many steps.
LONGEST_WINDOW = 4096
_MEMORY_BUDGET = 2**28


class Counts(NamedTuple):
    """Totals for each chain. The two rejections are sums of probabilities."""

    rejections: np.ndarray
    hybrid_rejections: np.ndarray
    moves: np.ndarray
    solver_failures: np.ndarray
    nonfinite_moves: np.ndarray
    nonfinite_gradients: np.ndarray
    divergences: np.ndarray


class NonfiniteGradient(NamedTuple):
    """A position where ℓ is finite and g is not, with a mark on the coordinates of g at fault."""

    position: Any
    coordinates: Any

    @classmethod
    def at(cls, position: Any, gradient: Any) -> Self:
        return cls(position, ~namespace(gradient).isfinite(gradient))


class Window(NamedTuple):
    """A stretch of steps. Arrays are (series, chain), and sums are taken about `origin`.

    `example` holds each chain's latest non-finite gradient, if it counted any.
    """

    origin: np.ndarray
    sums: np.ndarray
    squares: np.ndarray
    nonfinite_values: np.ndarray
    counts: Counts
    example: NonfiniteGradient


class ClosedWindow(NamedTuple):
    """What a window adds to `RunningSums`, whose attributes these are, in float64."""

    length: int
    sums: np.ndarray
    counts: Counts
    mean: np.ndarray
    scatter: np.ndarray
    nonfinite_values: np.ndarray
    example: NonfiniteGradient | None

    @classmethod
    @np.errstate(all="ignore")  # An observable may be NaN; that is reported, not raised.
    def of(cls, window: Window, length: int) -> Self:
        shift = window.sums / np.float64(length)
        means = window.origin + shift
        mean = means.mean(axis=1)
        within = window.squares.sum(axis=1, dtype=float) - length * _row_squares(shift)
        scatter = np.maximum(within, 0) + length * _row_squares(means - mean[:, None])
        nonfinite = window.nonfinite_values.sum(1, dtype=float)
        example = _example_in(window)
        return cls(length, means * length, window.counts, mean, scatter, nonfinite, example)


@dataclasses.dataclass(frozen=True)
class RunningSums:
    """The sums of consecutive batches of steps, which double in length as a run goes on.

    Their boundaries do not depend on how long the run will be, so a run that is paused or
    extended ends with the same bits as one that is not.

    Attributes:
        sums: One (series, chain) array a batch. Only the last batch can be shorter than the rest.
        lengths: The steps in each batch.
        mean: Of each series, over all steps and chains.
        scatter: The sum of squared deviations from `mean`.
        nonfinite_values: How often each coordinate of the observable was not finite.
        example: One of the `nonfinite_gradients` that were counted, if any.
    """

    sums: tuple[np.ndarray, ...]
    lengths: tuple[int, ...]
    mean: np.ndarray
    scatter: np.ndarray
    nonfinite_values: np.ndarray
    counts: Counts
    example: NonfiniteGradient | None = None

    @classmethod
    def empty(cls, num_series: int, num_observed: int, num_chains: int) -> Self:
        counts = Counts(*np.zeros((len(Counts._fields), num_chains)))
        return cls(
            (), (), np.zeros(num_series), np.zeros(num_series), np.zeros(num_observed), counts
        )

    @property
    def num_steps(self) -> int:
        return sum(self.lengths)

    @property
    def num_chains(self) -> int:
        return len(self.counts.moves)

    @property
    def window_length(self) -> int:
        """How many steps the next window holds, unless the run ends first."""
        return min(self._batch_length, LONGEST_WINDOW)

    @property
    def _batch_length(self) -> int:
        """Few chains need many batches for their error bars; many chains need few.

        Every window costs a call, so batches are no shorter than the estimates can use. The length
        changes only when the steps reach a power of two, where all batches are whole.
        """
        chains, steps = self.num_chains, _power_of_two(self.num_steps)
        useful = max(4, 63 // chains, min(math.isqrt(steps // chains), 256 // chains))
        affordable = _MEMORY_BUDGET // (16 * len(self.mean) * chains)
        shortest = 8 if chains >= 128 else 1
        return max(shortest, steps // _power_of_two(min(useful, affordable)))

    def add(self, window: Window, length: int) -> Self:
        """Return these sums with `length` more steps."""
        return self.add_closed(ClosedWindow.of(window, length))

    @np.errstate(all="ignore")
    def add_closed(self, window: ClosedWindow) -> Self:
        """Add the window. Per-chain arrays are only added together, so they may be on a device."""
        share = window.length / (self.num_steps + window.length)
        gap = (window.mean - self.mean) ** 2 * share * self.num_steps * self.num_chains
        return type(self)(
            *self._extend(window.sums, window.length),
            mean=self.mean + share * (window.mean - self.mean),
            scatter=self.scatter + window.scatter + gap,
            nonfinite_values=self.nonfinite_values + window.nonfinite_values,
            counts=Counts(*map(operator.add, self.counts, window.counts)),
            example=self.example or window.example,
        )

    def with_chain_arrays(self, convert: Callable[[Any], Any]) -> Self:
        """A copy in which each array over the chains is converted."""
        sums, counts = tuple(map(convert, self.sums)), Counts(*map(convert, self.counts))
        return dataclasses.replace(self, sums=sums, counts=counts)

    def _extend(
        self, window_sums: np.ndarray, length: int
    ) -> tuple[tuple[np.ndarray, ...], tuple[int, ...]]:
        sums: list[np.ndarray] = []
        lengths: list[int] = []
        room = self._batch_length
        for part, size in zip((*self.sums, window_sums), (*self.lengths, length), strict=True):
            if lengths and lengths[-1] < room:
                sums[-1], lengths[-1] = sums[-1] + part, lengths[-1] + size
            else:
                sums.append(part)
                lengths.append(size)
        return tuple(sums), tuple(lengths)


def _example_in(window: Window) -> NonfiniteGradient | None:
    chains = np.flatnonzero(window.counts.nonfinite_gradients)
    if not len(chains):
        return None
    return NonfiniteGradient(*(field[:, chains[0]].copy() for field in window.example))


def _row_squares(values: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", values, values)


def _power_of_two(number: int) -> int:
    """The largest power of two that is at most `number`, or 1 if there is none."""
    return 1 << max(0, number.bit_length() - 1)
