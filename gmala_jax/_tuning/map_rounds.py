"""Rounds that learn a curved map: sample in its coordinates, scout its tails, and fit it again."""

from typing import Any

import numpy as np

from gmala_jax._parts.learned_map import LearnedMap
from gmala_jax._tuning.explorer import Explorer, Trial
from gmala_jax._tuning.map_fit import fit_map, misfit, scout
from gmala_jax._tuning.settling import adapt_step_size, pooled

_MOST_ROUNDS = 8
_ROUND_STEPS = 64
_GOOD_MISFIT = 0.01


def learn_map(explorer: Explorer, linear: Trial) -> Trial | None:
    """Return the best trial in learned coordinates, or None if no map could hold every chain."""

    def evaluate(positions: np.ndarray) -> tuple[Any, Any]:
        point = explorer.evaluate(positions).original
        return point.logdensity, point.gradient

    trial, best, map, num_idle = linear, None, None, 0
    for round in range(_MOST_ROUNDS):
        snapshots = trial.snapshots.original
        rows = [pooled(snapshots)]
        if map is not None:
            homes = np.asarray(snapshots.position)[-max(1, 512 // explorer.num_chains) :]
            rows += [scout(map, x, evaluate, seed=16 * round + i) for i, x in enumerate(homes)]
        x, g = (
            np.concatenate(a, dtype=explorer.problem.layout.dtype) for a in zip(*rows, strict=True)
        )
        map = fit_map(x, g, previous=map, seed=round)
        if not _holds_every_chain(explorer, trial, map):
            break
        design = adapt_step_size(explorer, explorer.design)
        trial = explorer.explore(design, _ROUND_STEPS)
        # An early map looks good only because the chains have not found its flaws.
        num_idle = 0 if best is None or round < 2 or trial.loss < 0.85 * best.loss else num_idle + 1
        if best is None or round < 2 or trial.loss < 1.3 * best.loss:
            best = trial
        is_good = round >= 1 and misfit(map, *pooled(trial.snapshots.original)) < _GOOD_MISFIT
        if (is_good and trial.drift < 5 and best is trial) or num_idle == 2:
            break
    return best


def _holds_every_chain(explorer: Explorer, trial: Trial, map: LearnedMap) -> bool:
    """Move to the map's coordinates, unless some chain has none there."""
    positions = explorer.positions
    explorer.use(trial.design.but(map=map, step_size=max(trial.design.step_size, 0.1)))
    point = explorer.ensemble.chain().point
    if all(np.isfinite(a).all() for a in point[:3]):
        return True
    explorer.use(trial.design, positions)
    return False
