"""`sample` finds a hierarchy with no hint, and the form that it is written in stops mattering."""

import functools
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import gmala_jax as gj
from benchmarks import contestants
from benchmarks.hierarchical_targets import Groups
from benchmarks.latent_targets import PRIORS
from gmala_jax._maps.latent.laplace import Laplace
from gmala_jax._warmup import warm_up
from gmala_jax._warmup.tuned import Stage
from tests.long_runs import assert_same
from tests.maps.test_latent import zero_sum
from tests.test_sample import assert_right, codes


def sample(name, **options):
    target = contestants.load(name)
    start = np.random.default_rng(0).uniform(-2, 2, target.size)
    options = {"observable": lambda x: jnp.hstack(target.summarise(x)), "min_ess": 1000} | options
    return gj.sample(target.logdensity_fn, start, **options), target.truth[0]


def test_a_funnel_is_sampled_from_its_neck_to_its_mouth():
    result, truth = sample("funnel_10")
    assert_right(result, truth, ess_per_gradient=0.2)
    assert "latent Gaussian map (hyperparameters: x[0])" in str(result.summary())


@pytest.mark.slow
@pytest.mark.parametrize("key", range(4))
def test_a_wide_funnel_whose_chains_stay_apart_gets_its_map_at_the_first_try(key):
    result, truth = sample("funnel_100", key=key)
    assert "dropping" not in [each["decision"] for each in result.settings["tuning"]["decisions"]]
    assert_right(result, truth, ess_per_gradient=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["funnel_100", "groups_300", "crossed", "crossed_noncentred"])
def test_a_long_run_has_the_exact_means_at_a_few_gradients_a_draw(name):
    # So many groups pin their scale down, and whitening would serve a run of this length.
    result, truth = sample(name, min_ess=10_000, learn_map=name == "groups_300" or None)
    assert result.settings["preconditioner"] == "LatentGaussianMap"
    assert_right(result, truth, ess_per_gradient=0.1)


@pytest.mark.slow
def test_a_density_with_first_derivatives_only_is_mapped_in_float32():
    target = contestants.load("funnel_10")
    opaque = jax.custom_vjp(target.logdensity_fn)
    opaque.defvjp(jax.value_and_grad(target.logdensity_fn), lambda slope, seed: (seed * slope,))
    options = {"observable": lambda x: jnp.hstack(target.summarise(x)), "min_ess": 4000}
    with jax.enable_x64(False):
        result = gj.sample(opaque, np.zeros(10, np.float32), **options)
    assert_right(result, target.truth[0], ess_per_gradient=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("key", range(3))
def test_rounding_in_float32_makes_no_effect_a_hyperparameter(key):
    with jax.enable_x64(False):
        sampler = gj.tune(zero_sum, np.zeros(81, np.float32), key=key, learn_map=True)[0]
    assert sampler.preconditioner.governors == [0]


@pytest.mark.slow
def test_a_map_in_partial_sums_gives_the_exact_means_and_is_checkpointed(tmp_path):
    h, readings = np.linspace(-3, 1, 200), np.sin(np.arange(80))
    precisions = (np.exp(-2 * h)[:, None, None] + 4) * np.eye(80) + 100
    effects = np.linalg.solve(precisions, 4 * readings)
    heights = 2 * effects @ readings - np.linalg.slogdet(precisions)[1] / 2 - 80 * h - h**2 / 2
    call = functools.partial(gj.sample, zero_sum, np.zeros(81), learn_map=True)
    call(num_steps=50, checkpoint=tmp_path)
    result = call(num_steps=500, checkpoint=tmp_path)
    assert_same(result, call(num_steps=500))
    assert_right(result, special.softmax(heights) @ np.c_[h, effects], ess_per_gradient=0.1)
    assert gj.tune(zero_sum, np.zeros(81), learn_map=True)[0].preconditioner.sums is not None


@pytest.mark.slow
@pytest.mark.parametrize("num_groups", [12, 250])
def test_the_map_is_checkpointed_and_can_be_reused(num_groups, tmp_path):
    model = Groups(num_groups)
    call = functools.partial(gj.sample, model.logdensity_fn, np.zeros(model.size))
    with (
        mock.patch.dict(warm_up._STAGES, {Stage.FAN_OUT: mock.Mock(side_effect=MemoryError)}),
        pytest.raises(MemoryError),
    ):
        call(num_steps=50, checkpoint=tmp_path)
    call(num_steps=50, checkpoint=tmp_path)
    assert_same(call(num_steps=200, checkpoint=tmp_path), call(num_steps=200))
    map = gj.tune(model.logdensity_fn, np.zeros(model.size))[0].preconditioner
    assert type(map).__name__ == "LatentGaussianMap"
    assert_right(call(precondition=map, min_ess=2000), model.exact_means(), ess_per_gradient=0.1)


@pytest.mark.slow
def test_learn_map_false_keeps_linear_coordinates():
    assert sample("crossed", learn_map=False)[0].settings["preconditioner"] == "DenseMap"


@pytest.mark.slow
@pytest.mark.parametrize("name", PRIORS)
@pytest.mark.parametrize("key", range(2))
def test_a_prior_alone_has_its_variance_and_both_tails_whatever_its_link(name, key):
    result, truth = sample(name, key=key, min_ess=3000)
    assert_right(result, truth, ess_per_gradient=0.05)


def test_a_long_random_walk_is_reached_before_its_chains_could_settle():
    result, truth = sample("level_1000")
    assert_right(result, truth, ess_per_gradient=0.1)
    assert result.num_warmup_gradients < 20_000


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [0.2, 1.0])
@pytest.mark.parametrize("key", range(4))
def test_chains_in_another_mode_of_a_hyperparameter_stay_there_and_the_run_warns(coupling, key):
    def logdensity_fn(x):
        prior, log_scale = (
            jnp.logaddexp(-50 * (x[0] - 1) ** 2, -50 * (x[0] + 1) ** 2),
            coupling * x[0],
        )
        return prior - jnp.sum((x[1:] / jnp.exp(log_scale)) ** 2 / 2 + log_scale)

    result = gj.sample(logdensity_fn, np.zeros(10), key=key, num_steps=600)
    assert 0 < np.mean(result.draws[..., 0] > 0) < 1
    # A lone chain in the narrower mode moves less than the others, and is reported for that.
    is_lone = np.sum(result.draws[:, -1, 0] < 0) == 1
    assert "separate_modes" in codes(result) or (is_lone and "stuck_chains" in codes(result))
    assert any("tempering=True" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.fires("map_tails")
def test_a_neck_that_the_map_cannot_enter_draws_a_warning():
    """The neck narrows abruptly at 2.3 standard deviations, and no mode is found there."""
    expand = Laplace.expand

    def only_shallow(self, h, near):
        node = yield from expand(self, h, near)
        return node if h[0] > -1.5 else node._replace(height=-np.inf)

    def logdensity_fn(x):
        log_scale = x[0] - 8 * jax.nn.softplus(-4 * (x[0] + 2.3))
        return -(x[0] ** 2) / 2 - jnp.sum((x[1:] / jnp.exp(log_scale)) ** 2 / 2 + log_scale)

    with mock.patch.object(Laplace, "expand", only_shallow):
        result = gj.sample(logdensity_fn, np.zeros(20), observable=lambda x: x[0], min_ess=1000)
    assert "map_tails" in codes(result)
