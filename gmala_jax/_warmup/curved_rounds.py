"""Rounds that learn a curved map: sample in its coordinates, check its tails, and fit it again."""

from typing import NamedTuple

import numpy as np

from gmala_jax._maps.fisher import fisher_divergence
from gmala_jax._maps.map import FittedMap, Fitter, History, Map
from gmala_jax._maps.tail_check import TailCheck, check_tails
from gmala_jax._statistics.tails import SAFE_RADIUS
from gmala_jax._warmup.linear_rounds import adapt_step_size
from gmala_jax._warmup.trials import Trial, TuningChains

_MOST_ROUNDS = 10  # Each reaches further along a ridge. Most targets need two.
_ROUND_STEPS = 64  # Enough to measure the autocorrelation time under a map worth keeping.
_MOST_PROBES = 256  # Ten or so for each curved axis.
_GOOD_FIT = 0.01  # A Fisher divergence at which some 95% of the longest moves are accepted.


class Learned(NamedTuple):
    """A trial in a map's coordinates, and how many standard deviations out the map holds."""

    trial: Trial
    valid_radius: float


def learn_map(chains: TuningChains, linear: Trial, fitter: Fitter) -> Learned | None:
    """Return the latest map that mixes about as well as any, or None if none holds every chain."""
    trial, history, best, map = linear, chains.history(linear), None, None
    for round in range(_MOST_ROUNDS):
        if (map := fitter(history, map)) is None:  # More distinct points may support one.
            history = chains.history(chains.measure(linear.settings, _ROUND_STEPS, 16))
            continue
        if not _holds_every_chain(chains, trial, map):
            break
        trial = chains.measure(adapt_step_size(chains, chains.settings), _ROUND_STEPS)
        history = chains.history(trial)
        x, g, tails = history.positions, history.gradients, probe_tails(chains, map, history)
        # An early map may look good only because the chains have not found its flaws.
        least = best.trial.loss if best and round >= 2 else np.inf
        if trial.loss < 2 * least:
            best = Learned(trial, tails.valid_radius)
        has_converged = trial.loss > 0.8 * least or fisher_divergence(map, x, g).mean() < _GOOD_FIT
        is_safe = tails.valid_radius > SAFE_RADIUS or trial.loss > linear.loss
        if round >= 1 and has_converged and is_safe:
            break
        x, g = np.vstack([x, tails.positions]), np.vstack([g, tails.gradients])
        history = history._replace(positions=x, gradients=g)
    return best


def probe_tails(chains: TuningChains, map: FittedMap, history: History) -> TailCheck:
    return check_tails(map, history, min(chains.num_chains, _MOST_PROBES))


def _holds_every_chain(chains: TuningChains, trial: Trial, map: Map) -> bool:
    """Move to the map's coordinates, unless some chain has none there."""
    positions = chains.positions
    chains.use(trial.settings.but(map=map, step_size=max(trial.settings.step_size, 0.1)))
    point = chains.ensemble.chain().point
    if all(np.isfinite(a).all() for a in point[:3]):
        return True
    chains.use(trial.settings, positions)
    return False
