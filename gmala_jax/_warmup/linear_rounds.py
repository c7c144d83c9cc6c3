"""The rounds that bring a few chains to the bulk, and fit their linear coordinates on the way."""

from typing import Any

import numpy as np

from gmala_jax._maps.linear.fit import fit_linear
from gmala_jax._maps.map import FittedMap
from gmala_jax._maps.tail_check import check_tails
from gmala_jax._statistics.stationarity import escaped
from gmala_jax._warmup.chains import TuningChains, far_beyond_chance
from gmala_jax._warmup.rounds import Round, matched_to, run_round
from gmala_jax._warmup.settings import QUARTER_TURN
from gmala_jax._warmup.starts import FIRST_STEP_SIZE, begin_again, far_apart, stragglers
from gmala_jax._warmup.thresholds import (
    CLEAR_GAIN,
    FEW_SUBSTEPS,
    LONG_CLIMB,
    MOST_SUBSTEPS,
    ROUND_GROWTH,
    SHORTEST_ROUND,
)
from gmala_jax._warmup.tuned import Status, Tuned


def reach_bulk(chains: TuningChains, tuned: Tuned) -> Tuned:
    """One round of leapfrog, which is safer than the rotation far from the bulk, and a fit."""
    count, sizes = tuned.num_rounds, tuned.step_sizes
    if count and sizes is not None and chains.request.precondition is True:
        sizes = np.maximum(sizes, FIRST_STEP_SIZE)  # A fit far from the bulk changes much.
    chains.use(tuned.settings.but(precision=0.0), tuned.positions)
    # Moves start short, so that a density such as an ODE's is not asked for wild points.
    most_substeps = min(4 * 2 ** (count / 2), FEW_SUBSTEPS)
    round = run_round(
        chains, max(SHORTEST_ROUND, 2 * count + 2), most_substeps, sizes, QUARTER_TURN
    )
    is_straggler = stragglers(round.points.original)
    if count and not (_is_far(round, ~is_straggler) or _is_drifting(round, ~is_straggler)):
        fitted = _select_chains(chains, round, _refit(chains, round, ~is_straggler), is_straggler)
        return _with_status(chains, fitted, Status.UNSETTLED)
    if count == LONG_CLIMB and (begun := begin_again(chains)):
        return begun._replace(num_rounds=count + 1)
    is_ahead = round.points.logdensity[-1] >= np.median(round.points.logdensity[-1])
    return _with_status(chains, _refit(chains, round, ~is_straggler | is_ahead), Status.CLIMBING)


def whiten(chains: TuningChains, tuned: Tuned) -> Tuned:
    """A round that is longer than the last, and a fit."""
    length = int(max(tuned.round_length, SHORTEST_ROUND) * ROUND_GROWTH)
    chains.use(tuned.settings, tuned.positions)
    first_heights = np.asarray(chains.ensemble.chain().point.original.logdensity)
    round = run_round(chains, length, min(2 * length, MOST_SUBSTEPS), tuned.step_sizes)
    is_straggler = stragglers(round.points.original)
    fitted = _refit(chains, round, ~is_straggler)._replace(round_length=length)
    if _is_far(round, ~is_straggler):
        return _with_status(chains, fitted._replace(round_length=0), Status.CLIMBING)
    if is_straggler.any() or chains.num_chains > chains.request.num_tuning_chains:
        return _with_status(
            chains, _select_chains(chains, round, fitted, is_straggler), Status.UNSETTLED
        )
    is_moving = _is_drifting(round, ~is_straggler) or _has_leapt(round, first_heights)
    return _with_status(chains, fitted, Status.UNSETTLED if is_moving else Status.STEADY)


def settle_step_size(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Adapt the step size under the last fit. If that let the step grow much, ask for another."""
    length, map = max(2 * SHORTEST_ROUND, tuned.round_length // 2), tuned.settings.map
    chains.use(tuned.settings, tuned.positions)
    round = run_round(chains, length, MOST_SUBSTEPS, tuned.step_sizes)
    radius = np.inf
    if isinstance(map, FittedMap):  # A user may have passed a curved one.
        radius = check_tails(map, chains.history(*round.rows())).valid_radius
    has_grown = 2 < round.settings.num_substeps < CLEAR_GAIN * tuned.settings.num_substeps
    status = Status.IMPROVING if has_grown and tuned.settings.is_linear else Status.SETTLED
    settled = round.outcome(chains)
    if not has_grown and round.settings.num_substeps > 2:
        # Chains that a neck or a bend holds back can seem to mix well for one short round.
        time = max(settled.autocorrelation_time, tuned.cost / round.settings.num_substeps)
        settled = settled._replace(
            autocorrelation_time=time, has_diverged=tuned.has_diverged or round.has_diverged
        )
    return settled._replace(positions=round.positions, valid_radius=radius, status=status)


def _refit(chains: TuningChains, round: Round, used: np.ndarray) -> Tuned:
    """Return the round's outcome, refitted to the `used` chains. A user's map is left as it is."""
    settings: Any = round.settings
    if chains.request.precondition is True:
        history = chains.history(*round.overlaid_rows(used))
        settings = settings.but(map=fit_linear(history, settings.map) or settings.map)
        z, _, score = settings.map.transform_rows(history.positions, history.gradients)
    else:
        z, score, _ = round.overlaid_rows(used, is_mapped=True)
    return round.outcome(chains)._replace(settings=matched_to(settings, z, score))


def _with_status(chains: TuningChains, tuned: Tuned, status: Status) -> Tuned:
    """Set `status`. If the chains run away, set `ESCAPED` and plan a short run to report it."""
    x, _, gradient, _ = chains.ensemble.chain().point.original
    if not escaped(np.asarray(x), np.asarray(gradient), tuned.has_edge).any():
        # A map that failed where the chains were may serve where they are going.
        have_moved = not {status, tuned.status}.isdisjoint((Status.CLIMBING, Status.UNSETTLED))
        return tuned._replace(status=status, tried=() if have_moved else tuned.tried)
    settings = tuned.settings.but(num_substeps=1)
    return tuned._replace(
        settings=settings, autocorrelation_time=1.0, wanted_ess=0.0, status=Status.ESCAPED
    )


def _select_chains(
    chains: TuningChains, round: Round, tuned: Tuned, is_straggler: np.ndarray
) -> Tuned:
    """Drop the stragglers, and go on with as many chains as the later rounds need."""
    kept = np.flatnonzero(~is_straggler)
    z = np.asarray(round.points.position)[:, kept].mean(axis=0)
    kept = kept[far_apart(z, chains.request.num_tuning_chains)]
    return tuned._replace(positions=tuned.positions[kept], step_sizes=round.step_sizes[kept])


def _logdensity_changes(round: Round, used: np.ndarray) -> np.ndarray:
    """The mean ℓ of the round's second half less that of its first, for each chain that moved."""
    early, late = (
        part.mean(axis=0) for part in np.array_split(round.points.logdensity[:, used], 2)
    )
    return (late - early)[np.ptp(np.asarray(round.points.position)[:, used], axis=0).any(axis=1)]


def _is_far(round: Round, used: np.ndarray) -> bool:
    """Whether the typical chain's ℓ still rises fast, or its virial is far above the usual d."""
    z, gradient = (np.asarray(a)[-1, used] for a in (round.points.position, round.points.gradient))
    virial = np.nan_to_num(np.sum((np.median(z, axis=0) - z) * gradient, axis=1))
    gains, limit = _logdensity_changes(round, used), far_beyond_chance(z.shape[1])
    return bool(not len(gains) or np.median(gains) > limit or np.median(virial) > 2 * limit)


def _is_drifting(round: Round, used: np.ndarray) -> bool:
    """Whether ℓ still moves one way in nearly all chains, by more than its usual spread."""
    gains, spread = _logdensity_changes(round, used), np.sqrt(round.positions.shape[1] / 2)
    is_large = len(gains) and abs(np.median(gains)) > 2 + spread
    return bool(is_large and abs(np.sign(gains).mean()) > 0.7)


def _has_leapt(round: Round, first_heights: np.ndarray) -> bool:
    """Whether the typical chain ends far above where it began.

    A new fit can free chains from a plateau in the round's first third, which its points leave out.
    """
    gains = round.points.original.logdensity[-1] - first_heights
    return bool(np.median(gains) > far_beyond_chance(round.positions.shape[1]))
