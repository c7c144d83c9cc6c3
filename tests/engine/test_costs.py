"""The cost model reads a program's counts, and the lengths of a run follow from it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from gmala_jax._density.program_size import ProgramSize, program_size
from gmala_jax._engine.costs import Costs
from gmala_jax._engine.goal import (
    AMPLE_ESS,
    LEAST_TIMES_A_CHAIN,
    Forecast,
    Goal,
    Lengths,
    most_steps,
)
from gmala_jax._maps.linear.map import DiagonalMap

NO_OPTION = Goal(None)


def size_of(fn, *shapes, num_shared=0):
    arguments = (jax.ShapeDtypeStruct(shape, float) for shape in shapes)
    return program_size(jax.make_jaxpr(fn)(*arguments), num_shared)


def costs(work=1000, length=100, dimension=10):
    return Costs(ProgramSize(work, dimension, dimension, 0, length, False), dimension)


def lengths(goal=NO_OPTION, **changes):
    """By default, of a run whose steps are too dear to go on for longer than it must."""
    run = Forecast(
        8, autocorrelation_time=4, least_steps=0, most_steps=10**6, step_cost=0.01, call_cost=5
    )
    return Lengths.of(goal, run._replace(**changes))


def body(x):
    return jnp.sin(x) * x + 1


def scanned(fn, length):
    return lambda x: jax.lax.scan(lambda x, _: (fn(x), None), x, length=length)[0]


def called_back(x):
    return jax.pure_callback(np.sin, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


# The size of a program.


def test_elementwise_work_is_the_operations_times_the_elements():
    assert size_of(body, (100,)).work == 3 * 100


@pytest.mark.parametrize("length", [10, 1000])
def test_a_scan_counts_its_length_in_work_but_is_compiled_once(length):
    once, scan = size_of(body, (100,)), size_of(scanned(body, length), (100,))
    assert length * once.work <= scan.work <= (length + 1) * once.work
    assert scan.length == once.length


def test_nested_scans_multiply():
    nested = size_of(scanned(scanned(body, 20), 30), (100,))
    assert 600 <= nested.work / size_of(body, (100,)).work <= 21 * 31


def test_the_gradient_of_a_scan_counts_its_length_too():
    short, long = (
        size_of(jax.grad(lambda x, n=n: scanned(body, n)(x).sum()), (100,)) for n in (100, 1000)
    )
    assert long.work / short.work == pytest.approx(10, rel=0.01)


def test_a_while_loop_counts_many_iterations():
    loop = size_of(lambda x: jax.lax.while_loop(lambda x: x[0] < 9, body, x), (100,))
    assert loop.work > 10 * size_of(body, (100,)).work


def test_both_branches_of_a_cond_count():
    branch = scanned(body, 100)
    both = size_of(lambda x: jax.lax.cond(x[0] > 0, branch, lambda x: -branch(x), x), (100,))
    assert both.work >= 2 * size_of(branch, (100,)).work


@pytest.mark.parametrize("fn", [jnp.linalg.cholesky, lambda a: a @ a], ids=["cholesky", "product"])
def test_dense_algebra_grows_as_the_cube_of_the_side(fn):
    small, large = (size_of(fn, (n, n)).work for n in (1000, 2000))
    assert math.log2(large / small) == pytest.approx(3, abs=0.1)


def test_a_matrix_times_a_vector_grows_as_the_square():
    small, large = (size_of(jnp.matmul, (n, n), (n,)).work for n in (1000, 2000))
    assert large == 4 * small


def test_a_tiny_factorisation_still_pays_for_its_call():
    assert size_of(jnp.linalg.cholesky, (2, 2)).work > size_of(body, (1000,)).work


def test_work_on_the_data_alone_is_compiled_but_not_charged_to_a_chain():
    def fn(data, x):
        return jnp.linalg.cholesky(data).sum() * x

    shared, own = (size_of(fn, (200, 200), (3,), num_shared=n) for n in (1, 0))
    assert shared.work == 3 and own.work > 200**3 / 6
    assert shared.length == own.length


def test_a_callback_is_dear():
    callback, plain = (Costs(size_of(fn, (3,)), 3) for fn in (called_back, jnp.sin))
    assert callback.gradient() > 100 * plain.gradient()


def test_a_callback_in_a_loop_is_paid_for_at_every_iteration():
    assert size_of(scanned(called_back, 7), (3,)).work >= 7 * size_of(called_back, (3,)).work


def test_only_a_callback_or_a_large_factorisation_calls_a_library():
    assert size_of(scanned(called_back, 2), (3,)).calls_library
    assert size_of(jnp.linalg.cholesky, (500, 500)).calls_library
    assert not size_of(jnp.linalg.cholesky, (5, 5)).calls_library
    assert not size_of(body, (500, 500)).calls_library


# Prices.


def test_a_gradient_is_dearer_with_more_work_more_coordinates_or_a_map():
    map = DiagonalMap(np.zeros(10), np.ones(10))
    for dearer in (
        costs(work=2000).gradient(),
        costs(dimension=20).gradient(),
        costs().gradient(map),
    ):
        assert dearer > costs().gradient()


def test_compiling_steps_gains_much_on_a_cheap_density_and_only_a_core_on_a_dear_one():
    cheap, dear = (
        each.host_step(None, 8, 10) / each.compiled_step(None, 8, 10)
        for each in (costs(), costs(work=10**9))
    )
    assert cheap > 5
    assert dear == pytest.approx(2, rel=0.01)


@pytest.mark.parametrize("step", [Costs.host_step, Costs.compiled_step])
def test_a_step_of_a_dear_density_costs_in_proportion_to_its_gradients(step):
    dear = costs(work=10**9)
    assert step(dear, None, 16, 30) == pytest.approx(6 * step(dear, None, 8, 10), rel=0.01)


def test_compiling_is_priced_by_the_equations_and_not_by_their_work():
    for price in lambda c: c.gradient_compilation, lambda c: c.steps_compilation(None):
        assert price(costs(work=10**9)) == price(costs()) < price(costs(length=1000))


def test_each_thing_around_the_gradient_adds_to_its_compilation():
    map, price = DiagonalMap(np.zeros(10), np.ones(10)), costs().steps_compilation
    assert costs().gradient_compilation < price(None) < price(map) < price(map, has_ladder=True)


# The cap.


def test_the_cap_is_ten_minutes_of_compiled_steps_on_a_density_of_middling_cost():
    middling = costs(work=10**6)
    seconds = most_steps(middling, 8, 10) * middling.compiled_step(None, 8, 10)
    assert seconds == pytest.approx(600, rel=0.01)


@pytest.mark.parametrize(("work", "gradients"), [(1, 2**25), (10**12, 2**21)])
def test_the_cap_has_limits_in_gradients_for_the_cheapest_and_the_dearest(work, gradients):
    assert most_steps(costs(work), 8, 4) * 8 * 4 == gradients


def test_the_cap_stops_shrinking_at_as_many_chains_as_mean_an_accelerator():
    few, many, more = (most_steps(costs(), count, 4) for count in (128, 256, 4096))
    assert few == 2 * many == 2 * more


# The lengths of a run.


def test_num_steps_alone_is_taken_with_no_look_and_past_the_cap():
    assert lengths(Goal(10**7)) == (10**7, math.inf, math.inf)


def test_the_call_with_no_option_ends_at_the_cap():
    assert lengths(most_steps=12_345).most_steps == 12_345


@pytest.mark.parametrize("precision", [{"min_ess": 500}, {"max_standard_error": 0.1}])
def test_a_precision_is_capped_by_num_steps_alone(precision):
    assert lengths(Goal(None, **precision)).most_steps == math.inf
    assert lengths(Goal(10**7, **precision)).most_steps == 10**7


def test_the_first_look_waits_until_a_chain_can_vouch_for_its_error_bars():
    assert lengths(Goal(None, 1), autocorrelation_time=40).first_look == LEAST_TIMES_A_CHAIN * 40
    assert lengths(autocorrelation_time=40).first_look == 2 * LEAST_TIMES_A_CHAIN * 40
    assert lengths(Goal(None, 1), autocorrelation_time=1).first_look > LEAST_TIMES_A_CHAIN


def test_the_first_look_waits_for_a_ladders_round_trips():
    assert lengths(Goal(None, 1), least_steps=5000).first_look == 5000


def test_the_call_with_no_option_goes_on_for_a_small_share_of_its_cost_up_to_the_ample_ess():
    assert lengths(step_cost=2**-10, call_cost=25).first_look == 2**10
    assert lengths(step_cost=1e-9).first_look * 8 / 4 == AMPLE_ESS


def test_a_precision_does_not_go_on_because_steps_are_cheap():
    goal = Goal(None, 500)
    assert lengths(goal, step_cost=1e-9).first_look == lengths(goal).first_look


def test_a_tighter_precision_is_looked_at_on_the_same_steps():
    assert lengths(Goal(None, 10)) == lengths(Goal(None, 1e6)) == lengths(Goal(None, None, 1e-4))


@pytest.mark.parametrize("time", [1e9, math.inf])
def test_chains_that_hardly_move_are_judged_long_before_the_cap(time):
    cap, first_look, patience = lengths(autocorrelation_time=time)
    assert first_look <= patience <= cap / 10


def test_patience_grows_for_slow_chains_for_cheap_steps_and_with_num_steps():
    usual = lengths()
    assert usual.patience > usual.first_look
    for longer in (
        lengths(autocorrelation_time=100),
        lengths(step_cost=1e-4),
        lengths(Goal(10**7, 500)),
    ):
        assert longer.patience > usual.patience


def test_a_triangular_solve_of_a_vector_costs_about_as_much_as_a_product():
    shapes = (1000, 1000), (1000,)
    solve = size_of(jax.scipy.linalg.solve_triangular, *shapes, num_shared=1)
    assert solve.work < 5 * size_of(jnp.matmul, *shapes, num_shared=1).work


def test_work_on_data_alone_is_shared_inside_a_jitted_helper_too():
    def scaled(data, x):
        return jnp.linalg.cholesky(data).sum() * x

    assert size_of(jax.jit(scaled), (200, 200), (3,), num_shared=1).work < 2 * 200**2
