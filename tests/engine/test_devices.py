"""The answer does not depend on the devices, nor on the layout that suits them."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._arguments.seeds import Seed
from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.density import Density
from gmala_jax._density.layout import Layout
from gmala_jax._engine import fused
from gmala_jax._engine.simulation import Simulation
from gmala_jax._engine.workload import Problem
from tests.kernel_cases import CASES
from tests.long_runs import assert_close, finish, make_sampler, run, start_script
from tests.tempering.test_scan import NUM_LADDERS, build


def implicit_run(**changes):
    """With a loop whose length differs from chain to chain, and a prime number of chains."""
    sampler = make_sampler(proposal=gj.Midpoint(gj.Picard()))
    positions = np.linspace(-1, 1, 74).reshape(37, 2)
    return run(**{"sampler": sampler, "positions": positions, "num_steps": 60} | changes)


WORKER = """
import sys
import jax
jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
from tests.engine.test_devices import implicit_run

from unittest import mock
from gmala_jax._engine.fused import FusedEnsemble

compilations, take_steps = [], FusedEnsemble._take_steps
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: "backend_compile" in event and compilations.append(event)
)

def timed_steps(*arguments):
    before = len(compilations)
    draws = take_steps(*arguments)
    assert len(compilations) == before, "A compilation would count as the steps' time."
    return draws

with mock.patch.object(FusedEnsemble, "_take_steps", timed_steps):
    implicit_run(num_steps=25, checkpoint=sys.argv[2])
implicit_run(checkpoint=sys.argv[2]).save(sys.argv[2] + "/result.npz")
"""


@pytest.mark.parametrize(
    "num_devices", [3, *(pytest.param(n, marks=pytest.mark.slow) for n in (2, 8))]
)
def test_several_devices_agree_with_one_which_can_resume_them(num_devices, tmp_path):
    finish(start_script(WORKER, num_devices, tmp_path))
    result = gj.Result.load(tmp_path / "result.npz")
    assert result.settings["num_devices"] == num_devices
    assert_close(result, implicit_run())
    assert_close(implicit_run(num_steps=80, checkpoint=tmp_path), implicit_run(num_steps=80))


@pytest.mark.slow
def test_the_hundred_devices_that_pymc_asks_for_are_not_used(tmp_path):
    finish(start_script(WORKER, 100, tmp_path))
    result = gj.Result.load(tmp_path / "result.npz")
    assert result.settings["num_devices"] == 1
    assert_close(result, implicit_run())


def test_the_accelerator_layout_gives_the_same_answer(request):
    expected = implicit_run()
    request.getfixturevalue("accelerator")
    assert_close(implicit_run(), expected)


def ensemble_of(sampler, positions):
    layout = Layout.of(positions, batch_axes=1)
    problem = Problem.of(Density.of(sampler.logdensity_fn, layout))
    return Simulation(problem, sampler, len(positions), Seed.of(0), 0, None).ensemble


def test_an_accelerator_takes_a_million_chains_at_once(accelerator):
    chosen = ensemble_of(make_sampler(), np.zeros((10**6, 2), np.float32)).placement
    assert (chosen.num_groups, chosen.num_threads) == (1, 1)


def regression(x):
    return -jnp.sum((np.ones((10**6, 2)) @ x) ** 2)


def long_recurrence(x):
    """Every array is small, but the gradient needs all 100,000 of them."""
    final, _ = jax.lax.scan(lambda h, _: (jnp.tanh(h + x[0]), None), jnp.zeros(8), length=10**5)
    return -jnp.sum(final**2) - x @ x


@pytest.mark.parametrize("logdensity_fn", [regression, long_recurrence])
def test_a_density_that_needs_much_memory_is_evaluated_in_batches_that_fit(logdensity_fn):
    positions = np.zeros((1000, 2))  # All at once, they would need over 6 GB.
    chains = ensemble_of(gj.MALA(logdensity_fn, 0.1), positions)
    group = positions[: chains.placement.group_size].T
    program = chains._start.jitted().lower(chains._start.arrays, group).compile()
    assert program.memory_analysis().temp_size_in_bytes < 600e6


class Lowered(Exception):
    """Carries the program out of a run, which then need not compile it."""


def lowered_for(platform, start_run):
    """The text of the chunk that a run would call."""

    def trace_only(program, *arguments):
        if program._fn is fused._advance:
            export = jax.export.export(program.jitted(), platforms=[platform])
            raise Lowered(export(program.arrays, *arguments).mlir_module())
        shapes = jax.eval_shape(program.jitted(), program.arrays, *arguments)
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)

    with (
        mock.patch.object(Compiled, "__call__", trace_only),
        mock.patch("gmala_jax._kernels.base.Kernel.probe"),
        pytest.raises(Lowered) as lowered,
    ):
        start_run()
    return str(lowered.value)


def short_run(sampler, positions):
    return lambda: gj.run(sampler, positions, key=0, num_steps=10, keep_every=2)


def short_nuts_run():
    blackjax = pytest.importorskip("blackjax")
    sampler = gj.External(jnp.sum, lambda fn: blackjax.nuts(fn, 0.1, np.ones(2)))
    short_run(sampler, np.ones((64, 2)))()


def short_ladder_run():
    simulation = build(gj.HMC(jnp.sum, 1.0, 2))
    simulation.start(np.ones((NUM_LADDERS, 2, 6)), is_checked=False)
    simulation.advance(1)


@pytest.mark.parametrize("name", [*CASES, "tempering", "external"])
def test_every_chunk_lowers_for_cuda_with_no_call_to_the_host(name, accelerator):
    start_run = short_nuts_run if name == "external" else short_ladder_run
    if case := CASES.get(name):
        start_run = short_run(case.build()[0], np.ones((64, case.dimension), case.dtype))
    text = lowered_for("cuda", start_run)
    assert "stablehlo.while" in text
    for word in "callback", "infeed", "outfeed", "stablehlo.send", "stablehlo.recv", "@lapack":
        assert word not in text


def test_a_chunk_in_float64_lowers_for_a_tpu_with_no_cast_of_64_bits(accelerator):
    text = lowered_for("tpu", short_run(gj.MALA(jnp.sum, 0.1), np.ones((64, 5))))
    casts = [line for line in text.splitlines() if "stablehlo.bitcast_convert" in line]
    assert casts
    assert not [line for line in casts if re.search("[if]64>", line)]


def test_that_check_would_see_a_callback(accelerator):
    def on_host(x):
        y = jax.lax.stop_gradient(x[0])
        return jax.pure_callback(np.cos, y, y, vmap_method="expand_dims") - x @ x

    with pytest.raises((NotImplementedError, ValueError), match=r"callback|lowering platform"):
        lowered_for("cuda", short_run(gj.MALA(on_host, 0.1), np.ones((64, 2))))


def test_an_accelerator_gets_no_option_for_a_cpu(accelerator):
    chains = ensemble_of(gj.HMC(jnp.sum, 0.1, 2), np.zeros((4, 2)))
    assert chains._start._options == chains._advance._options == {}
