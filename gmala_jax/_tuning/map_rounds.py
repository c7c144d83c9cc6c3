"""Rounds that learn a curved map: sample in its coordinates, scout its tails, and fit it again."""

from typing import Any, NamedTuple

import numpy as np

from gmala_jax._parts.learned_map import LearnedMap
from gmala_jax._tuning.explorer import Explorer, Trial
from gmala_jax._tuning.map_fit import fit_map, misfit, scout
from gmala_jax._tuning.map_fit.scouting import Survey
from gmala_jax._tuning.reach import SAFE_REACH
from gmala_jax._tuning.settling import adapt_step_size, pooled

_MOST_ROUNDS = 10
_ROUND_STEPS = 64
_GOOD_MISFIT = 0.01
_SLOW = 8.0  # An autocorrelation time, in steps.


class Learned(NamedTuple):
    """A trial in a map's coordinates, and how many standard deviations out the map holds."""

    trial: Trial
    reach: float


def learn_map(explorer: Explorer, linear: Trial) -> Learned | None:
    """Return the latest map that mixes about as well as any, or None if none holds every chain."""
    trial, best, map, dtype = linear, None, None, explorer.problem.layout.dtype
    x, g = pooled(linear.snapshots.original)
    polishes = False
    for round in range(_MOST_ROUNDS):
        map = fit_map(x.astype(dtype), g.astype(dtype), previous=map, seed=round, polish=polishes)
        if not _holds_every_chain(explorer, trial, map):
            break
        trial = explorer.explore(adapt_step_size(explorer, explorer.design), _ROUND_STEPS)
        x, g = pooled(trial.snapshots.original)
        survey = survey_tails(explorer, map, x, seed=round)
        # An early map may look good only because the chains have not found its flaws.
        least = best.trial.loss if best and round >= 2 else np.inf
        if trial.loss < 2 * least:
            best = Learned(trial, survey.reach)
        has_converged = trial.loss > 0.8 * least or misfit(map, x, g) < _GOOD_MISFIT
        is_safe = survey.reach > SAFE_REACH or trial.loss > linear.loss
        if round >= 1 and has_converged and is_safe:
            # Gradient descent on all terms at once is slow to compile, so it is the last resort.
            if polishes or trial.slowest < _SLOW or trial.loss > linear.loss:
                break
            polishes = True
        x, g = np.vstack([x, survey.positions]), np.vstack([g, survey.gradients])
    return best


def survey_tails(explorer: Explorer, map: LearnedMap, positions: np.ndarray, seed: int) -> Survey:
    """Send scouts from some of `positions`."""

    def evaluate(positions: np.ndarray) -> tuple[Any, Any]:
        point = explorer.evaluate(positions).original
        return point.logdensity, point.gradient

    count = min(explorer.num_chains, 256)
    homes = positions[explorer.rng.choice(len(positions), count, replace=False)]
    return scout(map, homes, evaluate, seed=seed)


def _holds_every_chain(explorer: Explorer, trial: Trial, map: LearnedMap) -> bool:
    """Move to the map's coordinates, unless some chain has none there."""
    positions = explorer.positions
    explorer.use(trial.design.but(map=map, step_size=max(trial.design.step_size, 0.1)))
    point = explorer.ensemble.chain().point
    if all(np.isfinite(a).all() for a in point[:3]):
        return True
    explorer.use(trial.design, positions)
    return False
