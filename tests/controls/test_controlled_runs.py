"""`control_variates=True`, from the call to the result."""

import functools
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gmala_jax as gj
from gmala_jax._controls import controls
from tests.kernel_cases import Squash
from tests.long_runs import assert_same, at_step, press_ctrl_c

SHAPES = np.array([2.0, 5.0])
MEAN, VARIANCE = special.digamma(SHAPES), special.polygamma(1, SHAPES)


def log_gammas(x):
    return jnp.sum(SHAPES.astype(x.dtype) * x - jnp.exp(x))


def exact_draws(count):
    return np.log(np.random.default_rng(0).gamma(SHAPES, size=(count, 2)))


def sample(logdensity_fn=log_gammas, **options):
    return gj.sample(logdensity_fn, -np.ones(2), **{"control_variates": True} | options)


def run(sampler=None, num_chains=64, **options):
    options = {"key": 0, "num_steps": 500, "control_variates": True} | options
    return gj.run(sampler or gj.MALA(log_gammas, 0.2), exact_draws(num_chains), **options)


def gains(result):
    return np.array(result.settings["control_variates"]["gains"])


def assert_right(result, exact=MEAN):
    np.testing.assert_array_less(np.abs(result.mean - exact), 4.5 * result.standard_error)


def test_a_precision_is_reached_by_the_controlled_error_and_the_rest_stays_plain():
    result = sample(max_standard_error=1e-4)
    assert_right(result)
    assert not result.warnings and result.standard_error.max() <= 1e-4
    assert result.num_gradients + result.num_warmup_gradients < 200_000  # Plain, it takes 10⁸.
    np.testing.assert_allclose(result.standard_deviation, result.draws.std((0, 1)))
    np.testing.assert_allclose(result.chain_means.mean(0), result.mean)
    np.testing.assert_allclose(result.ess, (result.standard_deviation / result.standard_error) ** 2)
    np.testing.assert_allclose(
        result.asymptotic_variance, result.standard_error**2 * result.num_chains * result.num_steps
    )
    text = str(result.summary())
    assert "gain" in text.splitlines()[3] and f"{gains(result)[0]:,.0f}" in text


def test_the_fit_takes_steps_of_its_own_which_count_as_warm_up():
    result = run(burn_in=10, keep_every=1)
    num_fitted = result.settings["control_variates"]["num_draws"]
    plain = run(burn_in=10 + num_fitted // 64, keep_every=1, control_variates=False)
    for field in "draws", "standard_deviation", "rhat", "num_gradients":
        np.testing.assert_allclose(getattr(result, field), getattr(plain, field))
    assert 0 < result.num_warmup_gradients - plain.num_warmup_gradients - num_fitted < 1000
    np.testing.assert_allclose(
        plain.asymptotic_variance / result.asymptotic_variance, gains(result)
    )
    assert result.settings["burn_in"] == 10 and gains(result).min() > 100


@pytest.mark.parametrize(
    "sampler",
    [
        gj.GMALA(log_gammas, 0.1, gj.PlaneRotations(2, 2), gj.Euler()),
        gj.HMC(log_gammas, 0.1, 9, preconditioner=Squash()),
    ],
    ids=["circulating", "own map"],
)
def test_the_chains_errors_against_the_truth_are_those_that_the_error_bar_claims(sampler):
    result = run(sampler, 1000, observable=jnp.square)
    exact = MEAN**2 + VARIANCE
    assert_right(result, exact)
    assert gains(result).min() > 20 and not result.num_divergences  # Those would widen the bar.
    true = result.num_steps * (result.chain_means - exact) ** 2
    error = np.abs(true.mean(0) - result.asymptotic_variance)
    np.testing.assert_array_less(error, 4.5 * stats.sem(true))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_on_a_gaussian_the_error_is_tiny_and_still_true(dtype):
    centre = np.array([3.0, -200.0], dtype)
    result = gj.sample(lambda x: -(x - centre) @ (x - centre) / 2, centre, control_variates=True)
    assert_right(result, centre)
    assert np.all((result.standard_error > 0) & (result.standard_error < 1e-4))
    assert not result.warnings


def test_values_that_are_not_helped_keep_their_plain_estimates():
    def observable(x):
        return {"fast": jnp.sin(1e3 * x[0]), "fixed": 2.0, "lost": jnp.log(x[0]), "mean": x[1]}

    result = sample(observable=observable, num_steps=300)
    assert gains(result)[:3].tolist() == [1, 1, 1] and gains(result)[3] > 100
    assert result.mean["fast"] == pytest.approx(np.sin(1e3 * result.draws[..., 0]).mean())
    assert (result.mean["fixed"], result.standard_error["fixed"]) == (2, 0)
    assert [warning.code for warning in result.warnings] == ["nonfinite_observable"]
    assert str(result.summary()).count(" plain ") == 3


def test_an_angle_gets_a_controlled_circular_mean():
    model = gj.constrained(lambda a: 20 * jnp.sum(jnp.cos(a - 3.1)), np.zeros(1), gj.Periodic())
    result = gj.sample(model, control_variates=True, min_ess=1e5)
    assert_right(result, 3.1)
    assert gains(result)[0] > 10


def truncated(x, place=2):
    return jnp.where(x[0] < place, -x @ x / 2, -jnp.inf)


def stepped(x):
    return -x @ x / 2 - 0.5 * (x[0] > 0)


STEPPED_MEAN = np.array([-2 * stats.norm.pdf(0) * np.tanh(0.25), 0])


@pytest.mark.parametrize("place", [0, 4])
def test_a_truncated_gaussian_gets_plain_estimates_and_is_told_why(place):
    result = sample(functools.partial(truncated, place=np.array(place)))
    assert_right(result, [stats.truncnorm.mean(-np.inf, place), 0])
    assert gains(result).max() == 1 and "hard edge" in str(result.summary())


@pytest.mark.fires("control_variates")
def test_a_jump_is_warned_of_and_gets_plain_estimates():
    result = sample(stepped)
    assert_right(result, STEPPED_MEAN)
    assert gains(result).max() == 1 and "jumps" in result.warnings[-1]


@pytest.mark.parametrize(
    ("logdensity_fn", "exact", "reason"),
    [
        (stepped, STEPPED_MEAN, "disagree"),
        (truncated, [stats.truncnorm.mean(-np.inf, 2), 0], "edge"),
    ],
)
def test_the_run_itself_shows_what_the_checks_before_it_missed(logdensity_fn, exact, reason):
    with mock.patch.object(controls, "survey", return_value=(None, 0.0)):
        starts, options = -np.ones((64, 2)), {"num_steps": 1000, "control_variates": True}
        result = gj.run(gj.MALA(logdensity_fn, 0.5), starts, key=0, burn_in=50, **options)
    assert_right(result, exact)
    assert result.settings["control_variates"]["num_terms"] > 0
    assert reason in result.settings["control_variates"]["obstacle"]
    assert ("control_variates" in [w.code for w in result.warnings]) == (reason == "disagree")


def test_the_error_bar_covers_what_divergences_may_hide():
    def walled(x):
        return -x @ x / 2 - 1e10 * (x[0] > 3)

    with mock.patch.object(controls, "survey", return_value=(None, 0.0)):
        result = sample(walled, num_steps=2000)
    assert result.num_divergences
    assert_right(result, [stats.truncnorm.mean(-np.inf, 3), 0])


@pytest.mark.parametrize("key", range(3))
def test_the_error_bar_covers_a_wall_that_no_chain_reaches(key):
    def walled(x):
        return -x @ x / 2 - 500 * jnp.maximum(x[0] - 5, 0) ** 2

    grid = np.linspace(-10, 10, 200_001)
    weights = np.exp(-(grid**2) / 2 - 500 * np.maximum(grid - 5, 0) ** 2)
    assert_right(sample(walled, key=key), [np.average(grid, weights=weights), 0])


@pytest.mark.parametrize("step", [100, 300])
def test_a_run_that_is_stopped_during_or_after_the_fit_ends_with_the_same_bits(step, tmp_path):
    path = tmp_path / "run.npz"
    with at_step(step, press_ctrl_c):
        try:
            assert run(checkpoint=path).is_partial
        except KeyboardInterrupt:  # There is no estimate yet.
            assert step == 100
    run(checkpoint=path, num_steps=200)
    assert_same(run(checkpoint=path), run())
    with pytest.raises(ValueError, match="`control_variates` is True there and False here"):
        run(checkpoint=path, control_variates=False)


def test_a_sample_that_is_extended_ends_with_the_same_bits(tmp_path):
    sample(num_steps=37, checkpoint=tmp_path)
    assert_same(sample(num_steps=200, checkpoint=tmp_path), sample(num_steps=200))


def test_many_chains_on_an_accelerator_get_the_same_estimates(request):
    on_cpu = sample(num_chains=32, num_steps=100)
    assert_right(on_cpu)
    assert gains(on_cpu).min() > 100
    request.getfixturevalue("accelerator")
    np.testing.assert_allclose(sample(num_chains=32, num_steps=100).mean, on_cpu.mean, rtol=1e-6)


def test_what_they_cannot_serve_is_refused():
    with pytest.raises(ValueError, match=r"control_variates.*log_weight"):
        run(log_weight=jnp.sum)
    with pytest.raises(ValueError, match=r"control_variates.*tempering"):
        sample(tempering=True)
    for call in run, sample:
        with pytest.raises(TypeError, match="`control_variates` must be True or False"):
            call(control_variates=2)


@pytest.mark.slow
def test_a_thousand_dimensions_get_a_basis_that_is_affordable():
    scales = np.linspace(0.1, 10, 1000)
    result = gj.sample(lambda x: -jnp.sum((x / scales) ** 2) / 2, scales, control_variates=True)
    assert_right(result, 0)
    assert gains(result).min() > 1e6 and result.settings["control_variates"]["num_terms"] == 1000
