"""Divergences are counted and shown, and are a warning where they hide mass."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from benchmarks import curved_targets


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
@pytest.mark.fires("divergences")
def test_a_neck_that_hmc_cannot_enter_is_flagged(key):
    target = curved_targets.load("centred_eight_schools")
    options = {"min_ess": 1000, "num_steps": 8000, "learn_map": False}
    result = gj.sample(target.logdensity_fn, target.initial_position, key=key, **options)
    assert "divergences" in codes(result)
    assert f"{result.num_divergences:,} divergences" in str(result.summary())
    assert result.to_arviz().sample_stats["diverging"].sum() == result.num_divergences


def test_trajectories_that_end_at_a_hard_edge_are_no_fault():
    sampler = gj.HMC(lambda x: jnp.where(x > 0, -(x**2) / 2, -jnp.inf), 0.4, 2)
    result = gj.run(sampler, np.ones(32), key=0, num_steps=1000, burn_in=50)
    assert result.num_divergences > 1000
    assert result.warnings == ()
    assert abs(result.mean - np.sqrt(2 / np.pi)) < 4.5 * result.standard_error
