"""What `run` compiles and holds, and its independence of the number of cores."""

import functools
import gc
import os
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj

CORES_SCRIPT = """
import hashlib, os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(sys.argv[1])])
import gmala_jax as gj

target = gj.targets.warped
sampler = gj.GMALA(target.logdensity_fn, 0.05, [[0, 5], [-5, 0]], gj.Euler())
result = gj.run(sampler, target.draw(0, 2003), key=0, num_steps=300)
parts = result.chain_means, result.standard_error, result.state.position
print(hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest())
"""


@pytest.mark.slow
def test_two_hundred_calls_with_new_numbers_compile_once_and_hold_no_more_arrays(compilations):
    def call(i):
        skew = (1 + i / 100) * np.array([[0, 1], [-1, 0]])
        sampler = gj.GMALA(lambda x: -jnp.sum(x**4), 0.1 + i / 1000, skew, gj.Euler())
        gj.run(sampler, np.zeros((5, 2)), key=i, num_steps=1 + i % 7, burn_in=i % 3)

    def live_arrays():
        gc.collect()
        return len(jax.live_arrays())

    call(0)
    first, held = len(compilations), live_arrays()
    for i in range(1, 200):
        call(i)
    assert len(compilations) == first > 0
    assert live_arrays() <= held


def around_mean(data, x):
    return -jnp.mean((data - x) ** 2) / 2


class AroundMean(eqx.Module):
    data: np.ndarray

    def __call__(self, x):
        return around_mean(self.data, x)


def test_data_is_an_argument_of_the_compiled_program_however_it_is_held(compilations):
    """Were 100 MB a constant of the program, new values would compile again, or be ignored."""
    wrappers = (
        lambda data: lambda x: around_mean(data, x),
        lambda data: functools.partial(around_mean, data),
        lambda data: jax.jit(lambda x: around_mean(data, x)),
        AroundMean,
    )
    counts = []
    for centre, wrap in enumerate(wrappers):
        sampler = gj.MALA(wrap(np.full(12_500_000, float(centre))), 0.5)
        state = gj.run(sampler, [0.0], key=0, num_steps=1).state
        np.testing.assert_allclose(state.logdensity_grad, centre - state.position, atol=1e-6)
        counts.append(len(compilations))
    assert counts[-1] == counts[0] > 0


@pytest.mark.slow
def test_two_hundred_leaves_move_as_one_array_does():
    flat = np.random.default_rng(0).normal(size=(4, 200))
    leaves = {f"p{i:03}": column for i, column in enumerate(flat.T)}
    sampler = gj.MALA(lambda p: -jnp.sum(jnp.hstack(jax.tree.leaves(p)) ** 2) / 2, 0.1)
    found, expected = (gj.run(sampler, x, key=0, num_steps=20).mean for x in (leaves, flat))
    np.testing.assert_allclose(list(found.values()), expected, atol=1e-10)


@pytest.mark.slow
@pytest.mark.skipif(
    not hasattr(os, "sched_getaffinity") or len(os.sched_getaffinity(0)) < 2,
    reason="needs two cores, and a way to take one away",
)
def test_one_core_and_two_give_the_same_bits():
    one, two = (
        subprocess.check_output([sys.executable, "-c", CORES_SCRIPT, cores], text=True).strip()
        for cores in "12"
    )
    assert one == two and len(one) == 64
