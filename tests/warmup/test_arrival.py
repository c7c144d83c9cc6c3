"""Starts and densities on which warm-up could stick, or spend out of all proportion."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from benchmarks import contestants
from tests.test_sample import codes

pytestmark = pytest.mark.slow
needs_posteriordb = pytest.mark.skipif(
    "POSTERIORDB" not in os.environ, reason="POSTERIORDB does not name a clone of posteriordb"
)


def cost(result):
    return result.num_warmup_gradients + result.num_gradients


@needs_posteriordb
@pytest.mark.parametrize("name", ["arma11", "falcons"])
def test_every_start_arrives_at_the_same_answer_for_a_like_cost(name):
    target = contestants.load(name)
    starts = np.random.default_rng(0).uniform(-2, 2, (6, target.size))
    first, *others = results = [
        gj.sample(target.logdensity_fn, start, key=key) for key, start in enumerate(starts)
    ]
    costs = list(map(cost, results))
    assert max(costs) < 4 * np.median(costs)
    for other in others:
        errors = np.hypot(other.standard_error, first.standard_error)
        np.testing.assert_array_less(np.abs(other.mean - first.mean), 4.5 * errors)


def test_a_jump_costs_no_more_than_a_few_times_what_it_costs_mala():
    def sample(method):
        options = {"learn_map": False, "min_ess": 1000, "method": method}
        return gj.sample(lambda x: -x @ x / 2 - 2 * (x[0] > 0), np.zeros(4), **options)

    auto, mala = sample("auto"), sample("mala")
    assert auto.num_gradients < 3 * mala.num_gradients
    exact = -np.tanh(1) * np.sqrt(2 / np.pi)
    assert abs(auto.mean[0] - exact) < 4.5 * auto.standard_error[0]


def test_warm_up_without_a_map_is_in_proportion_to_the_run():
    target = gj.targets.quartic
    options = {"precondition": False, "observable": target.observable}
    result = gj.sample(target.logdensity_fn, np.zeros(2), **options)
    assert result.num_warmup_gradients < result.num_gradients


def test_a_mixture_with_exchangeable_labels_ends_and_names_tempering():
    rng = np.random.default_rng(0)
    y = rng.normal(np.where(rng.uniform(size=200) < 0.3, -10, 10))

    def logdensity(x):
        first = jax.nn.log_sigmoid(x[0]) - (y - x[1]) ** 2 / 2
        second = jax.nn.log_sigmoid(-x[0]) - (y - x[2]) ** 2 / 2
        return jnp.logaddexp(first, second).sum() - x @ x / 200

    result = gj.sample(logdensity, np.zeros(3), min_ess=1000)
    assert "stalled" in codes(result)
    assert "tempering" in " ".join(result.warnings)
    assert cost(result) < 10**6
