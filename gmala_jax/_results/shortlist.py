"""Which rows a summary or a plot shows when it cannot show all."""

from collections.abc import Sequence

import numpy as np

from gmala_jax._density.names import variable_name
from gmala_jax._results.rows import Rows
from gmala_jax._statistics.mixing import HIGH_RHAT

_MOST_PLOTTED = 16  # Whole variables are drawn as long as they fit in this many rows.
_FEWEST_PLOTTED = 8  # The first entries of longer variables fill a plot up to this many.


def for_summary(
    rows: Rows, hyperparameters: Sequence[str], ess: np.ndarray, rhat: np.ndarray, count: int
) -> tuple[list[int], list[int]]:
    """The top-level rows, which get up to two thirds of `count`, and the worst of the others.

    `hyperparameters` are those that warm-up found. They count as top-level, even as entries of a
    long array. Among the worst, each variable has one row before any has a second, so that a long
    array hides no other.
    """
    share = 2 * count // 3
    found = np.flatnonzero(np.isin(rows.names, list(map(variable_name, hyperparameters)))).tolist()
    short = rows.top_level(share)
    first = ([row for row in found if row not in short] + short)[:share]

    def badness(row: int) -> tuple[bool, float]:
        return rhat[row] <= HIGH_RHAT, np.nan_to_num(ess[row], nan=-1)

    candidates = [
        (rank > 0, variable.is_fitted, badness(row), row)
        for variable in rows.variables
        for rank, row in enumerate(sorted(set(variable.distinct) - set(first), key=badness))
    ]
    chosen = sorted(candidate[1:] for candidate in sorted(candidates)[: count - len(first)])
    return first, [row for *_, row in chosen]


def for_plot(rows: Rows) -> list[int]:
    """The top-level rows. If those are few, the longer parameters share what room is left."""
    first = rows.top_level(_MOST_PLOTTED)
    candidates = [
        (rank, place, row)
        for place, variable in enumerate(rows.variables)
        for rank, row in enumerate(variable.distinct)
        if not (variable.is_fitted or row in first)
    ]
    chosen = sorted(candidates)[: max(_FEWEST_PLOTTED - len(first), 0)]
    return first + [row for _, row in sorted(candidate[1:] for candidate in chosen)]
