"""What it means for an estimate that a learned map holds only so far into the tails."""

import math

from scipy.special import ndtr

from gmala_jax._statistics.diagnostic import Diagnostic

SAFE_REACH = 4.3  # In standard deviations: one draw in 100,000 lies beyond.
# A square in the neck of a funnel lies this many of its standard deviations from its mean.
_LEVERAGE = 20


def reach_warnings(reach: float, ess: float | None) -> tuple[Diagnostic, ...]:
    """Warn if the tail could shift a variance by its error bar. Without `ess`, if it ever might."""
    mass = float(ndtr(-reach))
    if reach > SAFE_REACH if ess is None else _LEVERAGE * mass * math.sqrt(ess) < 1:
        return ()
    finding = (
        f"The learned map fails beyond {reach:.1f} standard deviations, where there is still "
        f"density, so the chains may miss about {mass:.1g} of the mass. That biases a run with an "
        f"ESS above about {(_LEVERAGE * mass) ** -2:.1g}."
    )
    return (Diagnostic("map_tails", finding),)
