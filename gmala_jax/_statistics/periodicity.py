"""Whether a density repeats along a coordinate, which makes it improper on the real line."""

import math
from collections.abc import Callable

import numpy as np

from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.run_record import listed
from gmala_jax._statistics.series import monitored

Evaluate = Callable[[np.ndarray], np.ndarray]
_PERIODS = {math.tau: "2π", 1.0: "1", 360.0: "360"}  # Radians, turns and degrees.
# Where ℓ is probed, in periods: a point, the same point 32 periods later, and a point whose
# distance from the first is no simple fraction of a period.
_SHIFTS = np.array([0.1, 32.1, 0.482])
# ℓ repeats if its change over the 32 periods, relative to its change within one, is below this many
# machine epsilons. That allows for the rounding of the angle, but not for a prior that confines it.
_TOLERANCE = 1e4


def repeating_density(
    evaluate: Evaluate, position: np.ndarray, names: list[str]
) -> Diagnostic | None:
    """Warn if ℓ repeats along a monitored coordinate. `evaluate` takes positions as columns."""
    coordinates = monitored(len(position))
    for period, in_words in _PERIODS.items():
        # Angles that have drifted far have no digits left, so try them in the first turn too.
        bases = position, np.mod(position, period)
        repeats = np.any([_repeats(evaluate, base, coordinates, period) for base in bases], axis=0)
        if repeats.any():
            return Diagnostic(
                "periodic",
                f"The density repeats with a period of {in_words} along "
                f"{listed([names[i] for i in coordinates[repeats]])}. Chains can drift from turn "
                "to turn for ever, so those have no mean, and the density has no normalizer.",
            )
    return None


@np.errstate(all="ignore")
def _repeats(
    evaluate: Evaluate, base: np.ndarray, coordinates: np.ndarray, period: float
) -> np.ndarray:
    points = np.tile(base, (len(_SHIFTS), len(coordinates), 1))
    points[:, range(len(coordinates)), coordinates] = period * _SHIFTS[:, None]
    here, later, between = evaluate(points.reshape(-1, len(base)).T).reshape(len(points), -1)
    rounding, change = 16 * np.spacing(np.abs(here)), np.abs(between - here)
    varies = np.isfinite(change) & (change > 16 * rounding)
    limit = _TOLERANCE * np.finfo(here.dtype).eps * change + rounding
    return varies & (np.abs(later - here) < limit)
