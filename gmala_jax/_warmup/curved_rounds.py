"""Rounds that learn a curved map: sample in its coordinates, check its tails, and fit it again."""

import numpy as np

from gmala_jax._maps.curved.fit import fit_curved
from gmala_jax._maps.fisher import fisher_divergence
from gmala_jax._maps.linear.map import DenseMap
from gmala_jax._maps.map import FittedMap, Fitter
from gmala_jax._maps.tail_check import check_tails
from gmala_jax._statistics.tails import SAFE_RADIUS
from gmala_jax._warmup.adaptation import Round, adapt
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.request import WORTH_COMPILING, Request
from gmala_jax._warmup.settings import QUARTER_TURN
from gmala_jax._warmup.tuned import Stage, Tuned

# What to try where linear coordinates mix poorly.
FITTERS: tuple[Fitter, ...] = (fit_curved,)

_LARGEST_MAPPED = 64  # Above this dimension the fit costs more than it is likely to save.
_POOR_MIXING = 6  # Gradients for an effective draw, below which no map could gain much.
# Trajectories of more substeps follow a bend or a neck, and mix worse than a short round shows.
_BENT = 4.5
_MOST_ROUNDS = 10  # Each reaches further along a ridge. Most targets need two.
_ROUND_DRAWS = 1536  # A round's steps over all chains: two thirds of them make a fit.
_MOST_SUBSTEPS = 16  # A map that needs more is not worth keeping.
_NUM_PROBES = 256  # Ten or so for each curved axis.
_GOOD_FIT = 0.01  # A Fisher divergence at which some 95% of the longest moves are accepted.


def learn_curves(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Try each fitter from the same chains, and move to the coordinates that cost least."""
    given, is_forced = chains.request.precondition, chains.request.learn_map
    if isinstance(given, FittedMap) and given.num_curved:
        history = _linear_round(chains, tuned).history(chains)
        tuned = chains.tuned(valid_radius=check_tails(given, history, _NUM_PROBES).valid_radius)
    elif wants_a_map(chains.request, tuned):
        round = _linear_round(chains, tuned)
        linear = tuned._replace(positions=round.positions)
        found = [best for fit in FITTERS if (best := _learn(chains, linear, round, fit))]
        found += [] if is_forced and found else [linear]
        tuned = chains.charged(min(found, key=chains.operations))
    return tuned._replace(stage=Stage.SEARCH)


def wants_a_map(request: Request, tuned: Tuned) -> bool:
    if request.learn_map is not None or request.precondition is not True:
        # Neither a hierarchy nor a target too large for a dense map gets a curved one by force.
        return bool(request.learn_map) and isinstance(tuned.settings.map, DenseMap)
    # The map is fitted to gradients, which say nothing of a hard edge.
    is_mappable = tuned.positions.shape[1] <= _LARGEST_MAPPED and not tuned.has_edge
    is_poor = tuned.cost > _POOR_MIXING
    least = WORTH_COMPILING * (1 if tuned.settings.num_substeps > _BENT else 4)
    return is_mappable and is_poor and tuned.sampling_gradients > least


def _linear_round(chains: TuningChains, tuned: Tuned) -> Round:
    chains.use(tuned.settings, tuned.positions)
    return _round(chains, tuned.settings.step_size, tuned.settings.duration)


def _round(chains: TuningChains, step_size: float, duration: float) -> Round:
    step_sizes, length = np.full(chains.num_chains, step_size), _ROUND_DRAWS // chains.num_chains
    return adapt(chains, step_sizes, length, duration, _MOST_SUBSTEPS)


def _learn(chains: TuningChains, linear: Tuned, first: Round, fitter: Fitter) -> Tuned | None:
    """Return the latest map that mixes about as well as any, or None if none holds every chain."""
    history, positions, best, map = first.history(chains), linear.positions, None, None
    linear_cost = chains.operations(linear)
    for count in range(_MOST_ROUNDS):
        if (map := fitter(history, map)) is None or not _enter(chains, map, positions):
            break
        round = _round(chains, 0.5, chains.settings.duration)
        history, positions = round.history(chains), chains.positions
        x, g, tails = history.positions, history.gradients, check_tails(map, history, _NUM_PROBES)
        latest = round.outcome(chains)._replace(valid_radius=tails.valid_radius)
        cost = chains.operations(latest)
        # An early map may look good only because the chains have not found its flaws.
        least = chains.operations(best) if best and count >= 2 else np.inf
        if cost < 2 * least:
            best = latest
        has_converged = cost > 0.8 * least or fisher_divergence(map, x, g).mean() < _GOOD_FIT
        is_safe = tails.valid_radius > SAFE_RADIUS or cost > linear_cost
        if count >= 1 and has_converged and is_safe:
            break
        x, g = np.vstack([x, tails.positions]), np.vstack([g, tails.gradients])
        history = history._replace(positions=x, gradients=g)
    return best


def _enter(chains: TuningChains, map: FittedMap, positions: np.ndarray) -> bool:
    settings = chains.settings.but(map=map, precision=1.0, step_size=QUARTER_TURN, num_substeps=1)
    return chains.enter(settings, positions)
