"""Whether the chains' floats are too coarse for the density."""

from collections.abc import Callable

import numpy as np

from gmala_jax._statistics.diagnostic import Diagnostic

_TOLERABLE = 0.03  # An error in ℓ. It changes an acceptance ratio by 3%.
_NUM_TRIALS = 4


def coarse_density(logdensity: np.ndarray) -> Diagnostic | None:
    """Warn if |ℓ| is so large that its dtype has too few digits left for its changes."""
    dtype, size = logdensity.dtype, np.median(np.abs(logdensity))
    error = np.finfo(dtype).eps * size
    if not error > _TOLERABLE:
        return None
    return Diagnostic(
        "rounding",
        f"Rounding swamps the acceptance ratio: the log density is about {size:.2g} in size, which "
        f"{dtype} holds only to {error:.2g}.",
    )


@np.errstate(all="ignore")
def rough_density(
    evaluate: Callable[[np.ndarray], np.ndarray], positions: np.ndarray
) -> Diagnostic | None:
    """Warn if ℓ has a large second difference between neighbouring floats.

    A smooth ℓ is linear at that scale, so the difference is rounding error. It reveals a
    factorisation that loses its digits, or a target as narrow as the spacing of the floats.
    `positions` are shaped (coordinate, chain), as `evaluate` takes them.
    """
    rng, middle, bends = np.random.default_rng(0), evaluate(positions), []
    for _ in range(_NUM_TRIALS):
        step = np.spacing(positions) * rng.choice(np.array([-1, 1], np.int8), positions.shape)
        bends.append(np.abs(evaluate(positions + step) + evaluate(positions - step) - 2 * middle))
    # Rounding that matters may lie in part of the target only, and it may give NaN.
    error = np.quantile(np.nan_to_num(bends, nan=np.inf), 0.75, method="lower")
    if not error > _TOLERABLE:
        return None
    change = f"jumps by {error:.2g}" if error < 1e30 else "fails to be finite"
    return Diagnostic(
        "rounding",
        f"{positions.dtype} is too coarse for this target: the log density {change} when only the "
        "last bit of a position changes. That can be the cause of the other warnings. Look for a "
        "matrix that is nearly singular, or a parameter that is far from 0 for its spread.",
    )
