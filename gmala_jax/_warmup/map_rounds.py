"""The one loop that learns every kind of map: fit, enter, run, check tails, and keep the best."""

import os
import numpy as np

from gmala_jax._density.density import are_finite
from gmala_jax._maps.fisher import divergence_after_shift
from gmala_jax._maps.linear.fit import fit_linear
from gmala_jax._maps.linear.map import LinearMap
from gmala_jax._maps.map import FittedMap, Fitter, History
from gmala_jax._maps.tail_check import check_tails
from gmala_jax._warmup import map_families, schedule
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.map_families import MapFamily
from gmala_jax._warmup.rounds import matched_to, run_round
from gmala_jax._warmup.starts import far_apart
from gmala_jax._warmup.thresholds import CLEAR_GAIN, FEW_SUBSTEPS, HIDDEN_COST, NECK_RATE, ROUND_GROWTH
from gmala_jax._warmup.tuned import Decision, Stage, Status, Tuned, Visited

_NUM_DRAWS = 64  # From a map, in place of the history of chains that have not arrived.


def learn_map(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Try the family that the schedule named, and move to its map if a draw then costs less."""
    family, budget = map_families.named(tuned.decisions[-1].subject), chains.budget
    rival = tuned._replace(tried=(*tuned.tried, family.name))
    is_forced = bool(chains.request.learn_map)
    visited = tuned.last_round
    if visited is None or (visited.length < family.round_length and not family.explores):
        chains.use(tuned.settings, tuned.positions)
        round = run_round(chains, family.round_length, FEW_SUBSTEPS)
        visited = Visited(round.length, *round.rows()[:2])
        rival = rival._replace(positions=round.positions, last_round=visited)
    history = chains.history(visited.positions, visited.gradients, tuned.has_edge)
    price, before = family.price(budget.costs), chains.num_gradients

    if not is_forced:
        history = history._replace(
            most_terms=max(budget.allowance, 2 * price) / budget.costs.curved_term(),
            most_probes=max(budget.sampling, 5 * price) / budget.costs.probes(800) * 800,
        )
    map = (fit := family.new_fitter())(history, None)
    price = max(price, budget.costs.probes(chains.num_gradients - before))
    if map is None:
        return _dropped(chains, rival, family, "no such structure was found", price)
    history, positions = _gathered(chains, map, history, rival.positions)
    is_needed = is_forced or map.neck_rate > NECK_RATE or positions is not rival.positions
    under_map = tuned.settings.but(map=map, num_substeps=4)
    rounds_price = price + 2 * budget.steps(under_map, visited.length)
    closeness = 0 if (is_forced and map.num_curved) or positions is not rival.positions else _closeness(map, tuned, history)
    if DEBUG: print("closeness", closeness, is_needed, (positions!=rival.positions).any(1).sum(), "radius", map.valid_radius, chains.num_gradients)
    if reason := schedule.why_drop_first_fit(closeness, is_needed, rounds_price, budget):
        return _dropped(chains, rival, family, reason, price)

    # Chains that have missed a region look brisker than they are.
    rival_cost = budget.sampling * (HIDDEN_COST if is_needed else 1)
    best, gain = _refine(chains, family, fit, map, history, positions, rival_cost)
    if best is None:
        return _dropped(chains, rival, family, "it could not hold every chain", rounds_price)
    is_ordered = is_forced and map.num_curved and tuned.settings.is_linear
    if gain >= CLEAR_GAIN and not is_ordered:
        return _dropped(chains, rival, family, "it mixed no better", rounds_price)
    kept = Decision(Stage.KEEP, f"a draw costs {gain:.2g} times what it did", family.name)
    if chains.num_chains > chains.request.num_tuning_chains:
        fewer = far_apart(best.settings.map.forward_rows(best.positions), chains.request.num_tuning_chains)
        best = best._replace(positions=best.positions[fewer], step_sizes=best.step_sizes[fewer])
    best = best._replace(tried=rival.tried, status=Status.SETTLED)
    return chains.with_spending(best).after(kept)
DEBUG=0

def _gathered(
    chains: TuningChains, map: FittedMap, history: History, positions: np.ndarray
) -> tuple[History, np.ndarray]:
    """Move the chains that are still far from the mass which the fit has found."""
    if not (is_stray := map.strays(positions)).any():
        return history, positions
    draws = map.inverse_rows(chains.rng.normal(size=(_NUM_DRAWS, positions.shape[1]))).x
    x, logdensity, g = (np.asarray(a, float) for a in chains.evaluate(draws)[:3])
    if (is_finite := are_finite(logdensity, g)).sum() < len(positions):
        return history, positions
    x, g = x[is_finite], g[is_finite]
    moved = np.where(is_stray[:, None], x[: len(positions)], positions).astype(positions.dtype)
    return history._replace(positions=x, gradients=g), moved


def _refine(
    chains: TuningChains,
    family: MapFamily,
    fit: Fitter,
    map: FittedMap | None,
    history: History,
    positions: np.ndarray,
    rival_cost: float,
) -> tuple[Tuned | None, float]:
    """Sample and fit in turn. Return the best state, and its cost as a share of the rival's."""
    costs, gains, best, best_gain = chains.budget.costs, list[float](), None, np.inf
    length, tails = family.round_length, None
    while map is not None and _enter(chains, map, history, positions):
        round = run_round(chains, length, FEW_SUBSTEPS)
        history, positions = chains.history(*round.rows()), round.positions
        tails = check_tails(map, history, earlier=tails)
        latest = round.outcome(chains)._replace(
            positions=positions, valid_radius=tails.valid_radius
        )
        gains.append(chains.budget._replace(tuned=latest._replace(wanted_ess=chains.budget.tuned.wanted_ess)).sampling / rival_cost)
        if DEBUG: print("round", length, "cost", round_(latest.cost), "gain", round_(gains[-1]), "eps", round_(latest.settings.step_size), "n", round_(latest.settings.num_substeps), latest.has_diverged, chains.num_gradients)
        # An early map may look good only because the chains have not found its flaws.
        if len(gains) <= 2 or gains[-1] < 2 * min(gains[1:]):
            best, best_gain = latest, gains[-1]
        budget = chains.budget._replace(tuned=latest)
        length = int(length * ROUND_GROWTH)
        price = family.price(costs) + budget.steps(latest.settings, length)
        if len(gains) >= int(os.environ.get("NF",0)) and not schedule.wants_another_fit(gains, latest, budget, price):
            break
        x = np.vstack([history.positions, tails.positions])
        g = np.vstack([history.gradients, tails.gradients])
        map = fit(history._replace(positions=x, gradients=g), map)
    return best, best_gain
round_=lambda x:float(f"{x:.3g}")

def _enter(chains: TuningChains, map: FittedMap, history: History, positions: np.ndarray) -> bool:
    """Move to the map's coordinates, and say whether every chain has some there."""
    z, _, score = map.transform_rows(history.positions, history.gradients)
    chains.use(matched_to(chains.settings.but(map=map, step_size=0.5), z, score), positions)
    return all(np.isfinite(a).all() for a in chains.ensemble.chain().point[:3])


def _closeness(map: FittedMap, tuned: Tuned, history: History) -> float:
    """Its Fisher divergence ÷ that of the present kind of map, fitted to the same points."""
    rival = tuned.settings.map
    assert isinstance(rival, FittedMap)
    if isinstance(rival, LinearMap):
        rival = fit_linear(history, rival) or rival
    z, _, score = map.transform_rows(history.positions, history.gradients)
    rival_z, _, rival_score = rival.transform_rows(history.positions, history.gradients)
    is_finite = np.isfinite(z + score).all(axis=1)
    return divergence_after_shift(z[is_finite], score[is_finite]) / divergence_after_shift(
        rival_z, rival_score
    )


def _dropped(
    chains: TuningChains, rival: Tuned, family: MapFamily, reason: str, price: float
) -> Tuned:
    rival = chains.with_spending(rival)._replace(lost=rival.lost + price)
    return rival.after(Decision(Stage.DROP, reason, family.name))
