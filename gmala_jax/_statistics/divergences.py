"""Whether divergent trajectories hide part of the target.

A trajectory diverges where the target is too tight for its step, and chains stay out of such a
place. It is small, so it can hold much mass only if the density there is high, as in the neck of a
funnel. Chains then turn back long before most trajectories would diverge.
"""

import numpy as np
from scipy import special

from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.estimates import estimate
from gmala_jax._statistics.run_record import RunRecord

# The hidden mass ÷ the rate of divergences, for those that start at a high ℓ. Measured on funnels.
_HIDDEN_IN_A_NECK = 100
_HIDDEN_IN_A_TAIL = 5  # The same ratio for all other divergences.
# A boundary of the support hides no mass. So each trajectory that leaves the support is discounted,
# and with it this many more that may diverge on the steep slope near the boundary.
_DIVERGENCES_PER_EXIT = 0.2
_FEWEST = 3  # Fewer divergences give no usable rate.


@np.errstate(all="ignore")
def hidden_mass(record: RunRecord, draw_stats: dict[str, np.ndarray] | None) -> Diagnostic | None:
    """Warn if the hidden mass, two standard deviations out, shifts a mean by two error bars."""
    counts = record.totals.counts
    exits = np.sum(counts.nonfinite_moves - counts.nonfinite_gradients)
    count = int(counts.divergences.sum() - (1 + _DIVERGENCES_PER_EXIT) * exits)
    if count < _FEWEST:
        return None
    rate, share = count / record.observed.num_draws, _share_in_necks(draw_stats)
    # A handful of divergences gives only a rough rate, so take its upper 97.5% limit.
    high_rate = special.gammaincinv(count + 1, 0.975) / record.observed.num_draws
    mass = high_rate * (share * _HIDDEN_IN_A_NECK + (1 - share) * _HIDDEN_IN_A_TAIL)
    if not mass**2 * np.fmin.reduce(estimate(record.watched).ess) > 1:
        return None
    return Diagnostic(
        "divergences",
        f"{count:,} trajectories diverged ({100 * rate:.2g}%): some region, such as the neck of a "
        "funnel, is too tight for the step. The chains seldom enter it, and the error bars do not "
        "cover what they miss.",
    )


def _share_in_necks(draw_stats: dict[str, np.ndarray] | None) -> float:
    """The share of divergences that start in the top quartile of ℓ, or 1 if none was kept.

    A divergent step is rejected, so its draw is its start.
    """
    if draw_stats is None or not draw_stats["diverging"].any():
        return 1.0
    logdensities = draw_stats["logdensity"]
    return float(np.mean(logdensities[draw_stats["diverging"]] > np.quantile(logdensities, 0.75)))
