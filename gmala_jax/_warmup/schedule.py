"""Warm-up's policy: what to do next, and why. Nothing here runs a chain or compiles."""

from typing import NamedTuple

from gmala_jax._engine.goal import CONTROLLED_ESS, Goal
from gmala_jax._maps.linear.ring import MOST_COORDINATES, Ring, find_ring
from gmala_jax._statistics.tails import SAFE_RADIUS
from gmala_jax._warmup import map_families
from gmala_jax._warmup.budget import Budget
from gmala_jax._warmup.map_families import MapFamily
from gmala_jax._warmup.settings import ROTATION
from gmala_jax._warmup.thresholds import (
    CLEAR_GAIN,
    CLOSER_FIT,
    CONTROL_DRAWS,
    CONTROL_SHARE,
    GOOD_COST,
    INFORMATIVE_ROUND,
    LONGEST_ROUND,
    MOST_CLIMBS,
    MOST_FITS,
    MOST_ROUNDS,
    POOR_COST,
    RING_COST,
    RING_ROUGHNESS,
    RING_VARIANCE,
    RING_WIDTH,
    ROUND_GROWTH,
    ROUND_SHARE,
    SHORTEST_SEARCH,
    USUAL_OVERRUN,
)
from gmala_jax._warmup.tuned import Decision, Stage, Status, Tuned

RING = "GHMALA along a ring"


class Options(NamedTuple):
    """What the user has settled. `fits_coordinates` is False if they gave a map, or want none."""

    method: str = "auto"
    learn_map: bool | None = None
    fits_coordinates: bool = True
    control_variates: bool = False


def next_stage(last: Tuned, budget: Budget, options: Options) -> Decision:
    """Choose what follows the stage that left `last`."""
    if last.stage is Stage.FAN_OUT:
        return Decision(Stage.DONE, "every chain of the run has its start")
    if last.stage in (Stage.SEARCH, Stage.LADDER):
        return Decision(Stage.FAN_OUT, "the sampler is chosen")
    if last.settings.ladder is not None:
        return _next_for_ladder(last)
    if last.settings.family is ROTATION:  # The ring's stage has already searched its settings.
        return _fit_controls(last, options) or Decision(Stage.FAN_OUT, "the sampler is chosen")
    if last.stage is Stage.CONTROLS:  # A later map would invalidate the control variates.
        return _search(last, budget, options) or _enough_tuning(last)
    if last.status is Status.ESCAPED:  # More warm-up could only overflow.
        return _search(last, budget, options) or Decision(Stage.FAN_OUT, last.status)
    if rotation := _try_ring(last, budget, options):
        return rotation
    if not last.is_settled and (exploration := _explore_early(last, budget, options)):
        return exploration
    if last.status is Status.CLIMBING and last.num_rounds <= MOST_CLIMBS:
        return Decision(Stage.BULK, last.status)
    is_changing = last.status in (Status.CLIMBING, Status.UNSETTLED, Status.IMPROVING)
    if is_changing and not _is_out_of_rounds(last):
        return Decision(Stage.WHITENING, last.status)
    return (
        _try_map(last, budget, options)
        or _whiten_further(last)
        or _settle_step_size(last)
        or _fit_controls(last, options)
        or _search(last, budget, options)
        or _enough_tuning(last)
    )


def is_time_to_compile(last: Tuned, budget: Budget, options: Options) -> bool:
    """Whether the run will repay compiled steps, and no other map is likely to replace this one."""
    if options.control_variates and last.controls is None:  # Their fit may shorten the run by far.
        return False
    is_known = last.is_settled or (
        last.status is Status.STEADY and last.round_length > INFORMATIVE_ROUND
    )
    may_change = any(_why_try(f, last, budget, options) for f in _untried(last, budget, options))
    num_steps = budget.sampling_steps * (USUAL_OVERRUN if last.settings.is_linear else 1)
    is_long = num_steps > budget.steps_to_repay_compiling(last.settings)
    return is_known and is_long and not may_change and not budget.is_compiled(last.settings)


def why_drop_first_fit(
    divergence_ratio: float, is_needed: bool, rounds_price: float, budget: Budget
) -> str | None:
    """Return the reason to drop a map before any chain has tried it, or None to go on.

    Args:
        divergence_ratio: Its Fisher divergence ÷ that of the present map, on the same points.
        is_needed: Whether to try it at any price: the user asks for it, or it may reach a region
            that the present coordinates hide.
        rounds_price: The predicted cost of trying it, in the unit of `Costs`.
    """
    if not divergence_ratio < CLOSER_FIT:
        return "it fits little better"
    if not (
        is_needed
        or budget.repays((1 - divergence_ratio) * budget.sampling, rounds_price * divergence_ratio)
    ):
        return "it would cost more than it could save"
    return None


def wants_another_fit(gains: list[float], fits_tails: bool, budget: Budget, price: float) -> bool:
    """Whether to fit again, after a round under the latest map.

    Args:
        gains: For each fit so far, the run's cost under it ÷ that without the map. Lower is better.
        fits_tails: Whether a fit to the points of the tail check could widen the valid radius.
        budget: As it stands after that round.
        price: The cost of one more fit and its round.
    """
    latest = budget.tuned
    # The best so far must be under 2 after one fit, 1.4 after two, 1 after three, and then 0.7.
    needed = CLEAR_GAIN ** min(len(gains) - 3, 1)
    if len(gains) >= MOST_FITS or min(gains) > needed:
        return False
    if not fits_tails and latest.cost < GOOD_COST / CLEAR_GAIN and min(gains) < CLEAR_GAIN:
        return False
    if len(gains) == 1 or (fits_tails and latest.valid_radius < SAFE_RADIUS and gains[-1] < 1):
        return True
    is_improving = gains[-1] < CLEAR_GAIN * min(gains[:-1]) and latest.cost > GOOD_COST
    return gains[-1] < CLEAR_GAIN and (is_improving or price < ROUND_SHARE * budget.sampling)


def suits_rotation(ring: Ring) -> bool:
    """Whether the ring is thin, ℓ is nearly constant along it, and other directions are easy."""
    is_level = ring.roughness < RING_ROUGHNESS
    return ring.width < RING_WIDTH and is_level and ring.other_variance < RING_VARIANCE


def first_control_draws(dimension: int, goal: Goal) -> int:
    """The draws for the first fit. It gets twice as many if the goal is not a precision."""
    return max(CONTROL_DRAWS, 4 * dimension) * (1 if goal.is_precision else 2)


def wants_more_control_draws(needs: list[float], price: float) -> bool:
    """Whether to pay `price` for more draws to fit to. Both arguments are in effective draws.

    Args:
        needs: How long the run would be with the control variates of each fit so far.
    """
    is_improving = len(needs) == 1 or needs[-1] < needs[-2] / 2
    share = CONTROL_SHARE if is_improving else ROUND_SHARE
    return price < share * (needs[-1] - CONTROLLED_ESS)


def _explore_early(last: Tuned, budget: Budget, options: Options) -> Decision | None:
    """Try a map before slow chains have settled, once they have cost more than its fit would."""
    for family in _untried(last, budget, options):
        is_overdue = family.price(budget.costs) < budget.spent - last.wasted_cost
        if family.explores and is_overdue and last.cost > POOR_COST:
            return Decision(Stage.LEARN_MAP, "the chains are slow to settle", family.name)
    return None


def _try_ring(last: Tuned, budget: Budget, options: Options) -> Decision | None:
    """Look for a ring in the last round's gradients, which costs no step. Try it if it repays."""
    is_allowed = options.fits_coordinates and options.method in ("auto", "ghmala")
    is_poor = last.status is not Status.CLIMBING and last.cost > POOR_COST
    if not (is_allowed and is_poor and last.last_round) or options.learn_map:
        return None
    if any(decision.subject == RING for decision in last.decisions):
        return None
    _, x, g = last.last_round
    ring = find_ring(x, g, last.positions.dtype) if 2 <= x.shape[1] <= MOST_COORDINATES else None
    if ring is None or not suits_rotation(ring):
        return None
    rotating = last.settings.but(family=ROTATION, map=ring.map, num_substeps=1)
    hoped_for = last._replace(settings=rotating, autocorrelation_time=RING_COST)
    price = Budget(budget.costs, hoped_for).sampling
    if price + budget.compilation(rotating) < budget.sampling:
        return Decision(
            Stage.RING, f"{_cost_in_words(last)}, and the density is level along a ring", RING
        )
    return None


def _try_map(last: Tuned, budget: Budget, options: Options) -> Decision | None:
    for family in _untried(last, budget, options):
        is_ready = last.is_settled or last.round_length >= family.round_length
        if is_ready and (reason := _why_try(family, last, budget, options)):
            return Decision(Stage.LEARN_MAP, reason, family.name)
    return None


def _untried(last: Tuned, budget: Budget, options: Options) -> list[MapFamily]:
    """The families of maps that may still be tried.

    Maps are fitted to gradients, which say nothing of a hard edge, a jump or a second mode. But a
    chain that is stuck in a funnel's neck, or on a ridge where trajectories diverge, looks like one
    in a second mode. So apparent modes do not rule out every family.
    """
    is_smooth = not (last.has_edge or last.has_jumps)
    if not (
        options.fits_coordinates and (is_smooth if options.learn_map is None else options.learn_map)
    ):
        return []
    families = map_families.candidates(last, budget.costs)
    may_be_one_mode = last.has_diverged or not last.has_modes
    return [f for f in families if f.explores or may_be_one_mode or options.learn_map]


def _why_try(family: MapFamily, last: Tuned, budget: Budget, options: Options) -> str | None:
    if options.learn_map and last.settings.is_linear:
        return "`learn_map` asks for it"
    if last.cost <= max(POOR_COST, family.usual_cost) or budget.costs.dimension > family.largest:
        return None
    if family.explores and not last.tried:
        return f"{_cost_in_words(last)}, so there may be a neck"
    if last.has_diverged and not family.explores:
        return "trajectories diverge, so there may be a ridge that the chains cannot follow"
    # A map that fails costs one fit. One that succeeds costs about three more, each with a round.
    price, under_map = family.price(budget.costs), last.settings.but(num_substeps=2)
    learning = 3 * (price + budget.steps(under_map, family.round_length))
    saving = budget.sampling * (1 - family.usual_cost / last.cost) - learning
    if budget.repays(saving / 2, price):
        return f"{_cost_in_words(last)}, so a map could repay its fit"
    return None


def _whiten_further(last: Tuned) -> Decision | None:
    num_chains, dimension = last.positions.shape
    draws = ROUND_GROWTH * last.round_length * num_chains / last.autocorrelation_time
    # More than 20 effective draws for each coordinate would not improve a fit.
    is_useful = draws < min(ROUND_SHARE * last.wanted_ess, 20 * (dimension + 5))
    is_open = last.status is Status.STEADY and not (last.has_jumps or _is_out_of_rounds(last))
    if is_open and is_useful and last.cost > GOOD_COST:
        return Decision(
            Stage.WHITENING, f"{_cost_in_words(last)}, and a better fit could repay a round"
        )
    return None


def _settle_step_size(last: Tuned) -> Decision | None:
    return None if last.is_settled else Decision(Stage.STEP_SIZE, "the coordinates are fitted")


def _fit_controls(last: Tuned, options: Options) -> Decision | None:
    is_due = options.control_variates and last.controls is None
    return Decision(Stage.CONTROLS, "`control_variates` asks for them") if is_due else None


def _enough_tuning(last: Tuned) -> Decision:
    return Decision(
        Stage.FAN_OUT, f"{_cost_in_words(last)}, and more tuning would not repay its price"
    )


def _search(last: Tuned, budget: Budget, options: Options) -> Decision | None:
    if options.method not in ("auto", "hmc"):
        return Decision(Stage.SEARCH, f"`method` asks for {options.method}")
    if last.has_jumps:
        return Decision(Stage.SEARCH, "the density seems to jump, which no step size mends")
    trials = budget.sampling * SHORTEST_SEARCH / max(last.wanted_ess, 1)
    price = trials + budget.compilation(last.settings)
    if not last.has_modes and budget.repays((1 - CLEAR_GAIN) * budget.sampling, price):
        return Decision(Stage.SEARCH, "the run is long enough to repay a comparison")
    return None


def _next_for_ladder(last: Tuned) -> Decision:
    if last.status is Status.STEADY:
        return Decision(Stage.LADDER, "the rungs have stopped moving")
    return Decision(Stage.RUNGS, "the rungs or the modes are still changing")


def _is_out_of_rounds(last: Tuned) -> bool:
    """Whether the rounds have reached their limit, in number or in length."""
    return last.num_rounds >= MOST_ROUNDS or last.round_length > LONGEST_ROUND


def _cost_in_words(last: Tuned) -> str:
    return f"an effective draw costs {last.cost:,.1f} gradients"
