"""Rejection rates fall with the powers of h that the paper proves."""

import jax
import numpy as np
import pytest

import gmala_jax as gj
from tests import laws
from tests.laws import slow

NUM_CHAINS = 2000


def slope(build, law, field, step_sizes):
    """The slope of log(rejection rate) in log h, with the same draws and noise at both h.

    The rate is c·hᵖ(1 + O(√h)) for each draw, so sampling error cancels from the slope.
    """
    positions = law.draw(np.random.default_rng(0), NUM_CHAINS)
    keys = jax.random.split(jax.random.key(0), NUM_CHAINS)

    @jax.jit
    def rejection_rate(h, keys, positions):
        sampler = build(law.logdensity_fn, h)
        _, info = jax.vmap(lambda key, x: sampler.step(key, sampler.init(x)))(keys, positions)
        return (1 - getattr(info, field)).mean()

    rates = [rejection_rate(h, keys, positions) for h in step_sizes]
    return np.log(rates[1] / rates[0]) / np.log(step_sizes[1] / step_sizes[0])


@pytest.mark.parametrize(
    ("proposal", "order"),
    [slow(None, 1.5), (gj.Euler(), 1), (gj.Midpoint(), 1.5), slow(gj.Linearized(), 1.5)],
    ids=["mala", "euler", "midpoint", "linearized"],
)
def test_order_of_the_langevin_rejection_rate(proposal, order):
    def build(fn, h):
        return gj.MALA(fn, h) if proposal is None else gj.GMALA(fn, h, laws.dense_skew(2), proposal)

    measured = slope(build, laws.banana(2), "acceptance_rate", (1e-5, 1e-4))
    assert measured == pytest.approx(order, abs=1e-4**0.5)


@pytest.mark.parametrize(
    ("integrator", "law", "d"),
    [(gj.Midpoint(), laws.banana, 2), slow(gj.Leapfrog(), laws.two_bananas, 4)],
    ids=["midpoint", "leapfrog"],
)
def test_the_hybrid_rejection_rate_is_of_third_order(integrator, law, d):
    def build(fn, h):
        return gj.GHMALA(fn, h, gj.PlaneRotations(d), integrator)

    measured = slope(build, law(d), "hybrid_acceptance_rate", (1e-3, 2e-3))
    assert measured == pytest.approx(3, abs=2e-3**0.5)
