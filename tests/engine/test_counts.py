"""The gradients that a result reports are those that the density was really asked for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from tests.laws import slow


class Counted:
    """A quartic well that counts on the host the points at which it is evaluated."""

    def __init__(self):
        self.batches = []

    def note(self, x):
        self.batches.append(x.size // x.shape[-1])
        return np.zeros_like(x)

    def __call__(self, x):
        y = jax.lax.stop_gradient(x)
        x = x + jax.pure_callback(self.note, y, y, vmap_method="expand_dims")
        return -jnp.sum(x**4 / 4 + x**2 / 2)


def planes(d):
    return gj.PlaneRotations(d, 3.0)


SAMPLERS = {
    "mala": lambda f, d: gj.MALA(f, 0.3),
    "picard": lambda f, d: gj.GMALA(f, 0.1, planes(d), gj.Midpoint(gj.Picard())),
    "anderson": lambda f, d: gj.GHMALA(
        f, 0.3, planes(d), gj.Midpoint(gj.Anderson()), num_substeps=2
    ),
    "hmc": lambda f, d: gj.HMC(f, 0.3, 3),
    "leapfrog": lambda f, d: gj.GHMALA(f, 0.3, planes(d), gj.Leapfrog()),
}


@pytest.mark.parametrize(
    ("name", "chains", "d"),
    [
        ("mala", 37, 2),
        ("picard", 37, 2),
        ("anderson", 3, 4),
        ("hmc", 5, 4),
        slow("leapfrog", 101, 4),
    ],
)
def test_run_counts_padding_and_the_wait_for_the_slowest_solve(name, chains, d):
    density = Counted()
    sampler = SAMPLERS[name](density, d)
    starts = np.random.default_rng(0).normal(size=(chains, d))
    short = gj.run(sampler, starts, key=0, num_steps=1, burn_in=5)
    assert short.num_gradients + short.num_warmup_gradients == sum(density.batches)
    density.batches.clear()
    result = gj.run(sampler, starts, key=0, num_steps=20, burn_in=5)
    assert result.num_warmup_gradients == short.num_warmup_gradients
    assert result.num_gradients + result.num_warmup_gradients == sum(density.batches)


@pytest.mark.parametrize(
    "options", [{"num_chains": 70}, slow({"precondition": False}), slow({"learn_map": True})]
)
def test_sample_counts_all_of_warm_up(options):
    density = Counted()
    result = gj.sample(density, np.full(4, 30.0), **options)
    assert result.num_gradients + result.num_warmup_gradients == sum(density.batches)


def test_a_hessian_counts_as_two_gradients_for_each_coordinate():
    sampler = gj.GMALA(lambda x: -x @ x / 2, 0.3, planes(5), gj.Linearized())
    result = gj.run(sampler, np.zeros((2, 5)), key=0, num_steps=10)
    assert result.num_gradients == 2 * 10 * (1 + 2 * 2 * 5)
