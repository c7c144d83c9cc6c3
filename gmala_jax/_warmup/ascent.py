"""Many climbs to local maxima at once, by L-BFGS with backtracking (Liu and Nocedal, 1989).

It runs on the host around a compiled gradient, so it compiles nothing, and a climb that is over
costs no more gradients. Libraries offer one climb at a time, or all in lockstep.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmala_jax._density.density import are_finite

_MEMORY = 8
_MOST_ITERATIONS = 300
_FIRST_STEP = 0.1
_MOST_GROWTH = 10  # From one step's length to the next, so that no wild point is evaluated.


class Summits(NamedTuple):
    """Where each climb ended. `widths` are 1/√curvature along its last step."""

    positions: np.ndarray
    heights: np.ndarray
    widths: np.ndarray
    has_converged: np.ndarray


def ascend(
    evaluate: Callable[[np.ndarray], Any],
    starts: np.ndarray,
    small_gain: float = 1e-3,
    ceiling: float = np.inf,
    reach: float = np.inf,
) -> Summits:
    """Climb from those rows of `starts` where the density and its gradient are finite.

    A climb ends after two steps in a row that are predicted to add less than `small_gain` to ℓ, or
    when ℓ reaches `ceiling`. No step moves a coordinate by more than `reach`.
    """
    x, height, g = _finite(*(np.asarray(a, float) for a in evaluate(starts)[:3]))
    moves, gradient_changes = np.zeros((2, len(x), _MEMORY, x.shape[1]))
    variance = _FIRST_STEP / np.maximum(np.linalg.norm(g, axis=1), _FIRST_STEP)
    longest, num_idle = np.full(len(x), _FIRST_STEP), np.zeros(len(x))
    for _ in range(_MOST_ITERATIONS):
        num_idle[height >= ceiling] = 2
        if not len(active := np.flatnonzero(num_idle < 2)):
            break
        step = _newton_step(g[active], moves[active], gradient_changes[active], variance[active])
        step /= np.maximum(1, np.abs(step).max(axis=1, keepdims=True) / reach)
        length = np.linalg.norm(step, axis=1) + np.finfo(float).tiny
        step *= np.minimum(1, longest[active] / length)[:, None]
        length, predicted_gain = np.minimum(length, longest[active]), _dot(step, g[active])
        new_x, new_height, new_g = (np.asarray(a, float) for a in evaluate(x[active] + step)[:3])
        has_risen = are_finite(new_height, new_g) & (new_height > height[active])
        longest[active] = length * np.where(has_risen, _MOST_GROWTH, 1 / 4)
        num_idle[active] = np.where(predicted_gain > small_gain, 0, num_idle[active] + 1)

        change = g[active] - new_g
        is_concave = has_risen & (_dot(step, change) > 0)
        learned, risen = active[is_concave], active[has_risen]
        for history, latest in (moves, step), (gradient_changes, change):
            history[learned] = np.hstack([latest[is_concave, None], history[learned, :-1]])
        variance[active[has_risen & ~is_concave]] *= _MOST_GROWTH
        variance[learned] = (_dot(step, change) / _dot(change, change))[is_concave]
        x[risen], height[risen], g[risen] = (a[has_risen] for a in (new_x, new_height, new_g))
    return Summits(x, height, np.sqrt(variance), num_idle >= 2)


def _newton_step(
    g: np.ndarray, moves: np.ndarray, gradient_changes: np.ndarray, variance: np.ndarray
) -> Any:
    """L-BFGS's two-loop recursion. The latest pair comes first, and a pair of zeros is ignored."""
    pairs = list(zip(moves.swapaxes(0, 1), gradient_changes.swapaxes(0, 1), strict=True))
    rates = [np.nan_to_num(1 / _dot(s, y), posinf=0.0)[:, None] for s, y in pairs]
    step, shares = g.copy(), []
    for (s, y), rate in zip(pairs, rates, strict=True):
        shares.append(rate * _dot(s, step)[:, None])
        step -= shares[-1] * y
    step *= variance[:, None]
    for (s, y), rate, share in zip(pairs[::-1], rates[::-1], shares[::-1], strict=True):
        step += (share - rate * _dot(y, step)[:, None]) * s
    return np.nan_to_num(step)


def _finite(x: np.ndarray, height: np.ndarray, g: np.ndarray) -> tuple[Any, Any, Any]:
    is_finite = are_finite(height, g)
    return x[is_finite], height[is_finite], g[is_finite]


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("nd,nd->n", a, b)
