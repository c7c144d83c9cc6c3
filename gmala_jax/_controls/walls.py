"""Walls: places where ℓ falls so steeply that chains seldom enter, which act as hard edges."""

import numpy as np

from gmala_jax._controls.segments import Ends, Evaluate, Segments

_STEEPNESS = 8.0  # In a wall, some coordinate's gradient is this many times the draws' largest.
_NUM_HALVINGS = 10


def is_steep(points: Ends, steepest: np.ndarray) -> np.ndarray:
    """Whether each point is in a wall. `steepest` is the draws' largest |g| in each coordinate."""
    return np.count_nonzero(np.abs(points.g) > _STEEPNESS * steepest, axis=1) > 0


def cut_at_walls(
    segments: Segments, steepest: np.ndarray, evaluate: Evaluate
) -> tuple[Segments, float]:
    """Shorten each segment that ends in a wall, so that it ends where the wall begins.

    Also return the depth of the nearest wall, which is how far ℓ there lies below the segment's
    `level`. It is infinite if there is no wall.
    """

    def is_blocked(points: Ends) -> np.ndarray:
        """An ℓ that is not finite counts too, since ℓ may overflow deep inside a wall."""
        return is_steep(points, steepest) | ~np.isfinite(points.logdensity)

    may_have_wall = is_blocked(segments.end)
    if not may_have_wall.any():
        return segments, np.inf
    blocked = brackets = segments.select(may_have_wall)
    for _ in range(_NUM_HALVINGS):
        middle = brackets.middle(evaluate)
        brackets = brackets.halves(middle, is_second=~is_blocked(middle))
    has_wall = np.isfinite(brackets.end.logdensity)  # The others meet a hard edge, and stay whole.
    cut = blocked._replace(end=brackets.start).select(has_wall)
    depth = float(np.min(cut.level - cut.end.logdensity, initial=np.inf))
    return Segments.joined([segments.select(~may_have_wall), blocked.select(~has_wall), cut]), depth
