"""A variance or a mean that rare draws decide is flagged, and milder tails are not."""

import numpy as np
import pytest

import gmala_jax as gj
from benchmarks import curved_targets
from gmala_jax._statistics.tails import heavy_tails

SHAPE = 1, 256, 128
HEAVY = {
    "funnel": lambda rng: np.exp(1.5 * rng.normal(size=SHAPE)) * rng.normal(size=SHAPE),
    "fourth power": lambda rng: rng.normal(size=SHAPE) ** 4,
    "student 2": lambda rng: rng.standard_t(2, SHAPE),
}
MILD = {
    "student 5": lambda rng: rng.standard_t(5, SHAPE),
    "square": lambda rng: rng.normal(size=SHAPE) ** 2,
    "exponential": lambda rng: rng.exponential(size=SHAPE),
    "lognormal": lambda rng: rng.lognormal(0, 0.5, SHAPE),
    "rare event": lambda rng: rng.random(SHAPE) < 3e-4,
    "far, small mode": lambda rng: rng.normal(size=SHAPE) + 50 * (rng.random(SHAPE) < 0.005),
    "constant": lambda rng: np.ones(SHAPE),
}


def flagged(draw, checks_variance=True):
    draws = (draw(np.random.default_rng(seed)) for seed in range(20))
    return sum(heavy_tails(values, ["x"], checks_variance) is not None for values in draws)


@pytest.mark.parametrize("name", HEAVY)
def test_a_heavy_tailed_variance_is_flagged_as_a_variance_and_as_a_mean_of_squares(name):
    assert flagged(HEAVY[name]) == 20
    assert flagged(lambda rng: HEAVY[name](rng) ** 2, checks_variance=False) == 20


@pytest.mark.parametrize("name", MILD)
def test_a_milder_tail_is_not(name):
    assert flagged(MILD[name]) == 0


def test_the_mean_of_a_rare_excess_is_not_flagged():
    """It is the kind of observable that the paper uses. Some 44 draws are not zero."""
    assert flagged(lambda rng: np.maximum(rng.normal(size=SHAPE) - 3, 0), False) == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gmala_jax.SamplingWarning")
@pytest.mark.parametrize("name", ["funnel", "rosenbrock"])
@pytest.mark.fires("heavy_tails")
def test_sample_flags_the_variance_of_a_heavy_tailed_coordinate(name):
    target = curved_targets.load(name)
    # Only under a map do the chains reach the tails, so it is not left to the budget.
    result = gj.sample(target.logdensity_fn, target.initial_position, learn_map=True)
    assert [warning.code for warning in result.warnings] == ["heavy_tails"]
    assert "x[0]" not in result.warnings[0]
