"""Rounds that learn a hierarchical map, as chains reach further into the necks of its scales."""

from typing import Any, cast

import numpy as np

from gmala_jax._maps.hierarchical.fit import fit_crossed, fit_independent
from gmala_jax._maps.hierarchical.map import factorisation_work
from gmala_jax._maps.hierarchical.on_host import to_hierarchy
from gmala_jax._maps.linear.fit import LARGEST_DENSE, LinearMap, fit_linear, to_linear
from gmala_jax._maps.map import Fitter, History
from gmala_jax._warmup.adaptation import Round, adapt, matched_to
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.request import WORTH_COMPILING, Request
from gmala_jax._warmup.tuned import Stage, Tuned

# In gradients for an effective draw: below the first no map could repay its rounds, and below the
# second no other kind of map could.
_POOR_MIXING, _STILL_POOR = 10, 40
_AFFORDABLE = 2  # What a factorisation may cost, in substeps without it.
# Below this, as for a scale known from 22 readings or more, linear coordinates hide no region.
_NECK_RATE = 0.3
_CLOSER = 0.6  # A ratio of divergences. More parameters alone bring about 0.9.
_FIRST_ROUND, _ROUND_GROWTH = 36, 1.5
_LEAST_FITS, _MOST_FITS = 2, 6
_MOST_SUBSTEPS = 32
_ROUND_SHARE = 0.1  # Of the sampling: what a further round may cost.
_GAIN = 0.7  # A ratio of costs that the noise of a round does not explain.
_FIRST_STEP_SIZE = 0.5


def learn_hierarchy(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Look for scales, and move to the coordinates that they suggest if those cost less."""
    chains.use(tuned.settings, tuned.positions)
    first = _round(chains, _FIRST_ROUND)
    # Chains that a neck holds back can look brisk for one round.
    time = max(tuned.cost, first.cost) / tuned.settings.num_substeps
    best = linear = tuned._replace(positions=first.positions, time=time)
    history = first.history(chains)
    for rank, (fitter, work) in enumerate(_fitters(chains)):
        if rank > 0 and chains.operations(best) < _STILL_POOR * (chains.work + work):
            break
        map = fitter(history, None)
        if map and _is_worth_compiling(chains.request, map, history, linear):
            found = _learn(chains, first, fitter, map, best.cost)
            best = min(best, found or best, key=chains.operations)
    stage = Stage.WHITENING if best is linear else Stage.CURVES
    return chains.charged(best)._replace(stage=stage, has_sought_hierarchy=True)


def wants_a_hierarchy(request: Request, tuned: Tuned) -> bool:
    is_allowed = request.learn_map is not False and request.precondition is True
    is_possible = tuned.positions.shape[1] > 2 and not tuned.has_edge
    is_wanted = request.learn_map or tuned.cost > _POOR_MIXING
    return is_allowed and is_possible and is_wanted and not tuned.has_sought_hierarchy


def _fitters(chains: TuningChains) -> list[tuple[Fitter, int]]:
    """Each with the work that its map adds to a substep. The fuller is first if that is little."""
    size = chains.problem.layout.size
    independent, crossed = (fit_independent, 0), (fit_crossed, factorisation_work(size))
    if size > LARGEST_DENSE:
        return [independent]
    is_cheap = factorisation_work(size) < _AFFORDABLE * chains.work
    return [crossed, independent] if is_cheap else [independent, crossed]


def _is_worth_compiling(request: Request, map: Any, history: History, linear: Tuned) -> bool:
    """Judge a first fit, against a linear one to the same points, before any chain tries it."""
    is_slow = linear.cost > _STILL_POOR or linear.sampling_gradients > WORTH_COMPILING
    if not (request.learn_map or is_slow or map.hierarchy.neck_rate > _NECK_RATE):
        return False
    x, g, previous = history.positions, history.gradients, cast(LinearMap, linear.settings.map)
    rival = to_linear(fit_linear(history, previous) or previous, x, g)
    return _divergence(*_in_map(map, x, g)) < _CLOSER * _divergence(*rival)


def _learn(
    chains: TuningChains, round: Round, fitter: Fitter, map: Any, rival_cost: float
) -> Tuned | None:
    """Sample and fit again in turn, until another fit would cost more than it could save."""
    best, length = None, _FIRST_ROUND
    for count in range(1, _MOST_FITS + 1):
        map = fitter(round.history(chains), map) if count > 1 else map
        if not _enter(chains, map, round):
            break
        round = _round(chains, length)
        latest = round.outcome(chains)._replace(positions=round.positions)
        least = best.cost if best else np.inf
        # An early map may look good only because the chains have not found its flaws.
        if count <= _LEAST_FITS or latest.cost < 2 * least:
            best = latest
        length = int(length * _ROUND_GROWTH)
        is_cheap = length * chains.num_chains < _ROUND_SHARE * latest.wanted_ess * latest.time
        is_promising = latest.cost < _GAIN * (rival_cost if is_cheap else least)
        if count >= _LEAST_FITS and not is_promising:
            break
    return best


def _round(chains: TuningChains, length: int) -> Round:
    step_sizes = np.full(chains.num_chains, chains.settings.step_size)
    return adapt(chains, step_sizes, length, chains.settings.duration, _MOST_SUBSTEPS)


def _enter(chains: TuningChains, map: Any, round: Round) -> bool:
    z, score = _in_map(map, *round.rows(round.points.original, slice(None)))
    settings = chains.settings.but(map=map, step_size=_FIRST_STEP_SIZE)
    return chains.enter(matched_to(settings, z, score), round.positions)


def _in_map(map: Any, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return to_linear(map.whitening, *to_hierarchy(map.hierarchy, x, g))


def _divergence(z: np.ndarray, score: np.ndarray) -> float:
    """Fisher's, from the nearest Gaussian of unit variance."""
    return float(np.var(z + score, axis=0).mean())
