"""Warm-up's decisions, on states that are built by hand. No chain runs, and nothing compiles."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from gmala_jax._density.program_size import ProgramSize
from gmala_jax._engine.costs import Costs
from gmala_jax._maps.linear.fit import LARGEST_DENSE
from gmala_jax._maps.linear.map import DiagonalMap
from gmala_jax._maps.map import FittedMap
from gmala_jax._statistics.tails import SAFE_RADIUS
from gmala_jax._warmup import map_families, step_size
from gmala_jax._warmup.budget import Budget
from gmala_jax._warmup.map_families import CURVED, FAMILIES, LATENT
from gmala_jax._warmup.schedule import (
    Options,
    is_time_to_compile,
    next_stage,
    wants_another_fit,
    why_drop_first_fit,
)
from gmala_jax._warmup.settings import HAMILTONIAN, LANGEVIN, Settings
from gmala_jax._warmup.thresholds import (
    CLOSER_FIT,
    GOOD_COST,
    INFORMATIVE_ROUND,
    KEPT_RANK,
    LONGEST_ROUND,
    MOST_CLIMBS,
    MOST_FITS,
    MOST_ROUNDS,
    POOR_COST,
    ROUND_SHARE,
    SHORTEST_ROUND,
)
from gmala_jax._warmup.tuned import Stage, Status, Tuned

D = 10
ALL_TRIED = tuple(family.name for family in FAMILIES)
NECKS_TRIED = (LATENT.name,)
POOR = 2000  # Gradients for an effective draw. At this cost, every kind of map could repay its fit.
LONG_RUN = 1e7  # An ESS that repays a search, and compiling, even on a Gaussian.
RUINOUS = 1e9  # A loss that leaves no allowance.
LADDER = SimpleNamespace(num_rungs=12)  # The policy reads no more of a ladder.


@pytest.fixture(autouse=True)
def nothing_compiles(compilations):
    yield
    assert compilations == []


def costs(dimension=D, work=1000):
    return Costs(ProgramSize(work, dimension, dimension, 0, 100, False), dimension)


def settings(**changes):
    map = DiagonalMap(np.zeros(D), np.ones(D))
    return Settings(HAMILTONIAN, np.arange(D), 0.5, None, map=map).but(**changes)


def curved_map():
    return mock.Mock(spec=FittedMap, work=1000, num_array_calls=50, num_equations=150)


def state(cost=1, **changes):
    """By default that of a Gaussian whose step size has settled, so that nothing is left to do."""
    substeps = min(cost, 4)
    return Tuned(
        settings(num_substeps=substeps),
        np.zeros((8, D)),
        autocorrelation_time=cost / substeps,
        stage=Stage.STEP_SIZE,
        status=Status.SETTLED,
        num_rounds=5,
        round_length=INFORMATIVE_ROUND,
        wanted_ess=1000,
    )._replace(**changes)


def budget(last, work=1000):
    return Budget(costs(work=work), last)


def decide(last, **options):
    return next_stage(last, budget(last), Options(**options))


def compiles(last, **options):
    return is_time_to_compile(last, budget(last), Options(**options))


# The next stage.


def test_a_settled_gaussian_goes_straight_to_the_run_and_is_told_why():
    assert decide(state()).stage is Stage.FAN_OUT
    assert "1.0 gradients" in decide(state()).reason


@pytest.mark.parametrize(
    ("stage", "following"),
    [(Stage.SEARCH, Stage.FAN_OUT), (Stage.LADDER, Stage.FAN_OUT), (Stage.FAN_OUT, Stage.DONE)],
)
@pytest.mark.parametrize("status", Status)
def test_a_chosen_sampler_is_never_tuned_again(stage, following, status):
    assert decide(state(POOR, stage=stage, status=status), learn_map=True).stage is following


@pytest.mark.parametrize(
    ("status", "stage"), [(Status.UNSETTLED, Stage.RUNGS), (Status.STEADY, Stage.LADDER)]
)
def test_a_ladder_is_frozen_only_once_its_rungs_are_steady(status, stage):
    last = state(POOR, settings=settings(ladder=LADDER), stage=Stage.RUNGS, status=status)
    assert decide(last).stage is stage


def test_chains_that_run_away_get_no_more_rounds_but_do_get_the_method_asked_for():
    last = state(POOR, status=Status.ESCAPED, wanted_ess=0.0)
    assert decide(last)[:2] == (Stage.FAN_OUT, Status.ESCAPED)
    assert decide(last, method="mala").stage is Stage.SEARCH


@pytest.mark.parametrize(
    ("num_rounds", "stage"),
    [(MOST_CLIMBS, Stage.BULK), (MOST_CLIMBS + 1, Stage.WHITENING), (MOST_ROUNDS, Stage.STEP_SIZE)],
)
def test_a_climb_goes_on_for_a_limited_number_of_rounds(num_rounds, stage):
    assert decide(state(status=Status.CLIMBING, num_rounds=num_rounds)).stage is stage


@pytest.mark.parametrize(
    "spent", [{"num_rounds": MOST_ROUNDS}, {"round_length": LONGEST_ROUND + 1}]
)
@pytest.mark.parametrize(
    ("status", "then"), [(Status.UNSETTLED, Stage.STEP_SIZE), (Status.IMPROVING, Stage.FAN_OUT)]
)
def test_coordinates_that_still_change_are_fitted_until_the_rounds_are_spent(status, then, spent):
    last = state(status=status, num_rounds=MOST_ROUNDS - 1, round_length=LONGEST_ROUND)
    assert decide(last)[:2] == (Stage.WHITENING, status)
    assert decide(last._replace(**spent)).stage is then


@pytest.mark.parametrize(
    "hindrance",
    [
        {
            "autocorrelation_time": 1,
            "settings": settings(num_substeps=GOOD_COST),
            "round_length": 1,
        },
        {"round_length": 100},
        {"round_length": 400, "wanted_ess": LONG_RUN},
        {"has_jumps": True},
        {"num_rounds": MOST_ROUNDS},
    ],
    ids=["good already", "dear round", "draws enough", "jumps", "spent"],
)
def test_steady_chains_are_whitened_further_only_while_a_round_could_repay(hindrance):
    last = state(40, status=Status.STEADY, round_length=20)
    assert decide(last, learn_map=False).stage is Stage.WHITENING
    assert decide(last._replace(**hindrance), learn_map=False).stage is Stage.STEP_SIZE


def test_a_longer_run_repays_a_longer_round():
    last = state(40, status=Status.STEADY, round_length=100, wanted_ess=12_800)
    assert decide(last, learn_map=False).stage is Stage.WHITENING


def test_a_settled_step_size_is_not_undone_by_another_round():
    assert decide(state(40, round_length=20), learn_map=False).stage is Stage.FAN_OUT


@pytest.mark.parametrize(
    ("method", "stage"),
    [("hmc", Stage.FAN_OUT), *((m, Stage.SEARCH) for m in ("mala", "gmala", "ghmala"))],
)
def test_a_langevin_method_is_searched_for_whatever_the_budget(method, stage):
    assert decide(state(wasted_cost=RUINOUS), method=method).stage is stage


def test_a_density_that_jumps_gets_a_search_whatever_the_budget():
    decision = decide(state(has_jumps=True, wasted_cost=RUINOUS))
    assert decision.stage is Stage.SEARCH and "jump" in decision.reason


@pytest.mark.parametrize(
    "hindrance", [{"wanted_ess": 1000}, {"has_modes": True}, {"wasted_cost": RUINOUS}]
)
def test_samplers_are_compared_only_for_a_long_run_in_one_mode_with_an_allowance(hindrance):
    last = state(POOR, tried=ALL_TRIED, wanted_ess=LONG_RUN)
    assert decide(last).stage is Stage.SEARCH
    assert decide(last._replace(**hindrance)).stage is Stage.FAN_OUT


# Which map is tried.


def test_poor_mixing_tries_each_family_once_in_order():
    for count, name in enumerate(ALL_TRIED):
        decision = decide(state(POOR, tried=ALL_TRIED[:count]))
        assert (decision.stage, decision.subject) == (Stage.LEARN_MAP, name)
    assert decide(state(POOR, tried=ALL_TRIED)).stage is Stage.FAN_OUT


def test_fair_mixing_tries_no_map_however_long_the_run():
    options = {"wanted_ess": LONG_RUN, "has_diverged": True}
    assert decide(state(POOR_COST, **options)).stage is not Stage.LEARN_MAP
    assert decide(state(POOR_COST + 1, **options)).stage is Stage.LEARN_MAP


def test_the_check_for_a_neck_is_no_matter_of_budget():
    last = state(POOR, wasted_cost=RUINOUS)
    decision = decide(last)
    assert decision.stage is Stage.LEARN_MAP and "neck" in decision.reason
    assert map_families.named(decision.subject).explores
    assert decide(last._replace(tried=(decision.subject,))).stage is Stage.FAN_OUT


def test_divergences_call_for_a_curved_map_whatever_the_budget():
    decision = decide(state(POOR, tried=(LATENT.name,), wasted_cost=RUINOUS, has_diverged=True))
    assert decision.subject == CURVED.name and "diverge" in decision.reason


def test_a_map_that_a_cheap_density_cannot_repay_is_tried_on_a_dear_one():
    last = state(10 * POOR_COST, tried=NECKS_TRIED)
    assert decide(last).stage is Stage.FAN_OUT
    assert next_stage(last, budget(last, work=10**7), Options()).subject == CURVED.name


def test_a_curved_map_is_not_tried_where_it_would_leave_as_much_or_fit_noise():
    options = {"tried": NECKS_TRIED, "has_diverged": True}
    assert decide(state(CURVED.usual_cost, **options)).stage is not Stage.LEARN_MAP
    last = state(POOR, **options)
    for dimension, subject in (CURVED.largest, CURVED.name), (CURVED.largest + 1, None):
        assert next_stage(last, Budget(costs(dimension), last), Options()).subject == subject


@pytest.mark.parametrize("status", [Status.CLIMBING, Status.UNSETTLED])
def test_chains_that_are_slow_to_settle_get_a_fit_once_they_have_spent_its_price(status):
    last = state(POOR, status=status, round_length=0, num_steps=100, num_gradients=1000)
    assert decide(last).stage is not Stage.LEARN_MAP
    last = last._replace(num_gradients=100_000)
    assert decide(last).subject == LATENT.name
    assert decide(last._replace(wasted_cost=budget(last).spent)).stage is not Stage.LEARN_MAP


@pytest.mark.parametrize("flaw", ["has_edge", "has_jumps"])
def test_a_density_that_is_not_smooth_gets_a_map_only_on_request(flaw):
    last = state(POOR, **{flaw: True})
    assert decide(last).stage is not Stage.LEARN_MAP
    assert decide(last, learn_map=True).stage is Stage.LEARN_MAP


def test_chains_that_stay_apart_get_only_a_map_that_could_free_them():
    last = state(POOR, has_modes=True)
    assert decide(last).subject == LATENT.name
    last = last._replace(tried=NECKS_TRIED)
    assert decide(last).stage is not Stage.LEARN_MAP
    assert decide(last, learn_map=True).subject == CURVED.name
    assert decide(last._replace(has_diverged=True)).subject == CURVED.name


@pytest.mark.parametrize("refusal", [{"learn_map": False}, {"fits_coordinates": False}])
def test_no_map_is_tried_against_the_users_wish(refusal):
    assert decide(state(POOR, has_diverged=True), **refusal).stage is Stage.FAN_OUT


def test_learn_map_overrules_the_budget_until_one_map_is_learned():
    last = state(wasted_cost=RUINOUS, tried=(LATENT.name,))
    assert decide(last, learn_map=True).subject == CURVED.name
    learned = last._replace(settings=settings(map=curved_map()))
    assert decide(learned, learn_map=True).stage is Stage.FAN_OUT


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_a_map_waits_for_a_round_long_enough_to_fit_it_or_for_a_settled_step(family):
    others = tuple(name for name in ALL_TRIED if name != family.name)
    last = state(POOR, status=Status.STEADY, tried=others, round_length=family.round_length - 1)
    assert decide(last).stage is Stage.WHITENING
    assert decide(last._replace(round_length=family.round_length)).subject == family.name
    assert decide(last._replace(status=Status.SETTLED)).subject == family.name


@pytest.mark.parametrize(
    ("dimension", "families"),
    [
        (2, [CURVED]),
        (3, [LATENT, CURVED]),
        (LARGEST_DENSE, [LATENT, CURVED]),
        (LARGEST_DENSE + 1, [LATENT]),
    ],
)
def test_the_dimension_decides_which_families_apply(dimension, families):
    assert map_families.candidates(state(), costs(dimension)) == families


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_a_fit_is_dearer_in_more_dimensions_and_on_a_dearer_density(family):
    assert 0 < family.price(costs()) < family.price(costs(dimension=100))
    assert family.price(costs()) < family.price(costs(work=10**6))


# The end of the schedule.


def after_any_round(last, decision, rng):
    """What a stage may report. It promises only to count its round, or to mark its map as tried."""
    flags = "has_edge", "has_jumps", "has_modes", "has_diverged"
    last = last._replace(
        stage=decision.stage,
        autocorrelation_time=10 ** rng.uniform(0, 3),
        wanted_ess=rng.choice([1000, LONG_RUN]),
        **{flag: rng.random() < 0.1 for flag in flags},
    )
    if decision.stage is Stage.LEARN_MAP:
        assert decision.subject not in last.tried
        status = Status.SETTLED if rng.random() < 0.5 else last.status
        return last._replace(tried=(*last.tried, decision.subject), status=status)
    if decision.stage is Stage.STEP_SIZE:
        status = Status.IMPROVING if rng.random() < 0.9 else Status.SETTLED
        return last._replace(status=status, num_rounds=last.num_rounds + 1)
    if decision.stage in (Stage.BULK, Stage.WHITENING):
        statuses = Status.CLIMBING, Status.UNSETTLED, Status.STEADY, Status.ESCAPED
        status = statuses[rng.choice(4, p=[0.4, 0.4, 0.19, 0.01])]
        return last._replace(
            status=status,
            num_rounds=last.num_rounds + 1,
            round_length=rng.integers(LONGEST_ROUND + 5),
            tried=last.tried if status is Status.STEADY else (),
        )
    return last


def test_the_schedule_ends_whatever_the_rounds_report():
    rng, seen, most_rounds = np.random.default_rng(0), set(), 0
    for _ in range(200):
        options = {
            "method": rng.choice(["auto", "hmc", "mala"]),
            "learn_map": rng.choice([None, True, False]),
        }
        last = state(stage=Stage.BULK, status=Status.CLIMBING, num_rounds=1)
        for _ in range((MOST_ROUNDS + 1) * (1 + len(FAMILIES)) + 3):
            decision = decide(last, **options)
            assert decision.reason
            seen.add(decision.stage)
            if decision.stage is Stage.DONE:
                break
            last = after_any_round(last, decision, rng)
        assert (last.stage, decision.stage) == (Stage.FAN_OUT, Stage.DONE)
        most_rounds = max(most_rounds, last.num_rounds)
    # The limit is reached, and only the round for the step size may follow it.
    assert most_rounds == MOST_ROUNDS + 1
    assert seen >= {Stage.BULK, Stage.WHITENING, Stage.STEP_SIZE, Stage.LEARN_MAP, Stage.SEARCH}


# Compiling.


def test_steps_are_compiled_only_for_a_run_that_repays_it():
    assert not compiles(state())
    assert compiles(state(wanted_ess=LONG_RUN))


@pytest.mark.parametrize(
    ("status", "round_length", "expected"),
    [
        (Status.STEADY, INFORMATIVE_ROUND + 1, True),
        (Status.STEADY, INFORMATIVE_ROUND, False),
        (Status.UNSETTLED, LONGEST_ROUND, False),
        (Status.CLIMBING, LONGEST_ROUND, False),
        (Status.SETTLED, SHORTEST_ROUND, True),
    ],
)
def test_compiling_waits_until_the_mixing_is_known(status, round_length, expected):
    last = state(wanted_ess=LONG_RUN, status=status, round_length=round_length)
    assert compiles(last) == expected


def test_compiling_waits_while_a_map_may_replace_the_coordinates():
    last = state(POOR, wanted_ess=LONG_RUN)
    assert not compiles(last)
    assert compiles(last, learn_map=False)
    assert compiles(last._replace(tried=ALL_TRIED))
    assert compiles(last._replace(tried=NECKS_TRIED, wasted_cost=RUINOUS))


def test_a_program_is_compiled_once_for_all_step_sizes_and_again_for_another_kind_of_map():
    last = state(wanted_ess=LONG_RUN, compiled=(settings().program,))
    assert not compiles(last._replace(settings=settings(step_size=0.1, num_substeps=3)))
    assert compiles(last._replace(settings=settings(map=curved_map())))


@pytest.mark.parametrize("change", [{"family": LANGEVIN[0]}, {"ladder": LADDER}])
def test_steps_that_numpy_cannot_take_count_as_compiled(change):
    last = state(wanted_ess=LONG_RUN, settings=settings(**change))
    assert not compiles(last)
    assert budget(last).steps_to_repay_compiling(last.settings) == 0


def test_compiling_is_repaid_at_the_first_step_where_numpy_is_the_dearer_way():
    own = settings()
    host, compiled = budget(state()), budget(state(compiled=(own.program,)))
    count = host.steps_to_repay_compiling(own)
    savings = [host.steps(own, n) - compiled.steps(own, n) for n in (count - 1, count)]
    assert savings[0] < host.compilation(own) <= savings[1]


# The budget.


def test_a_short_run_is_priced_in_numpy_and_a_long_one_compiled():
    short, long = budget(state()), budget(state(wanted_ess=LONG_RUN))
    assert short.sampling_steps == 1000 / 8
    assert short.sampling == short.steps(settings(), short.sampling_steps)
    assert long.compilation(settings()) < long.sampling
    assert long.sampling < long.steps(settings(), long.sampling_steps) / 2


def test_the_whole_call_counts_the_first_compilation_warm_up_and_the_run():
    fresh = budget(state())
    assert fresh.whole_call == pytest.approx(costs().gradient_compilation + fresh.sampling)
    used = budget(state(num_steps=100, num_gradients=100 * 8 * 5))
    warm_up = fresh.steps(settings(num_substeps=5), 100)
    assert used.whole_call == pytest.approx(fresh.whole_call + warm_up)
    other = budget(state(compiled=("another program",)))
    assert other.whole_call == pytest.approx(fresh.whole_call + fresh.compilation(settings()))


def test_losses_shrink_the_allowance_by_their_amount():
    fresh = budget(state(POOR))
    assert 0 < fresh.allowance < fresh.whole_call / 2
    assert budget(state(POOR, wasted_cost=0.1)).allowance == pytest.approx(fresh.allowance - 0.1)


def test_a_price_must_be_below_both_the_saving_and_the_allowance():
    fresh = budget(state(POOR))
    half = fresh.allowance / 2
    assert fresh.repays(saving=1.1 * half, price=half)
    assert not fresh.repays(saving=0.9 * half, price=half)
    assert not fresh.repays(saving=np.inf, price=2.1 * half)


def test_a_map_is_no_longer_tried_once_losses_leave_less_than_its_price():
    last, price = state(POOR, tried=NECKS_TRIED), CURVED.price(costs())
    allowance = budget(last).allowance
    assert decide(last._replace(wasted_cost=allowance - 1.1 * price)).subject == CURVED.name
    assert decide(last._replace(wasted_cost=allowance - 0.9 * price)).stage is Stage.FAN_OUT


def test_the_forecast_does_not_depend_on_the_goal_so_that_a_run_can_be_extended():
    assert budget(state(POOR)).forecast() == budget(state(POOR, wanted_ess=LONG_RUN)).forecast()


# Giving a map up.


@pytest.mark.parametrize("is_needed", [False, True])
@pytest.mark.parametrize("ratio", [CLOSER_FIT, 1, np.inf, np.nan])
def test_a_first_fit_that_is_little_closer_is_dropped_even_if_free(ratio, is_needed):
    assert "little better" in why_drop_first_fit(ratio, is_needed, 0, budget(state(POOR)))


def test_a_close_first_fit_goes_on_only_if_its_rounds_can_be_repaid():
    fresh, ruined = budget(state(POOR)), budget(state(POOR, wasted_cost=RUINOUS))
    assert why_drop_first_fit(0.5, False, fresh.allowance, fresh) is None
    assert "cost more" in why_drop_first_fit(0.5, False, fresh.allowance, ruined)
    short = budget(state())  # Here the saving binds, and not the allowance.
    assert 1.1 * short.sampling < short.allowance
    assert "cost more" in why_drop_first_fit(0.5, False, 1.1 * short.sampling, short)


def test_a_closer_first_fit_justifies_dearer_rounds():
    fresh = budget(state(POOR))
    assert why_drop_first_fit(0.5, False, 4 * fresh.allowance, fresh)
    assert why_drop_first_fit(0.1, False, 4 * fresh.allowance, fresh) is None


def test_a_first_fit_that_may_show_a_neck_goes_on_whatever_the_budget():
    assert why_drop_first_fit(0.5, True, np.inf, budget(state(POOR, wasted_cost=RUINOUS))) is None


def fits_again(gains, cost=POOR, share=1.0, fits_tails=True, **changes):
    """`share` is the price of the fit, as a share of the sampling."""
    latest = state(cost, **changes)
    return wants_another_fit(gains, fits_tails, budget(latest), share * budget(latest).sampling)


def test_a_map_gets_a_second_fit_unless_the_first_is_far_worse_than_none():
    assert fits_again([1.9])
    assert not fits_again([2.2], share=0)


def test_each_fit_raises_the_bar_that_the_best_one_must_clear():
    options = {"share": 0, "valid_radius": 1}
    assert fits_again([0.9] * 3, **options)
    assert not fits_again([0.9] * 4, **options)
    assert fits_again([0.6] * 4, **options)


def test_fits_are_limited_in_number_however_much_they_gain():
    gains = [0.5**n for n in range(1, MOST_FITS + 1)]
    assert fits_again(gains[:-1])
    assert not fits_again(gains, share=0, valid_radius=1)


def test_a_map_that_helps_is_refitted_until_it_holds_in_the_tails():
    assert fits_again([0.9, 0.9], valid_radius=SAFE_RADIUS - 0.1)
    assert not fits_again([0.9, 0.9], valid_radius=SAFE_RADIUS - 0.1, fits_tails=False)
    assert not fits_again([0.9, 0.9], valid_radius=SAFE_RADIUS)
    assert not fits_again([0.9, 1.1], valid_radius=SAFE_RADIUS - 0.1)


def test_a_dear_fit_is_made_only_while_fits_gain_clearly_and_there_is_more_to_gain():
    assert fits_again([0.5, 0.2])
    assert not fits_again([0.5, 0.45])
    assert not fits_again([0.2, 0.9, 0.3])
    assert not fits_again([0.5, 0.2], cost=GOOD_COST)


def test_a_cheap_fit_is_made_only_for_a_map_that_clearly_helps():
    assert fits_again([0.5, 0.5], share=0.9 * ROUND_SHARE)
    assert not fits_again([0.5, 0.5], share=1.1 * ROUND_SHARE)
    assert not fits_again([2, 0.9], share=0)


# The step size.


@pytest.mark.parametrize("start", [0.01, 30])
def test_the_step_size_finds_the_wanted_acceptance_from_either_side(start):
    size = start
    for step in range(200):
        size *= step_size.factor(np.exp(-(size**2)) - 0.8, step)
    assert np.exp(-(size**2)) == pytest.approx(0.8)


def test_the_first_steps_of_a_round_adapt_faster():
    assert step_size.factor(0.1, 0) > step_size.factor(0.1, SHORTEST_ROUND) > 1


def test_several_steps_at_once_adapt_as_they_would_singly():
    excess = np.array([-0.3, 0, 0.2])
    np.testing.assert_allclose(step_size.factor(excess, 20, 3), step_size.factor(excess, 20) ** 3)


def test_the_shortest_useful_step_is_a_tenth_of_a_stable_one_and_finite_on_a_plateau():
    with np.errstate(divide="ignore"):
        floor = step_size.shortest_useful(np.array([1e4, 0]), longest=2, dimension=16)
    np.testing.assert_allclose(floor, [0.1 / 100, 0.1 * 2 / 4])


def test_the_common_step_serves_the_tighter_regions_except_beside_an_edge():
    sizes = np.linspace(0.5, 1, 200)
    assert np.sum(sizes < step_size.common(sizes, has_edge=False)) == KEPT_RANK
    assert step_size.common(sizes, has_edge=True) == pytest.approx(0.75)


def test_one_stuck_chain_shortens_the_common_step_by_at_most_four_times():
    sizes = np.ones((20, 8))
    sizes[:, 0] = 1e-9
    assert step_size.common(sizes, has_edge=False) == 0.25
