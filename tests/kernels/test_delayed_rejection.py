"""The benchmark's delayed rejection keeps Neal's funnel, and only thanks to its ghost points."""

import jax
import numpy as np
import pytest
from scipy import special

from benchmarks import curved_targets
from benchmarks.delayed_rejection import Attempt, DelayedRejection
from tests import laws

FUNNEL = curved_targets.funnel(3)
NUM_CHAINS = 30_000
# The first step is far too long for the neck, so the later stages have much to do.
SETTINGS = {"step_size": 1.5, "num_substeps": 3.0, "precision": 0.25, "num_stages": 3}
LEAST_SHARE = 0.01  # Each stage must accept this share of all transitions, or it goes untested.


class WithoutGhosts(DelayedRejection):
    """Leaves out the factors 1 − aᵢ at the proposal."""

    def ghost(self, end, step_size, count, num_stages):
        return Attempt(end.point)


def evolve(kernel_class, only_divergences):
    """From exact draws, return the discrepancy from the funnel and each stage's accepted share."""
    kernel = kernel_class(
        FUNNEL.logdensity_fn, **SETTINGS, only_divergences=np.array(only_divergences)
    )
    start = FUNNEL.draw(np.random.default_rng(0), NUM_CHAINS)
    path, attempts = kernel.run(start, jax.random.split(jax.random.key(0), laws.NUM_STEPS))
    v, x = np.hsplit(np.asarray(path[-1]), [1])
    uniforms = special.ndtr(np.hstack([v / 3, x * np.exp(-v / 2)]))
    shares = [np.mean(attempts.is_accepted & (attempts.stage == k)) for k in range(3)]
    return laws.discrepancy(uniforms), shares


@pytest.mark.parametrize("only_divergences", [False, True])
def test_steps_keep_the_funnel_while_every_stage_accepts(only_divergences):
    discrepancy, shares = evolve(DelayedRejection, only_divergences)
    assert discrepancy < 1
    assert min(shares) > LEAST_SHARE


@pytest.mark.parametrize("only_divergences", [False, True])
def test_leaving_out_the_ghost_points_is_caught(only_divergences):
    discrepancy, _ = evolve(WithoutGhosts, only_divergences)
    assert discrepancy > 1
