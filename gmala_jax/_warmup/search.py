"""A pattern search over h, α, the planes and the substeps, by measured variance per gradient."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmala_jax._warmup.linear_rounds import SHORTEST_TRIAL, TIMES_PER_TRIAL
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.settings import Settings
from gmala_jax._warmup.trials import Trial, TuningChains

_MOST_TRIALS = 40
_NOISE = 0.93  # A rival must do better than this share of the loss.
# Rare regions that refuse long steps do not show in a short trial; a low rate is their sign.
_LEAST_ACCEPTANCE = 0.45

Step = Callable[[Settings], Settings]


def search(chains: TuningChains, start: Settings, time: float, request: Request) -> Trial:
    """Return the best trial near `start`, whose autocorrelation time is thought to be `time`."""
    seen: set[tuple[Any, ...]] = set()

    def attempt(settings: Settings, time: float) -> Trial:
        seen.add(_key(settings))
        return chains.measure(settings, trial_length(time, request.longest_trial), num_snapshots=2)

    limit = chains.num_gradients + request.search_budget * chains.num_chains
    best = attempt(start, time)
    steps, num_idle = _steps(start), 0
    while num_idle < len(steps) and len(seen) < _MOST_TRIALS and chains.num_gradients < limit:
        settings = steps[0](best.settings)
        largest_step, largest_turn = settings.limits
        is_sensible = settings.step_size <= largest_step and settings.turn <= largest_turn
        if is_sensible and _key(settings) not in seen:
            trial = attempt(settings, best.slowest)
            is_sound = trial.acceptance_rate >= min(_LEAST_ACCEPTANCE, best.acceptance_rate)
            if is_sound and trial.loss < _NOISE * best.loss:
                best, num_idle = trial, 0
                continue
        steps, num_idle = [*steps[1:], steps[0]], num_idle + 1
    return best


def trial_length(time: float, longest: int) -> int:
    return int(min(max(TIMES_PER_TRIAL * time, SHORTEST_TRIAL), longest))


def orient(settings: Settings, trial: Trial) -> Settings:
    """Order the directions by their widths, so that J can carry slow ones along with fast ones."""
    z = np.asarray(trial.snapshots.position).reshape(-1, len(settings.order))
    spread = z.std(axis=0)
    if (
        settings.map is None
        and 2 < len(spread) <= 64
        and np.isfinite(spread).all()
        and spread.all()
    ):
        correlation = np.corrcoef(z.T) - np.eye(len(spread))
        if np.abs(correlation).max() > 0.5:
            _, axes = np.linalg.eigh(np.cov(z.T))
            return settings.but(order=np.arange(len(spread))[::-1], axes=axes)
    return settings.but(order=np.argsort(-spread), axes=None)


def _steps(settings: Settings) -> list[Step]:
    def scale(h: float = 1, turn: float = 1, substeps: float = 1) -> Step:
        return lambda d: d.but(
            step_size=d.step_size * h,
            turn=d.turn * turn,
            num_substeps=int(d.num_substeps * substeps),
        )

    if settings.family.move is None or len(settings.order) == 1:
        return [scale(h=1.6), scale(h=1 / 1.6)]
    steps = [scale(turn=2), scale(h=2), scale(h=0.5), scale(turn=0.5), scale(h=0.5, turn=0.5)]
    steps.append(scale(turn=0) if settings.family.works_without_skew else scale(h=0.5, turn=2))
    if settings.family.has_substeps:
        steps.append(scale(turn=2, substeps=2))
    if len(settings.order) >= 4 and not settings.family.needs_separable:
        steps.append(lambda d: d.but(pairs_opposites=not d.pairs_opposites))
    return steps


def _key(settings: Settings) -> tuple[Any, ...]:
    planes = settings.pairs_opposites or not settings.turn
    return f"{settings.step_size:.3g}", f"{settings.turn:.3g}", settings.num_substeps, planes
