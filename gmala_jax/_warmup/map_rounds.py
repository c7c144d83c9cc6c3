"""The one loop that learns every kind of map: fit it, run chains under it, and check its tails."""

from typing import NamedTuple

import numpy as np

from gmala_jax._density.density import are_finite
from gmala_jax._maps.fisher import divergence_after_shift, divergence_by_row
from gmala_jax._maps.linear.fit import fit_linear
from gmala_jax._maps.linear.map import LinearMap
from gmala_jax._maps.map import FittedMap, Fitter, History, OverBudget
from gmala_jax._maps.tail_check import check_tails
from gmala_jax._warmup import map_families, schedule
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.map_families import MapFamily
from gmala_jax._warmup.rounds import matched_to, run_round
from gmala_jax._warmup.starts import far_apart
from gmala_jax._warmup.thresholds import (
    CLEAR_GAIN,
    FEW_SUBSTEPS,
    HIDDEN_COST,
    NECK_RATE,
    ROUND_GROWTH,
)
from gmala_jax._warmup.tuned import Decision, Stage, Status, Tuned, Visited

_NUM_DRAWS = 64  # Draws of a map, which replace the history if some chains are far from the mass.
_TYPICAL_SHARE = 0.95  # A first fit is judged on this share of the points, those that it fits best.


class _Attempt(NamedTuple):
    """A first fit, with the points and the chains' positions that go with it."""

    family: MapFamily
    fit: Fitter
    map: FittedMap
    history: History
    positions: np.ndarray


def learn_map(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Try the family that the schedule named, and move to its map if a draw then costs less."""
    family, budget = map_families.named(tuned.decisions[-1].subject), chains.budget
    fallback = tuned._replace(tried=(*tuned.tried, family.name))
    is_forced, visited = bool(chains.request.learn_map), tuned.last_round
    if visited is None or (visited.length < family.round_length and not family.explores):
        chains.use(tuned.settings, tuned.positions)
        round = run_round(chains, family.round_length, FEW_SUBSTEPS)
        visited = Visited(round.length, *round.rows()[:2])
        fallback = fallback._replace(positions=round.positions, last_round=visited)
    history = chains.history(visited.positions, visited.gradients, tuned.has_edge)
    price, num_before = family.price(budget.costs), chains.num_gradients
    if not is_forced:
        history = history._replace(**budget.limits_of_fit(price))
    fit = family.new_fitter()
    try:
        map, why_none = fit(history, None), "no such structure was found"
    except OverBudget:
        map, why_none = None, "its fit would cost too much, unless `learn_map=True` asks for it"
    price = max(price, budget.costs.probes(chains.num_gradients - num_before))
    if map is None:
        return _dropped(chains, fallback, family, why_none, price)

    attempt = _Attempt(family, fit, map, history, fallback.positions)
    relocated = None if tuned.has_modes else _move_strays(chains, attempt)
    is_needed = is_forced or bool(relocated) or map.neck_rate > NECK_RATE
    rounds_price = price + 2 * budget.steps(
        tuned.settings.but(map=map, num_substeps=4), visited.length
    )
    divergence_ratio = (
        0 if relocated or (is_forced and map.num_curved) else _divergence_ratio(map, tuned, history)
    )
    if reason := schedule.why_drop_first_fit(divergence_ratio, is_needed, rounds_price, budget):
        return _dropped(chains, fallback, family, reason, price)

    best, gain = _refine(
        chains, relocated or attempt, budget.sampling * (HIDDEN_COST if is_needed else 1)
    )
    if best is None:
        return _dropped(chains, fallback, family, "it could not hold every chain", rounds_price)
    must_keep = is_forced and map.num_curved and tuned.settings.is_linear
    if gain >= CLEAR_GAIN and not must_keep:
        return _dropped(chains, fallback, family, "it mixed no better", rounds_price)
    reason = f"a draw costs {best.cost:,.1f} gradients, where it cost {fallback.cost:,.1f}"
    best = _with_fewer_chains(chains, best)._replace(tried=fallback.tried, status=Status.SETTLED)
    return chains.with_spending(best).after(Decision(Stage.KEEP, reason, family.name))


def _move_strays(chains: TuningChains, attempt: _Attempt) -> _Attempt | None:
    """Move chains that are far from the mass to draws of the map. None if no chain was moved."""
    map, positions = attempt.map, attempt.positions
    if not (is_stray := map.strays(positions)).any():
        return None
    draws = map.inverse_rows(chains.rng.normal(size=(_NUM_DRAWS, positions.shape[1]))).x
    x, logdensity, g = (np.asarray(a, float) for a in chains.evaluate(draws)[:3])
    if (is_finite := are_finite(logdensity, g)).sum() < len(positions):
        return None
    x, g = x[is_finite], g[is_finite]
    moved = np.where(is_stray[:, None], x[: len(positions)], positions).astype(positions.dtype)
    return attempt._replace(
        history=attempt.history._replace(positions=x, gradients=g), positions=moved
    )


def _refine(
    chains: TuningChains, attempt: _Attempt, fallback_cost: float
) -> tuple[Tuned | None, float]:
    """Sample and fit in turn. Return the state to keep, and its run's cost ÷ `fallback_cost`.

    The state is None if some chain has no finite position under the first map.
    """
    family, fit, map, history, positions = attempt
    gains, best, best_gain = list[float](), None, np.inf
    length, tails, wanted_ess = family.round_length, None, chains.budget.tuned.wanted_ess
    while map is not None and _enter(chains, map, history, positions):
        round = run_round(chains, length, FEW_SUBSTEPS)
        history, positions = chains.history(*round.rows()), round.positions
        tails = check_tails(map, history, earlier=tails)
        latest = round.outcome(chains)._replace(
            positions=positions, valid_radius=tails.valid_radius
        )
        budget = chains.budget._replace(tuned=latest._replace(wanted_ess=wanted_ess))
        gains.append(budget.sampling / fallback_cost)
        # Prefer the latest map unless it is far worse: an early one may look good only because the
        # chains have not found its flaws.
        if len(gains) <= 2 or gains[-1] < 2 * min(gains[1:]):
            best, best_gain = latest, gains[-1]
        length = int(length * ROUND_GROWTH)
        price = family.price(budget.costs) + budget.steps(latest.settings, length)
        if not schedule.wants_another_fit(gains, bool(map.num_curved), budget, price):
            break
        x = np.vstack([history.positions, tails.positions])
        g = np.vstack([history.gradients, tails.gradients])
        map = fit(history._replace(positions=x, gradients=g), map)
    return best, best_gain


def _with_fewer_chains(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Keep `num_tuning_chains`. More are running if the map was learned before the bulk."""
    map, count = tuned.settings.map, chains.request.num_tuning_chains
    if chains.num_chains <= count:
        return tuned
    assert isinstance(map, FittedMap) and tuned.step_sizes is not None
    kept = far_apart(map.forward_rows(tuned.positions), count)
    return tuned._replace(positions=tuned.positions[kept], step_sizes=tuned.step_sizes[kept])


def _enter(chains: TuningChains, map: FittedMap, history: History, positions: np.ndarray) -> bool:
    """Switch to the map. Return whether every chain's z, ℓ and gradient are finite under it."""
    z, _, score = map.transform_rows(history.positions, history.gradients)
    chains.use(matched_to(chains.settings.but(map=map, step_size=0.5), z, score), positions)
    return all(np.isfinite(a).all() for a in chains.ensemble.chain().point[:3])


def _divergence_ratio(map: FittedMap, tuned: Tuned, history: History) -> float:
    """The Fisher divergence of `map` ÷ that of the present one, which is refitted if linear."""
    present = tuned.settings.map
    assert isinstance(present, FittedMap)
    if isinstance(present, LinearMap):
        present = fit_linear(history, present) or present
    z, _, score = map.transform_rows(history.positions, history.gradients)
    present_z, _, present_score = present.transform_rows(history.positions, history.gradients)
    errors = np.nan_to_num(divergence_by_row(z, score), nan=np.inf)
    kept = np.argsort(errors)[
        : min(int(_TYPICAL_SHARE * len(z)), np.isfinite(z + score).all(1).sum())
    ]
    own, other = (z[kept], score[kept]), (present_z[kept], present_score[kept])
    return divergence_after_shift(*own) / divergence_after_shift(*other)


def _dropped(
    chains: TuningChains, fallback: Tuned, family: MapFamily, reason: str, price: float
) -> Tuned:
    fallback = chains.with_spending(fallback)._replace(wasted_cost=fallback.wasted_cost + price)
    return fallback.after(Decision(Stage.DROP, reason, family.name))
