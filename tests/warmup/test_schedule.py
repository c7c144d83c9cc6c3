"""Warm-up is cheap, compiles once, arrives from far away, and can be resumed at any round."""

import contextlib
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from benchmarks import far_hierarchy
from gmala_jax import _sample
from gmala_jax._warmup import warm_up
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.fan_out import _have_decorrelated
from gmala_jax._warmup.linear_rounds import whiten
from gmala_jax._warmup.starts import far_apart
from gmala_jax._warmup.tuned import Stage, Status
from tests.engine.checkpoints.test_interrupts import handlers  # noqa: F401
from tests.long_runs import assert_same, at_step, press_ctrl_c
from tests.test_sample import LIMIT, ZEROS, assert_right, codes, gaussian, mixture

CORRELATED = gaussian(np.arange(4.0), np.geomspace(0.01, 10, 4), np.eye(4) + np.tri(4, k=-1))


def skewed(x):
    return jnp.sum(2 * x - jnp.exp(x))


@pytest.mark.parametrize("key", range(3))
def test_a_gaussian_takes_a_few_thousand_gradients_in_all(key):
    result = gj.sample(CORRELATED, ZEROS, key=key, min_ess=1000)
    assert_right(result, np.arange(4), ess_per_gradient=0.4)
    assert (result.settings["sampler"], result.num_chains) == ("HMC", 8)
    assert result.num_warmup_gradients + result.num_gradients < 7000


def test_a_quick_call_compiles_only_the_gradient():
    compiled = []

    def note(event, seconds, fun_name="", **_):
        compiled.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        gj.sample(lambda x: -jnp.sum(jnp.cosh(x - 7)), np.zeros(5), min_ess=1000)
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert sorted(compiled) == ["jit(_gradients)"]


@pytest.mark.slow
@pytest.mark.parametrize("name", far_hierarchy.UNITS)
@pytest.mark.parametrize("key", range(3))
def test_a_hierarchy_with_data_far_from_the_start_is_reached(name, key):
    unit, start = far_hierarchy.UNITS[name], np.random.default_rng(key).uniform(-2, 2, 43)
    result = gj.sample(far_hierarchy.logdensity_fn(unit), start, key=key, min_ess=1000)
    assert_right(result, far_hierarchy.exact_means(unit), ess_per_gradient=0.05)
    assert result.num_warmup_gradients < 90_000  # NUTS takes twice that in all.


@pytest.mark.parametrize(
    ("shift", "status", "tried"), [(0, Status.STEADY, ("a map",)), (12, Status.UNSETTLED, ())]
)
def test_chains_that_arrive_early_in_a_round_give_a_failed_map_another_turn(shift, status, tried):
    outcomes = []

    def whiten_from_afar(chains, tuned):
        positions = tuned.positions + shift
        start = tuned._replace(positions=positions, status=Status.STEADY, tried=("a map",))
        outcomes.append(whiten(TuningChains(chains.request, start, chains.show), start))
        return outcomes[-1]

    with mock.patch.dict(warm_up._STAGES, {Stage.WHITENING: whiten_from_afar}):
        gj.tune(lambda x: -x @ x / 2, ZEROS)
    assert (outcomes[0].status, outcomes[0].tried) == (status, tried)


@pytest.mark.slow
@pytest.mark.fires("stalled")
def test_a_run_that_makes_no_progress_ends_with_a_warning():
    density = mixture(np.array([-8.0, 8]), np.ones(2), np.zeros(2))
    result = gj.sample(density, ZEROS, min_ess=1000, learn_map=False)
    assert {"separate_modes", "stalled"} <= set(codes(result))


@pytest.mark.parametrize("precondition", [True, False])
def test_a_wide_flat_box_is_tuned_in_a_few_rounds(precondition):
    def box(x):
        return jnp.where((jnp.abs(x) < 1000).all(), 0.0, -jnp.inf)

    result = gj.sample(box, np.zeros(2), min_ess=1000, precondition=precondition)
    assert_right(result, 0, ess_per_gradient=0.02)
    assert result.num_warmup_gradients < 20_000


@pytest.mark.parametrize("num_chains", [1, 3])
def test_fewer_chains_than_warm_up_has_get_the_right_answer(num_chains):
    result = gj.sample(CORRELATED, ZEROS, num_chains=num_chains, min_ess=1000)
    assert result.draws.shape[0] == num_chains
    assert_right(result, np.arange(4))


@pytest.mark.slow
def test_many_chains_have_parted_before_they_are_sampled():
    """Copies that had not would agree with each other, and the mean would be that of 16 points."""
    result = gj.sample(skewed, ZEROS, num_chains=2048, num_steps=1, learn_map=False)
    assert np.all(np.abs(result.mean - (1 - np.euler_gamma)) < LIMIT * 0.8 / np.sqrt(2048))
    families = result.draws[:, 0].reshape(16, 128, 4).mean(axis=1)
    assert 128 * families.var(axis=0, ddof=1).mean() < 2 * result.draws.var()
    assert result.num_warmup_gradients > 3 * 2048


def test_the_test_of_parting_sees_what_copies_still_share():
    rng, origins = np.random.default_rng(0), np.arange(1024) // 64
    noise, shared = rng.normal(size=(9, 1024)), rng.normal(size=(9, 16))[:, origins]
    assert _have_decorrelated(noise, origins)
    assert not _have_decorrelated(noise + 0.3 * shared, origins)


def test_thinning_the_starts_keeps_a_chain_in_a_mode_that_only_one_found():
    z = np.random.default_rng(0).normal(size=(16, 3))
    z[11] += 20
    assert 11 in far_apart(z, 2)
    assert sorted(far_apart(z[:3], 6)) == [0, 0, 1, 1, 2, 2]


def test_warm_up_resumes_from_any_round_to_the_same_bits(tmp_path, handlers):  # noqa: F811
    def sample(density=skewed, **options):
        return gj.sample(density, ZEROS + 5, num_steps=50, num_chains=12, **options)

    for step in 5, 25, 45:
        with at_step(step, press_ctrl_c), pytest.raises(KeyboardInterrupt):
            sample(checkpoint=tmp_path)
    with pytest.raises(ValueError, match="another target"):
        sample(lambda x: 2 * skewed(x), checkpoint=tmp_path)
    with mock.patch("gmala_jax._warmup.starts.scatter", side_effect=AssertionError("Afresh.")):
        resumed = sample(checkpoint=tmp_path)
    assert_same(resumed, sample())


def test_progress_names_the_stage_and_the_gradients_spent():
    shown = []
    bar = contextlib.nullcontext(lambda phase, *_: shown.append(phase))
    with mock.patch.object(_sample, "progress_bar", return_value=bar):
        result = gj.sample(CORRELATED, ZEROS, min_ess=1000)
    assert shown[0].startswith("Warm-up: reaching the bulk, ")
    assert any(text.startswith("Warm-up: fitting coordinates, ") for text in shown)
    assert shown[-1] == f"Sampling, {result.num_gradients:,} gradients"


@pytest.mark.slow
def test_adaptation_does_not_shorten_the_step_for_ever_where_the_density_jumps():
    """No step size mends a jump, so that would only make trajectories dearer."""

    def staircase(x):
        return -jnp.sum(x**2 / 2 + 2 * (jnp.floor(20 * x) % 2))

    result = gj.sample(staircase, np.zeros(2), learn_map=False, min_ess=1000)
    assert "seems to jump" in str(result.settings["tuning"]["decisions"])
    assert_right(result, 0, ess_per_gradient=0.001)
