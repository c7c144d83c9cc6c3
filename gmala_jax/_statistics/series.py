"""The series that a run follows, and where each lies among the rows of its sums."""

import itertools
from typing import Any, NamedTuple

import numpy as np

MOST_MONITORED = 32


class Series(NamedTuple):
    """Groups of series, in the order of their rows.

    The monitors are taken in the coordinates z that the chain moves in, at `monitored(d)`.

    Attributes:
        observed: The observable f, or w·(f − offset) under a weight w.
        weighted_squares: w·(f − offset)², or no rows without a weight.
        weight: w, or no row.
        logdensity: ℓ(z).
        position: z.
        gradient: g(z), whose mean is 0.
        virial: (z − centre)·g(z) by coordinate, whose mean is −1.
        controlled: f less its control variates, or no rows without them.
        ladder: Under tempering, the `LadderSeries`.
    """

    observed: Any
    weighted_squares: Any
    weight: Any
    logdensity: Any
    position: Any
    gradient: Any
    virial: Any
    controlled: Any
    ladder: Any


def monitored(dimension: int) -> np.ndarray:
    """The coordinates that are watched: all of them, or an even spread with both ends."""
    return np.linspace(0, dimension - 1, min(dimension, MOST_MONITORED)).round().astype(np.int32)


def row_slices(num_observed: int, dimension: int, is_weighted: bool, is_controlled: bool) -> Series:
    k = len(monitored(dimension))
    sizes = num_observed, num_observed * is_weighted, int(is_weighted), 1, k, k, k
    ends = *itertools.accumulate([*sizes, num_observed * is_controlled], initial=0), None
    return Series(*itertools.starmap(slice, itertools.pairwise(ends)))
