"""The reasons why 𝓛φ may not have the mean 0, looked for before control variates are used.

Gradients alone cannot show them: inside its edge, a truncated Gaussian has those of a whole one. So
the log density is followed along some segments, and compared with the integral of its gradient.
"""

import enum

import numpy as np
from numpy.polynomial import chebyshev

from gmala_jax._controls.training import Target, Training
from gmala_jax._statistics.tails import heavy_series

_NODES = chebyshev.chebpts2(17)  # On a segment, from −1 to 1.
_NUM_INNER, _MOST_OUTER = 12, 32  # Segments among the draws, and out to twice the furthest ones.
_LEAST_JUMP = 1e-3  # A smaller mismatch may be an ODE solver's error.
# At a cliff, ℓ falls between two nodes by this much more than ten times its last fall.
_CLIFF = 30.0


class Obstacle(enum.StrEnum):
    """Checkpoints hold the names, and users see the values."""

    EDGE = "the density has a hard edge"
    JUMP = "the log density jumps, or its gradient does not match it"
    HEAVY_TAILS = "the gradient has heavy tails"
    NONFINITE_GRADIENT = "the gradient is not always finite"
    DISAGREEMENT = "they disagree with the plain estimates"


def obstacle_among(training: Training) -> Obstacle | None:
    """What the rows show by themselves."""
    g = training.draws.g
    if np.isnan(training.weights).any():
        return Obstacle.EDGE
    if not np.isfinite(g).all():
        return Obstacle.NONFINITE_GRADIENT
    return Obstacle.HEAVY_TAILS if heavy_series(np.moveaxis(g, 2, 0), False) else None


@np.errstate(all="ignore")
def discontinuity(z: np.ndarray, target: Target, rng: np.random.Generator) -> Obstacle | None:
    """Look among and beyond the rows `z`, for 250 to 800 gradients."""
    starts, ends = _segments(z, rng)
    halves = (ends - starts) / 2
    nodes = starts[:, None] + (_NODES + 1)[:, None] * halves[:, None]
    points = target.evaluate(nodes.reshape(-1, z.shape[1]))
    heights = np.asarray(points.logdensity, float).reshape(nodes.shape[:2])
    if _has_cliff(heights, z.shape[1]):
        return Obstacle.EDGE
    slopes = np.einsum("snd,sd->ns", np.reshape(points.gradient, nodes.shape), halves)
    series = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1)) @ slopes
    rises = chebyshev.chebval(_NODES, chebyshev.chebint(series, lbnd=-1))
    mismatch = np.abs(heights - heights[:, :1] - rises).max(axis=1)
    # The last coefficients bound the error of the integral, also across a kink. The first segment
    # is so short that its mismatch is the density's own rounding.
    quadrature = 4 * np.abs(series[-4:]).sum(axis=0)
    rounding = 8 * mismatch[0] + 32 * np.finfo(z.dtype).eps * np.abs(heights).max(axis=1)
    return Obstacle.JUMP if (mismatch > _LEAST_JUMP + quadrature + rounding).any() else None


def _segments(z: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Their starts, which are draws, and their ends."""
    furthest = rng.permutation([*z.argmin(axis=0), *z.argmax(axis=0)])[:_MOST_OUTER]
    starts = z[[*rng.integers(len(z), size=1 + _NUM_INNER), *furthest]].astype(float)
    ends = np.vstack([z[rng.integers(len(z), size=1 + _NUM_INNER)], 2 * z[furthest] - z.mean(0)])
    ends[0] = starts[0] + 0.01 * z.std(axis=0)
    return starts, ends.astype(float)


def _has_cliff(heights: np.ndarray, dimension: int) -> bool:
    """Far below the draws, a density may overflow without any mass being cut off."""
    falls = -np.diff(np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf), axis=1)
    falls_before = np.abs(np.hstack([np.zeros((len(falls), 1)), falls[:, :-1]]))
    has_mass = heights[:, :-1] > heights[:, 0].min() - 20 - dimension
    return bool((has_mass & (falls > _CLIFF + 10 * falls_before)).any())
