"""A user's own proposal, integrator and solver plug in, and give exact chains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from tests import laws

BANANA = laws.banana(2)
SKEW = laws.dense_skew(2, 2.0)


class GuidedWalk(gj.Proposal):
    """A random walk with a constant drift, which the opposite direction mirrors."""

    drift: float

    def propose(self, dynamics, start, step_size, direction, noise):
        step = direction * self.drift + jnp.sqrt(step_size) * noise
        return gj.Move(dynamics.evaluate(start.position + step))


class Dilation(gj.Integrator):
    def integrate(self, dynamics, start, step_size, direction):
        time = step_size * direction
        end = dynamics.evaluate(jnp.exp(time) * start.position)
        return gj.Move(end, log_correction=len(start.position) * time)


class SevenIterations(gj.Solver):
    def __call__(self, update, guess, tolerance):
        last, value = jax.lax.fori_loop(0, 7, lambda _, u: (u[1], update(u[1])), (guess, guess))
        return gj.Solution(value, jnp.abs(value - last).max() <= tolerance, 7)


def test_own_proposal_is_exact():
    sampler = gj.GMALA(BANANA.logdensity_fn, 0.3, SKEW, GuidedWalk(0.5))
    state, info = laws.evolve(sampler, BANANA, np.float32)
    assert laws.joint_discrepancy(BANANA, state) < 1
    assert info.is_accepted.mean() > 0.3


@pytest.mark.slow
def test_own_integrator_is_exact_with_substeps():
    sampler = gj.GHMALA(BANANA.logdensity_fn, 0.3, SKEW, Dilation(), num_substeps=3)
    state, info = laws.evolve(sampler, BANANA, np.float32)
    assert laws.joint_discrepancy(BANANA, state) < 1
    assert info.is_hybrid_accepted.mean() > 0.3


def test_own_solver_is_exact_however_often_it_fails():
    sampler = gj.GHMALA(BANANA.logdensity_fn, 0.3, SKEW, gj.Midpoint(SevenIterations()))
    state, info = laws.evolve(sampler, BANANA, np.float32)
    assert laws.joint_discrepancy(BANANA, state) < 1
    assert 0.05 < info.solver_failed.mean() < 0.95
    assert (info.num_gradients == 1 + 7 + 1 + 7).all()  # MALA, forth, the end, back.
