"""`sample` and `tune` find the right answer with no setting, or say that they have not."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import ndtr

import gmala_jax as gj
from benchmarks import contestants, curved_targets, posteriors
from gmala_jax.targets import anisotropic, warped

# A right mean is further off than this many standard errors once in 150,000.
LIMIT = 4.5
ZEROS = np.zeros(4)


def gaussian(mean, scale, mixing=None):
    """All of these share one compilation, since their numbers are data."""
    root = (np.eye(4) if mixing is None else mixing) / scale
    return lambda x: -jnp.sum((root @ (x - mean)) ** 2) / 2


def assert_right(result, mean, ess_per_gradient=0.3):
    """Wide error bars would cover any mean, so the sampler must also be efficient."""
    assert result.warnings == ()
    assert np.all(np.abs(result.mean - mean) < LIMIT * result.standard_error)
    assert np.min(result.ess) > ess_per_gradient * result.num_gradients


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize("distance", [0, 5, 1000])
def test_a_correlated_gaussian_with_scales_from_1e_minus_4_to_1e4_is_found_from_zeros(distance):
    scale = np.geomspace(1e-4, 1e4, 4)
    mixing = np.eye(4) + 3 * np.tri(4, k=-1)
    result = gj.sample(gaussian(1 + distance * scale, scale, mixing), ZEROS)
    assert_right(result, 1 + distance * scale)
    spread = scale * np.sqrt(np.diag(np.linalg.inv(mixing.T @ mixing)))
    error = np.sqrt(0.5 / gj.ess((result.draws - result.mean) ** 2))
    assert np.all(np.abs(result.standard_deviation / spread - 1) < LIMIT * error)
    assert 0 < result.num_warmup_gradients < 20_000
    assert "whitened" in str(result.summary())


def test_the_same_key_gives_the_same_choice_and_the_same_answer():
    density = gaussian(ZEROS, np.arange(1.0, 5))
    first, again, other = (gj.sample(density, ZEROS, key=key) for key in (3, 3, 4))
    assert first.settings == again.settings
    np.testing.assert_array_equal(first.draws, again.draws)
    assert not np.array_equal(first.mean, other.mean)


@pytest.mark.slow
def test_a_run_goes_on_until_the_wanted_precision():
    density = gaussian(ZEROS, np.ones(4))
    by_ess = gj.sample(density, ZEROS, min_ess=200_000)
    by_error = gj.sample(density, ZEROS, max_standard_error=0.002)
    assert 200_000 <= by_ess.ess.min() < 300_000
    assert 0.0016 < by_error.standard_error.max() <= 0.002
    assert_right(by_ess, 0)
    assert_right(by_error, 0)
    capped = gj.sample(density, ZEROS, min_ess=1e7, num_steps=100)
    assert capped.num_steps == 100
    assert codes(capped) == ["out_of_steps"]


@pytest.mark.fires("constant_observable")
def test_an_event_that_was_never_seen_does_not_meet_a_goal():
    options = {"observable": lambda x: x[0] > 7, "max_standard_error": 1e-13}
    result = gj.sample(gaussian(ZEROS, np.ones(4)), ZEROS, **options)
    assert codes(result) == ["constant_observable"]


def test_tune_returns_a_sampler_and_positions_that_run_needs_no_burn_in_for():
    mean = np.full(4, 30.0)
    density = gaussian(mean, np.geomspace(0.01, 10, 4))
    sampler, positions = gj.tune(density, ZEROS)
    assert_right(gj.run(sampler, positions, key=1, num_steps=100, keep_every=1), mean)
    reused, _ = gj.tune(density, mean, precondition=sampler.preconditioner)
    assert reused.preconditioner is sampler.preconditioner


@pytest.mark.parametrize(
    ("method", "kind"), [("mala", gj.MALA), ("ghmala", gj.GHMALA), ("hmc", gj.HMC)]
)
def test_a_named_method_is_the_one_that_is_tuned(method, kind):
    result = gj.sample(gaussian(ZEROS + 2, np.geomspace(0.1, 10, 4)), ZEROS, method=method)
    assert result.settings["sampler"] == kind.__name__
    assert_right(result, 2, ess_per_gradient=0.15)


def test_a_start_outside_the_support_is_retried_and_a_scalar_comes_back_a_scalar():
    result = gj.sample(lambda x: jnp.log(x) - x, 0)
    assert np.shape(result.mean) == ()
    assert_right(result, 2, ess_per_gradient=0.05)


@pytest.mark.slow
def test_hard_edges_with_no_curvature_do_not_blow_up_the_scale():
    def density(x):  # Exponential in two coordinates, uniform in one and normal in one.
        is_inside = (x[:3] > 0).all() & (x[2] < 1e-2)
        return jnp.where(is_inside, -x[0] - x[1] / 100 - x[3] ** 2 / 2, -jnp.inf)

    result = gj.sample(density, np.full(4, 5e-3), learn_map=False, method="mala")
    assert_right(result, np.array([1, 100, 5e-3, 0]), ess_per_gradient=0.005)


def test_a_density_that_is_nowhere_finite_is_refused():
    with pytest.raises(ValueError, match="not finite"):
        gj.sample(gaussian(ZEROS + np.nan, np.ones(4)), ZEROS)


def test_a_pytree_in_float32_keeps_its_structure_and_dtype_with_few_chains():
    def density(p):
        return -jnp.sum((p["a"] - 3) ** 2) / 2 - jnp.sum((p["b"] / 1e-3) ** 2) / 2

    start = {"a": np.zeros(3, "f4"), "b": np.zeros((1, 2), "f4")}
    result = gj.sample(density, start, num_chains=64)
    assert result.draws["b"].shape[::2] == (64, 1)
    assert result.draws["b"].dtype == np.float32
    assert np.all(np.abs(result.mean["a"] - 3) < LIMIT * result.standard_error["a"])
    assert result.standard_deviation["b"] == pytest.approx(np.full((1, 2), 1e-3), rel=0.05)
    assert result.ess["a"].min() > 0.3 * result.num_gradients
    assert gj.tune(density, start, num_chains=3)[1]["a"].shape == (3, 3)


def mixture(centres, scales, log_weights):
    def density(x):
        squares = jnp.sum(((x - centres[:, None]) / scales[:, None]) ** 2, axis=1)
        return jax.nn.logsumexp(log_weights - 4 * jnp.log(scales) - squares / 2)

    return density


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centre", "scale", "code"), [(-8.0, 1.0, "separate_modes"), (0.0, 1e-4, "stuck_chains")]
)
def test_a_second_mode_is_not_hidden_even_if_it_is_far_lower(centre, scale, code):
    """A step that suits the wide mode cannot move the chains in the narrow one."""
    density = mixture(np.array([centre, 8]), np.array([scale, 1]), np.zeros(2))
    result = gj.sample(density, ZEROS, learn_map=False, method="gmala", num_steps=6400)
    assert 0 < np.mean(result.draws[..., 0] > 3) < 1
    assert code in codes(result)


def test_chains_in_a_mode_with_no_mass_are_brought_in():
    density = mixture(np.array([-12.0, 12]), np.ones(2), np.array([-60.0, 0]))
    assert_right(gj.sample(density, ZEROS), 12)


@pytest.mark.slow
@pytest.mark.parametrize("curvature", [0.0, 0.5])
def test_a_flat_or_upside_down_density_is_flagged(curvature):
    weights = np.full(4, curvature)
    assert codes(gj.sample(lambda x: jnp.sum(weights * x**2), ZEROS)) == ["runaway"]


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"method": "nuts"}, "method"),
        ({"num_chains": 0}, "num_chains"),
        ({"min_ess": -1}, "min_ess"),
        ({"learn_map": "yes"}, "learn_map"),
        ({"learn_map": True, "precondition": False}, "precondition"),
        ({"precondition": np.ones(3)}, "size 3"),
        ({"initial_position": None}, "initial_position"),
    ],
)
def test_bad_arguments_are_refused_by_name(options, word):
    with pytest.raises((ValueError, TypeError), match=word):
        gj.sample(gaussian(ZEROS, np.ones(4)), **{"initial_position": ZEROS, **options})


def test_the_warped_gaussian_gets_a_learned_map_and_nearly_independent_draws():
    result = gj.sample(warped.logdensity_fn, np.zeros(2), observable=warped.observable)
    assert result.settings["preconditioner"] == "LearnedMap"
    assert_right(result, warped.exact_mean, ess_per_gradient=0.25)


@pytest.mark.slow
def test_chains_reach_the_far_ends_of_a_long_thin_ridge_as_often_as_they_should():
    target = curved_targets.load("rosenbrock")  # Its first coordinate is N(1, 10).
    options = {"num_steps": 2000, "num_chains": 256, "key": 1}
    draws = gj.sample(target.logdensity_fn, target.initial_position, **options).draws
    shares = np.mean(np.abs(draws[..., 0] - 1) > 3.7 * np.sqrt(10), axis=1)
    assert abs(shares.mean() - 2 * ndtr(-3.7)) < LIMIT * shares.std() / np.sqrt(len(shares))


@pytest.mark.slow
def test_neals_funnel_is_sampled_into_its_neck():
    target = curved_targets.load("funnel")
    moments = {"observable": lambda x: jnp.stack([x[0], x[0] ** 2, x[0] < -9]), "num_steps": 32_000}
    result = gj.sample(target.logdensity_fn, target.initial_position, **moments)
    assert_right(result, np.array([0, 9, ndtr(-3)]))


@pytest.mark.slow
def test_a_neck_that_the_map_cannot_reach_is_flagged_before_it_biases_a_long_run():
    target = curved_targets.load("centred_eight_schools")
    options = {"observable": lambda x: (x[0] - target.mean[0]) ** 2, "num_steps": 100_000}
    result = gj.sample(target.logdensity_fn, target.initial_position, **options)
    is_right = abs(result.mean - target.variance[0]) < LIMIT * result.standard_error
    assert is_right or "map_tails" in codes(result)


@pytest.mark.slow
def test_without_preconditioning_tuning_finds_a_strong_circulation():
    options = {"observable": anisotropic.observable, "method": "ghmala", "precondition": False}
    result = gj.sample(anisotropic.logdensity_fn, np.zeros(2), **options)
    assert result.settings["preconditioner"] is None
    assert result.settings["alpha"] > 5
    assert_right(result, anisotropic.exact_mean, ess_per_gradient=0.01)


@pytest.mark.slow
def test_one_long_direction_in_300_dimensions_gets_a_low_rank_map():
    u = np.ones(300) / np.sqrt(300)
    result = gj.sample(lambda x: (0.9975 * (x @ u) ** 2 - x @ x) / 2, np.ones(300))
    assert result.settings["preconditioner"] == "LowRankMap"
    assert_right(result, 0, ess_per_gradient=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*posteriors.NAMES, "banana_8"])
def test_reference_means_are_matched_from_zeros(name):
    if name in posteriors.NAMES and not Path(os.environ.get("POSTERIORDB", "missing")).is_dir():
        pytest.skip("Set POSTERIORDB to a clone of stan-dev/posteriordb.")
    target = contestants.load(name)
    outcome = contestants.measure(target, contestants.ours, seed=0)
    assert outcome.distances(*target.truth).max() < LIMIT
    assert outcome.ess_per_gradient > 0.03
    assert "warns" not in outcome.remark


@pytest.mark.parametrize("front_door", [gj.sample, gj.tune])
def test_a_call_under_a_jax_transformation_is_refused(front_door):
    def normal(x):
        return -x @ x

    calls = (
        lambda v: front_door(normal, v),
        lambda v: front_door(lambda x: normal(x - v), np.zeros(2)),
        lambda v: front_door(normal, np.zeros(2), key=jax.random.key(v[0].astype(int))),
        lambda v: front_door(normal, np.zeros(2), observable=lambda x: x * v),
    )
    for call in *map(jax.vmap, calls), jax.jit(lambda _: front_door(normal, np.zeros(2))):
        with pytest.raises(TypeError, match="cannot be traced by JAX"):
            call(jnp.ones((3, 2)))
