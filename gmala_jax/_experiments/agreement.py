"""Whether samplers agree on their means. A fast sampler that is biased is worth nothing."""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from gmala_jax._density.circles import by_coordinate
from gmala_jax._density.layout import Layout
from gmala_jax._experiments.measurement import Measurement
from gmala_jax._statistics.angles import wrapped
from gmala_jax._statistics.batches import FEWEST_BATCHES
from gmala_jax._statistics.estimates import unskewed
from gmala_jax._statistics.run_record import FALSE_ALARM_RATE


def disagreement(runs: Mapping[str, Measurement]) -> str | None:
    """Describe the widest gap between two samplers' means, if chance cannot explain it.

    All pairs and coordinates share one rate of false alarms (Bonferroni). Runs from the same starts
    with the same key are alike rather than independent, which only makes an alarm rarer.
    """
    pairs = list(itertools.combinations(runs, 2))
    if not pairs:
        return None
    scores = np.array([_t_scores(runs[a], runs[b]) for a, b in pairs])
    degrees = max(min(run.num_chains for run in runs.values()), FEWEST_BATCHES) - 1
    limit = -special.stdtrit(degrees, FALSE_ALARM_RATE / (2 * scores.size))
    is_far = scores > limit
    if not (is_far.any() or np.isnan(scores).any()):
        return None
    worst = np.nanargmax(scores) if is_far.any() else np.isnan(scores).argmax()
    pair, index = np.unravel_index(worst, scores.shape)
    (a, b), score = pairs[pair], scores[pair, index]
    name = runs[a].estimates[index].label
    if math.isnan(score):
        return f"The means of {name} cannot be checked: {a} or {b} gives it no error bar."
    return (
        f"The means disagree: {a} and {b} differ on {name} by {score:.1f} standard errors. One of "
        "them is biased or has not reached equilibrium, so its variance says nothing."
    )


@np.errstate(all="ignore")
def _t_scores(first: Measurement, second: Measurement) -> np.ndarray:
    """|t| for each coordinate's gap in means, or Hall's skewness-corrected |t| if that is less."""
    (mean_a, error_a, third_a), (mean_b, error_b, third_b) = map(_moments, (first, second))
    gap, error = mean_a - mean_b, np.hypot(error_a, error_b)
    periods = by_coordinate(first.settings.get("periods", {}), Layout.of(first.mean))
    t = np.where(periods > 0, wrapped(gap, periods), gap) / error
    scores = np.fmin(np.abs(t), np.abs(unskewed(t, (third_a - third_b) / error**3)))
    # Constants have no error bar, and agree up to the rounding of their sums.
    return np.where((error == 0) & np.isclose(mean_a, mean_b, rtol=1e-12, atol=0), 0, scores)


def _moments(run: Measurement) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each estimate, with its standard error and its third central moment."""
    mean, error, skewness = np.transpose(
        [(e.mean, e.standard_error, e.skewness) for e in run.estimates]
    )
    return mean, error, skewness / run.num_chains**0.5 * error**3
