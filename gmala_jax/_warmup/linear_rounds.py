"""The rounds that bring a few chains to the bulk, and fit their linear coordinates on the way."""

from typing import Any

import numpy as np

from gmala_jax._maps.linear.fit import fit_linear, to_linear
from gmala_jax._statistics.stationarity import escaped
from gmala_jax._warmup.adaptation import Round, adapt, matched_to
from gmala_jax._warmup.chains import TuningChains, far_beyond_chance
from gmala_jax._warmup.curved_rounds import wants_a_map
from gmala_jax._warmup.hierarchical_rounds import wants_a_hierarchy
from gmala_jax._warmup.settings import MOST_SUBSTEPS, QUARTER_TURN
from gmala_jax._warmup.starts import far_apart, stragglers
from gmala_jax._warmup.tuned import Stage, Tuned

_SHORTEST_ROUND, _ROUND_GROWTH = 10, 1.5
_FIRST_SUBSTEPS, _MOST_IN_A_CLIMB = 4, 64  # Caps on a trajectory.
# So that warm-up ends on a target where nothing settles.
_MOST_CLIMBS, _MOST_ROUNDS, _MOST_STEPS, _MOST_GRADIENTS = 30, 45, 2000, 500_000
_FRESH_STEP_SIZE = 0.25  # The least to try after a fit far from the bulk, which changes much.
# A round may cost this share of the sampling that it is to speed up. All of them take thrice that.
_ROUND_SHARE = 0.05
_DRAWS_PER_COORDINATE = 20  # Effective ones. More would not improve a fit.
# A hierarchical and a curved map need no better linear one than rounds of these lengths give.
_ROUND_BEFORE_A_HIERARCHY, _ROUND_BEFORE_A_MAP = 30, 100
_TIME_TO_MEET = 100  # Steps, within which chains in one mode cross each other's paths.
_GOOD_COST = 2  # In gradients for an effective draw, of which a Gaussian needs 1.


def reach_bulk(chains: TuningChains, tuned: Tuned) -> Tuned:
    """One round of leapfrog, which is safer than the rotation far from the bulk, and a fit."""
    count = tuned.num_rounds
    most_substeps = min(_FIRST_SUBSTEPS * 2 ** (count / 2), _MOST_IN_A_CLIMB)
    round = _run(chains, tuned, max(_SHORTEST_ROUND, 2 * count + 2), most_substeps, QUARTER_TURN)
    is_lost = stragglers(round.points.original)
    has_arrived = count > 0 and not (_is_far(round, ~is_lost) or _is_drifting(round, ~is_lost))
    is_ahead = round.logdensities[-1] >= np.median(round.logdensities[-1])
    fitted = _refit(chains, round, ~is_lost if has_arrived else ~is_lost | is_ahead)
    if _has_escaped(chains, round):
        return _given_up(fitted)
    if has_arrived or count >= _MOST_CLIMBS:
        fitted = _regroup(chains, round, fitted, is_lost)
        return fitted._replace(stage=Stage.WHITENING, round_length=_SHORTEST_ROUND)
    return _climbing(chains, fitted, round)


def whiten(chains: TuningChains, tuned: Tuned) -> Tuned:
    """A longer round and a fit, until the next would cost more than it could save."""
    length = int(tuned.round_length * _ROUND_GROWTH)
    round = _run(chains, tuned, length, min(2 * length, MOST_SUBSTEPS), tuned.settings.duration)
    is_lost = stragglers(round.points.original)
    shapes = round.within_chains() if length > _TIME_TO_MEET else round
    fitted = _refit(chains, shapes, ~is_lost)._replace(round_length=length)
    if _has_escaped(chains, round):
        return _given_up(fitted)
    if _is_far(round, ~is_lost) and tuned.num_rounds < _MOST_CLIMBS:
        return _climbing(chains, fitted, round)
    is_steady = not (is_lost.any() or _is_drifting(round, ~is_lost))
    if (
        is_steady
        and length > _ROUND_BEFORE_A_HIERARCHY
        and wants_a_hierarchy(chains.request, fitted)
    ):
        fitted = fitted._replace(stage=Stage.HIERARCHY)
    elif (is_steady and not _is_worth_a_round(chains, fitted, round)) or _is_spent(fitted):
        fitted = fitted._replace(stage=Stage.STEP_SIZE)
    return _regroup(chains, round, fitted, is_lost) if is_lost.any() else fitted


def settle_step_size(chains: TuningChains, tuned: Tuned) -> Tuned:
    """A last round under the last fit. If that fit gained much, so might another."""
    length = max(2 * _SHORTEST_ROUND, tuned.round_length // 2)
    round = _run(chains, tuned, length, MOST_SUBSTEPS, tuned.settings.duration)
    is_gaining = 2 < round.settings.num_substeps < tuned.settings.num_substeps / 1.4
    if is_gaining and not _is_spent(tuned):
        return _refit(chains, round, slice(None))._replace(stage=Stage.WHITENING)
    settled = round.outcome(chains)._replace(positions=round.positions)
    is_wanted = wants_a_hierarchy(chains.request, settled)
    return settled._replace(stage=Stage.HIERARCHY if is_wanted else Stage.CURVES)


def _run(
    chains: TuningChains, tuned: Tuned, length: int, most_substeps: float, duration: float
) -> Round:
    assert tuned.step_sizes is not None
    chains.use(tuned.settings, tuned.positions)
    return adapt(chains, tuned.step_sizes, length, duration, most_substeps)


def _refit(chains: TuningChains, round: Round, used: np.ndarray | slice) -> Tuned:
    """Fit to the history of some chains, unless the user has fixed the coordinates."""
    settings: Any = round.settings
    if chains.request.precondition is True:
        history = round.history(chains, used)
        settings = settings.but(map=fit_linear(history, settings.map) or settings.map)
        rows = to_linear(settings.map, history.positions, history.gradients)
    else:
        rows = round.rows(round.points, used)
    return round.outcome(chains)._replace(settings=matched_to(settings, *rows))


def _climbing(chains: TuningChains, tuned: Tuned, round: Round) -> Tuned:
    settings = tuned.settings.but(precision=0.0, num_substeps=1)
    step_sizes = round.step_sizes.clip(_FRESH_STEP_SIZE * (chains.request.precondition is True))
    return tuned._replace(settings=settings, step_sizes=step_sizes, stage=Stage.BULK)


def _regroup(chains: TuningChains, round: Round, tuned: Tuned, is_lost: np.ndarray) -> Tuned:
    """Drop the stragglers, and go on with as many chains as the later rounds need."""
    kept = np.flatnonzero(~is_lost)
    z = np.asarray(round.points.position)[:, kept].mean(axis=0)
    kept = kept[far_apart(z, chains.request.num_tuning_chains)]
    return tuned._replace(positions=tuned.positions[kept], step_sizes=round.step_sizes[kept])


def _gains(round: Round, used: np.ndarray) -> np.ndarray:
    """What ℓ gained between the halves of the round, in those of the chains that moved."""
    early, late = (part.mean(axis=0) for part in np.array_split(round.logdensities[:, used], 2))
    return (late - early)[np.ptp(np.asarray(round.points.position)[:, used], axis=0).any(axis=1)]


def _is_far(round: Round, used: np.ndarray) -> bool:
    """Whether the typical chain is still rising fast, or pulled inwards far harder than at rest."""
    z, gradient = (np.asarray(a)[-1, used] for a in (round.points.position, round.points.gradient))
    virial = np.nan_to_num(np.sum((np.median(z, axis=0) - z) * gradient, axis=1))
    gains, limit = _gains(round, used), far_beyond_chance(z.shape[1])
    return bool(not len(gains) or np.median(gains) > limit or np.median(virial) > 2 * limit)


def _is_drifting(round: Round, used: np.ndarray) -> bool:
    """Whether ℓ still moves one way in nearly all chains, by more than its usual spread."""
    gains, spread = _gains(round, used), np.sqrt(round.positions.shape[1] / 2)
    is_large = len(gains) and abs(np.median(gains)) > 2 + spread
    return bool(is_large and abs(np.sign(gains).mean()) > 0.7)


def _is_worth_a_round(chains: TuningChains, tuned: Tuned, latest: Round) -> bool:
    if tuned.round_length > _ROUND_BEFORE_A_MAP and wants_a_map(chains.request, tuned):
        return False
    num_chains, d = tuned.positions.shape
    draws = _ROUND_GROWTH * tuned.round_length * num_chains / tuned.time
    useful = min(_ROUND_SHARE * tuned.wanted_ess, _DRAWS_PER_COORDINATE * (d + 5))
    return latest.cost > _GOOD_COST and draws < useful


def _is_spent(tuned: Tuned) -> bool:
    is_long = tuned.num_rounds >= _MOST_ROUNDS or tuned.num_steps > _MOST_STEPS
    return is_long or tuned.num_gradients > _MOST_GRADIENTS


def _has_escaped(chains: TuningChains, round: Round) -> bool:
    x, _, gradient, _ = chains.ensemble.chain().point.original
    return bool(escaped(np.asarray(x), np.asarray(gradient), round.has_edge).any())


def _given_up(tuned: Tuned) -> Tuned:
    """More warm-up could only overflow. A short run will say that the chains run away."""
    settings = tuned.settings.but(num_substeps=1)
    return tuned._replace(settings=settings, time=1.0, wanted_ess=0.0, stage=Stage.SEARCH)
