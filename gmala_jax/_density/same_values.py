"""Whether a function still has its old values, up to the rounding that it is measured to have.

Along a short line a smooth function has no fourth difference, so what shows there is rounding
(Moré and Wild, 2011). A tolerance in proportion to the value would let a large ℓ hide a change.
"""

import numpy as np

_REACH = 4  # The points of a line on each side of its middle.
_SPREAD_SHARE = 1e-3  # A step along a line, as a share of the spread of the probed points.
_SHORTEST_STEP = 4  # In units of the last place. It applies when the points all but coincide.
_LAST_BITS = 8  # Units in the last place, by which two machines may differ on any function.


def lines_through(points: np.ndarray) -> np.ndarray:
    """Points on a short line through each row of `points`, along a new first axis."""
    epsilon, size = np.finfo(points.dtype).eps, np.where(points == 0, 1, np.abs(points))
    # A longer line shows more of the rounding, but must be far shorter than the target is wide.
    spread = np.median(np.abs(points - np.median(points, axis=0)), axis=0)
    step = np.clip(_SPREAD_SHARE * spread, _SHORTEST_STEP * epsilon * size, epsilon**0.5 * size)
    step = step * np.random.default_rng(0).choice([-1, 1], points.shape)
    return (points + np.multiply.outer(np.arange(-_REACH, _REACH + 1), step)).astype(points.dtype)


@np.errstate(all="ignore")
def are_the_same(old: np.ndarray, on_lines: np.ndarray) -> bool:
    """Whether the new values equal the old ones, up to rounding.

    `old` has a row for each point, and `on_lines` has the new values on `lines_through` the points.
    """
    new = on_lines[_REACH]
    if old.shape != new.shape:
        return False
    noise = np.abs(np.diff(on_lines.astype(float), 4, axis=0))
    slack = 2 * _or_zero(noise).max(axis=0) + _LAST_BITS * _or_zero(np.spacing(np.abs(new)))
    # One point's noise can be small by chance, so the median slack is added to its own.
    is_near = np.abs(old - new) <= slack + np.median(slack, axis=0)
    return bool(np.where(np.isfinite(old), is_near, ~np.isfinite(new)).all())


def _or_zero(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
