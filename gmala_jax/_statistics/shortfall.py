"""How far a run is from its goal, and in what."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gmala_jax._statistics.estimates import Estimates
from gmala_jax._statistics.mixing import HIGH_RHAT
from gmala_jax._statistics.ranks import rank_diagnostics, split_rhat

_FIRST_BLOCK = 16  # The series that are judged first. Each later block is as large as all before.

Names = Callable[[], list[str]]


class Shortfall(NamedTuple):
    """About how many times longer the run must be, and what is furthest from the goal, in words."""

    factor: float
    finding: str = ""


@np.errstate(all="ignore")
def of_precision(
    estimates: Estimates,
    names: Names,
    are_derived: np.ndarray,
    min_ess: float | None,
    most_error: float | None,
) -> Shortfall:
    """Return how far the estimates are from `min_ess` and from a standard error of `most_error`.

    The finding names a derived value only if every parameter has reached the precision.
    A series that is constant, or not finite, has no precision to reach.
    """
    ess, error = estimates.ess, estimates.standard_error
    by_ess = np.where(estimates.standard_deviation > 0, (min_ess or 0) / ess, 0)
    factors = np.nan_to_num([by_ess, (error / (most_error or np.inf)) ** 2])
    of_parameters = np.where(are_derived, 0, factors)
    blamed = of_parameters if of_parameters.max() > 1 else factors
    kind, i = np.unravel_index(blamed.argmax(), factors.shape)
    if kind == 0:
        finding = f"the ESS of {names()[i]} is {ess[i]:,.0f}, and should be {min_ess or 0:,.0f}"
    else:
        finding = (
            f"the standard error of {names()[i]} is {error[i]:.2g}, and should be {most_error}"
        )
    return Shortfall(float(factors.max()), finding)


@np.errstate(all="ignore")
def of_convergence(
    values: np.ndarray, names: Names, min_ess: float, are_derived: np.ndarray | None = None
) -> Shortfall:
    """Judge values shaped (series, chain, draw) by their bulk ESS, tail ESS and R-hat.

    Ranking is costly, so the likeliest failures go first, and the first block that fails decides.
    Derived values are judged only once every parameter has passed.
    """
    order, worst = np.argsort(-split_rhat(values)), Shortfall(0.0)
    comes_later = np.zeros(len(order), bool) if are_derived is None else are_derived[order]
    for block in *_blocks(order[~comes_later]), *_blocks(order[comes_later]):
        if worst.factor > 1:
            break
        bulk, tail, rhat = rank_diagnostics(values[block])
        # R-hat² − 1 falls as one over the run's length.
        factors = np.array([min_ess / bulk, min_ess / tail, (rhat**2 - 1) / (HIGH_RHAT**2 - 1)])
        kind, i = np.unravel_index(factors.argmax(), factors.shape)
        name = names()[block[i]] if factors[kind, i] > 1 else ""
        finding = (
            f"the bulk ESS of {name} is {bulk[i]:,.0f}, and should be {min_ess:,}",
            f"the tail ESS of {name} is {tail[i]:,.0f}, and should be {min_ess:,}",
            f"the R-hat of {name} is {rhat[i]:.3f}, and should be at most {HIGH_RHAT}",
        )[kind]
        worst = max(worst, Shortfall(float(factors[kind, i]), finding))
    return worst


def _blocks(series: np.ndarray) -> Iterator[np.ndarray]:
    end = 0
    while end < len(series):
        yield series[end : (end := max(2 * end, _FIRST_BLOCK))]
