"""A pattern search over h, α, the planes and the substeps, by measured variance per gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmala_jax._tuning.design import Design
from gmala_jax._tuning.explorer import Explorer, Trial
from gmala_jax._tuning.settling import LARGEST_WHITENED_STEP, SHORTEST_TRIAL, TIMES_PER_TRIAL

_MOST_TRIALS = 40
_NOISE = 0.93  # A rival must do better than this share of the loss.
# Rare regions that refuse long steps do not show in a short trial; a low rate is their sign.
_LEAST_ACCEPTANCE = 0.45
_LARGEST_ROTATION = 8.0

Step = Callable[[Design], Design]


def search(explorer: Explorer, start: Design, time: float, longest: int, budget: float) -> Trial:
    """Return the best trial near `start`, whose autocorrelation time is thought to be `time`."""
    seen: set[tuple[Any, ...]] = set()

    def attempt(design: Design, time: float) -> Trial:
        seen.add(_key(design))
        return explorer.explore(design, trial_length(time, longest), num_snapshots=2)

    limit = explorer.num_gradients + budget * explorer.num_chains
    best = attempt(start, time)
    steps, num_idle = _steps(start), 0
    while num_idle < len(steps) and len(seen) < _MOST_TRIALS and explorer.num_gradients < limit:
        design = steps[0](best.design)
        if _key(design) not in seen and _is_sensible(design):
            trial = attempt(design, best.slowest)
            is_sound = trial.acceptance_rate >= min(_LEAST_ACCEPTANCE, best.acceptance_rate)
            if is_sound and trial.loss < _NOISE * best.loss:
                best, num_idle = trial, 0
                continue
        steps, num_idle = [*steps[1:], steps[0]], num_idle + 1
    return best


def trial_length(time: float, longest: int) -> int:
    return int(min(max(TIMES_PER_TRIAL * time, SHORTEST_TRIAL), longest))


def orient(design: Design, trial: Trial) -> Design:
    """Order the directions by their widths, so that J can carry slow ones along with fast ones."""
    z = np.asarray(trial.snapshots.position).reshape(-1, len(design.order))
    spread = z.std(axis=0)
    if design.map is None and 2 < len(spread) <= 64 and np.isfinite(spread).all() and spread.all():
        correlation = np.corrcoef(z.T) - np.eye(len(spread))
        if np.abs(correlation).max() > 0.5:
            _, axes = np.linalg.eigh(np.cov(z.T))
            return design.but(order=np.arange(len(spread))[::-1], axes=axes)
    return design.but(order=np.argsort(-spread), axes=None)


def _steps(design: Design) -> list[Step]:
    def scale(h: float = 1, turn: float = 1, substeps: float = 1) -> Step:
        return lambda d: d.but(
            step_size=d.step_size * h,
            turn=d.turn * turn,
            num_substeps=int(d.num_substeps * substeps),
        )

    if design.family == "mala" or len(design.order) == 1:
        return [scale(h=1.6), scale(h=1 / 1.6)]
    steps = [scale(turn=2), scale(h=2), scale(h=0.5), scale(turn=0.5), scale(h=0.5, turn=0.5)]
    if design.family == "gmala-exponential":
        steps.append(scale(turn=0))
    else:
        steps.append(scale(h=0.5, turn=2))
    if design.family in ("ghmala-leapfrog", "ghmala-midpoint"):
        steps.append(scale(turn=2, substeps=2))
    if len(design.order) >= 4 and design.family != "ghmala-leapfrog":
        steps.append(lambda d: d.but(pairs_opposites=not d.pairs_opposites))
    return steps


def _is_sensible(design: Design) -> bool:
    """The explicit rotations and the exponential step saturate: more would change nothing."""
    if design.family == "gmala-exponential" and design.precision > 0:
        return design.step_size <= LARGEST_WHITENED_STEP and design.turn <= _LARGEST_ROTATION
    return design.family != "ghmala-rotation" or design.turn <= _LARGEST_ROTATION


def _key(design: Design) -> tuple[Any, ...]:
    planes = design.pairs_opposites or not design.turn
    return f"{design.step_size:.3g}", f"{design.turn:.3g}", design.num_substeps, planes
