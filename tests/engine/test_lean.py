"""A few chains take the same steps on the host, in a compiled block and in the fused loop."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._arguments.seeds import Seed
from gmala_jax._density.density import Density
from gmala_jax._density.layout import Layout
from gmala_jax._engine.draws import Draws
from gmala_jax._engine.report import report
from gmala_jax._engine.simulation import Simulation
from gmala_jax._engine.workload import Problem
from tests.kernel_cases import Squash
from tests.long_runs import assert_close, assert_same

COVARIANCE = np.array([[1.0, 0.3, 0], [0.3, 0.8, 0], [0, 0, 0.5]])
SAMPLERS = {
    "hmc": lambda f: gj.HMC(f, 0.4, 3, preconditioner=COVARIANCE, jitter=0.2),
    "gmala": lambda f: gj.GMALA(f, 0.3, gj.PlaneRotations(3), gj.Euler(), preconditioner=Squash()),
}


def awkward(x):
    """It has a hard edge, and a place where only its gradient fails."""
    kink = jnp.where(x[1] > -1, jnp.sqrt(x[1] + 1), 0)
    return jnp.where(x[0] > -1, kink / 10 - x @ x / 2, -jnp.inf)


def simulate(sampler, compiled_from, num_chains=8, dtype=float, pause=None):
    positions = np.linspace(0, 1, 3 * num_chains, dtype=dtype).reshape(-1, 3)
    layout = Layout.of(positions, batch_axes=1)
    problem = Problem.of(Density.of(sampler.logdensity_fn, layout), jnp.square)
    draws = Draws.empty(layout, sampler, num_chains, 3, None)
    draws.reserve(50)
    simulation = Simulation(problem, sampler, num_chains, Seed.of(1), 0, draws, None, compiled_from)
    simulation.start(positions)
    while simulation.num_steps < 50:
        simulation.advance(min(50, simulation.num_steps + (pause or 50)))
    return report(simulation)


@pytest.mark.parametrize(
    ("name", "compiled_from", "num_chains"),
    [("hmc", math.inf, 8), ("hmc", 20, 8), ("gmala", math.inf, 5)],
)
def test_few_chains_take_the_steps_of_the_fused_loop(name, compiled_from, num_chains):
    sampler = SAMPLERS[name](awkward)
    lean, fused = (simulate(sampler, first, num_chains) for first in (compiled_from, None))
    assert_close(lean, fused)
    for field in "draw_stats", "nonfinite_rate", "num_divergences", "num_gradients":
        jax.tree.map(np.testing.assert_allclose, getattr(lean, field), getattr(fused, field))
    assert lean.warnings == fused.warnings
    assert lean.nonfinite_rate > 0 and lean.warnings[0].code == "nonfinite_gradient"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_where_a_block_of_steps_ends_changes_no_bit(dtype):
    sampler = SAMPLERS["hmc"](awkward)
    whole = simulate(sampler, 20, dtype=dtype)
    assert whole.draws.dtype == dtype
    assert_same(simulate(sampler, 20, dtype=dtype, pause=1), whole)
