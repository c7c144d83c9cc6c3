"""What crosses between an accelerator and the host, counted on a CPU that is laid out as one."""

import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.over_draws import over_draws
from gmala_jax._engine import placement
from gmala_jax._engine.fused import FusedEnsemble
from gmala_jax._system import hardware
from gmala_jax.targets import warped
from tests.engine.test_devices import ensemble_of
from tests.long_runs import assert_close, assert_same, at_step, press_ctrl_c, run

pytestmark = pytest.mark.usefixtures("accelerator")
NUM_CHAINS = 2000


@pytest.fixture
def fetches():
    """The bytes of each array that the host reads from a device."""
    sizes = []

    def counting(fetch):
        def counted(tree, *args, **kwargs):
            leaves = jax.tree.leaves(tree) if isinstance(tree, jax.Array | tuple) else []
            sizes.extend(leaf.nbytes for leaf in leaves if isinstance(leaf, jax.Array))
            return fetch(tree, *args, **kwargs)

        return counted

    with (
        mock.patch.object(np, "asarray", counting(np.asarray)),
        mock.patch.object(jax, "device_get", counting(jax.device_get)),
    ):
        yield sizes


def warped_run(num_steps, **options):
    sampler = gj.MALA(warped.logdensity_fn, 0.2)
    positions = warped.draw(0, NUM_CHAINS).astype(np.float32)
    return gj.run(
        sampler, positions, key=0, num_steps=num_steps, observable=warped.observable, **options
    )


def of_chains(sizes):
    return [size for size in sizes if size >= NUM_CHAINS]


@pytest.mark.parametrize("keep_every", [1000, 3])
def test_only_the_kept_draws_are_copied(keep_every, fetches):
    warped_run(2000)
    without = sum(of_chains(fetches))
    fetches.clear()
    result = warped_run(2000, keep_every=keep_every)
    kept = result.draws.nbytes + sum(stat.nbytes for stat in result.draw_stats.values())
    assert sum(of_chains(fetches)) - without == kept


@pytest.mark.parametrize("burn_in", [0, 100])
def test_the_sums_are_fetched_once_however_long_the_run_is(burn_in, fetches):
    with mock.patch.object(FusedEnsemble, "window") as window:
        warped_run(256, burn_in=burn_in)
        short = of_chains(fetches)
        fetches.clear()
        warped_run(2**15, burn_in=100 * burn_in)
    assert not window.called
    assert of_chains(fetches) == short
    assert sum(fetches) < 1.05 * sum(short)  # With all that has no entry for each chain.


def test_float32_sums_keep_their_digits_over_a_long_run():
    sampler = gj.MALA(lambda x: -jnp.sum((x - 1000) ** 2) / 2, 0.5)
    positions = np.full((3, 1), 1000, np.float32)
    result = gj.run(sampler, positions, key=0, num_steps=40_000, keep_every=1)
    draws = result.draws.astype(float)
    np.testing.assert_allclose(result.chain_means, draws.mean(axis=1), rtol=0, atol=1e-5)
    np.testing.assert_allclose(result.standard_deviation, draws.std(), rtol=1e-5)


def test_padded_groups_give_the_estimates_and_warnings_of_the_host():
    def logdensity(x):  # The gradient is NaN to the right of 1.
        return -x @ x / 2 + jnp.where(x[0] < 1, jnp.sqrt(1 - x[0]), 0)

    def observable(x):
        return jnp.array([x[0], 0.1, jnp.log(x[1])])

    def some_run():
        sampler, positions = gj.MALA(logdensity, 0.5), np.zeros((11, 2))
        return gj.run(sampler, positions, key=0, num_steps=300, observable=observable)

    with mock.patch.object(placement, "_even_share", return_value=4):
        found = some_run()
    with mock.patch.object(placement, "is_accelerated", lambda device: False):
        expected = some_run()
    assert_close(found._replace(draws=0), expected._replace(draws=0))
    np.testing.assert_allclose(found.standard_deviation, expected.standard_deviation, rtol=1e-9)
    assert [w.code for w in found.warnings] == ["nonfinite_gradient", "nonfinite_observable"]
    assert found.warnings == expected.warnings


def test_a_run_that_is_interrupted_and_extended_ends_with_the_same_bits(tmp_path):
    with at_step(100, press_ctrl_c):
        assert run(num_steps=200, checkpoint=tmp_path).is_partial
    run(num_steps=200, checkpoint=tmp_path)
    assert_same(run(num_steps=300, checkpoint=tmp_path), run(num_steps=300))


def test_groups_grow_with_the_memory_that_the_device_reports():
    def group_size(gigabytes):
        with mock.patch.object(placement, "device_memory", return_value=gigabytes * 1e9):
            sampler = gj.MALA(lambda x: -jnp.sum((np.ones((10**4, 2)) @ x) ** 2), 0.1)
            return ensemble_of(sampler, np.zeros((10**5, 2))).placement.group_size

    assert group_size(80) == pytest.approx(20 * group_size(4), rel=0.2)


def test_chains_that_the_device_cannot_hold_are_refused_by_its_name():
    card = types.SimpleNamespace(device_kind="T4", memory_stats=lambda: {"bytes_limit": 1e8})
    with (
        mock.patch.object(placement, "local_devices", return_value=(card,)),
        pytest.raises(ValueError, match=r"1,000,000 chains would need .* the T4 has 0.1 GB"),
    ):
        ensemble_of(gj.MALA(jnp.sum, 0.1), np.zeros((10**6, 2)))
    assert hardware.device_memory(jax.devices()[0]) > 1e8


def test_a_value_for_each_draw_and_observation_is_built_in_pieces():
    data, call, pieces = np.zeros(50_000), Compiled.__call__, []

    def measured(program, *arguments):
        outputs = call(program, *arguments)
        pieces.append(sum(output.nbytes for output in outputs))
        return outputs

    with mock.patch.object(Compiled, "__call__", measured):
        values = over_draws(lambda mean: (data - mean) ** 2, np.ones((4, 100)))
    assert values.nbytes == 160e6
    assert max(pieces) <= 2**25
