"""Angles: chains cross the cut, and every figure that users read is circular."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import gmala_jax as gj
from gmala_jax._density.circles import Circle
from gmala_jax._statistics.angles import Angles, wrapped
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.estimates import estimate
from gmala_jax._statistics.periodicity import repeating_density

MU, KAPPA = 3.1, 4.0
LOG_MASS = np.log(2 * np.pi * special.i0(KAPPA))


def von_mises(angle):
    return KAPPA * jnp.cos(angle - MU)


def ring(angles):
    return jnp.sum(jnp.cos(angles - jnp.roll(angles, 1)))


def assert_near(result, name, exact):
    assert np.all(
        abs(wrapped(result.mean[name] - exact, 2 * np.pi)) < 4.5 * result.standard_error[name]
    )


@pytest.mark.parametrize("period", [2 * np.pi, 360.0])
def test_the_plane_has_the_mass_of_one_period_and_the_radii_are_drawn_from_it(period):
    circle, r = Circle(period), np.linspace(1e-6, 6, 4001)
    density = 2 * np.pi * r * np.exp(circle.log_weight(np.column_stack([r, 0 * r])))
    mass = integrate.cumulative_simpson(density, x=r, initial=0)
    assert mass[-1] == pytest.approx(period)
    radii = np.hypot(*circle.draw(jnp.ones(5000), jax.random.key(0)).T)
    assert stats.kstest(np.interp(radii, r, mass / period), "uniform").pvalue > 1e-4


def circular_estimates(draws, period):
    """Of draws shaped (chain, step, angle)."""
    angles = Angles(np.full(draws.shape[2], period))
    values = np.asarray(jax.vmap(jax.vmap(angles.with_harmonics))(draws))
    summed = Batches(values.transpose(1, 2, 0), np.ones(draws.shape[1]), values.var(axis=(0, 1)))
    return angles.circular(estimate(angles.linearised(summed)), summed)


def test_the_error_bar_of_a_circular_mean_is_its_spread_over_repeats():
    draws = np.random.default_rng(0).vonmises(MU, 1.0, (32, 64, 400)) * 180 / np.pi
    found = circular_estimates(draws, 360.0)
    options = {"low": -180, "high": 180, "axis": (0, 1)}
    np.testing.assert_allclose(found.mean, stats.circmean(draws, **options))
    np.testing.assert_allclose(found.standard_deviation, stats.circstd(draws, **options), 1e-3)
    errors = wrapped(found.mean - np.degrees(MU), 360)
    ratio = np.mean(errors**2) / np.mean(found.standard_error**2)
    assert abs(ratio - 1) < 4.5 * np.sqrt(2 / 400)
    assert np.median(found.ess) == pytest.approx(32 * 64, rel=0.05)  # The draws are independent.


def test_chains_in_opposite_modes_have_a_high_rhat():
    draws = np.random.default_rng(0).normal(0, 0.1, (16, 64, 1))
    draws[:5] += np.pi
    assert circular_estimates(draws, 2 * np.pi).rhat > 2


def test_a_mean_near_the_cut_is_right_in_the_result_the_summary_and_the_file(tmp_path):
    def logdensity(p):
        return von_mises(p["angle"]) - p["size"]

    kinds = {"angle": gj.Periodic(), "size": gj.Positive()}
    result = gj.sample(gj.constrained(logdensity, {"angle": 40.0, "size": 1.0}, kinds))
    draws = result.draws["angle"]
    assert not result.warnings and abs(draws).max() <= np.pi
    assert (draws > 2).any(axis=1).all() and (draws < -2).any(axis=1).all()
    assert_near(result, "angle", MU)
    assert_near(result, "size", 1)
    assert result.standard_error["angle"] < 0.03
    assert result.standard_deviation["angle"] == pytest.approx(stats.circstd(draws))
    np.testing.assert_allclose(result.chain_means["angle"], stats.circmean(draws, np.pi, -np.pi, 1))
    result.save(tmp_path / "result.npz")
    loaded = gj.Result.load(tmp_path / "result.npz")
    row = next(line for line in str(loaded.summary()).splitlines() if line.startswith("angle"))
    gaps = np.array(row.split()[4:7], float) - stats.vonmises(KAPPA, MU).ppf([0.05, 0.5, 0.95])
    assert np.all(abs(wrapped(gaps, 2 * np.pi)) < 0.2)
    assert np.ptp(loaded.plot("angle").axes[2].lines[0].get_ydata()[50:]) < 0.5


@pytest.mark.slow
def test_run_gives_a_circular_mean_under_a_weight_too():
    model = gj.constrained(lambda x: von_mises(x * np.pi / 180), 0.0, gj.Periodic(360))
    sampler, starts = gj.tune(model, 170.0, num_chains=64)

    def log_weight(position):
        return jnp.sin(model.constrain(position) * np.pi / 180 - MU)

    options = {"observable": model.constrain, "log_weight": log_weight}
    result = gj.run(sampler, starts, key=0, num_steps=500, **options)
    error = wrapped(result.mean - np.degrees(MU + np.arctan2(1, KAPPA)), 360)
    assert abs(error) < 4.5 * result.standard_error < 4.5


@pytest.mark.slow
def test_a_ring_of_rotors_is_right_with_no_warning():
    model = gj.constrained(ring, np.zeros(16), gj.Periodic())
    assert not gj.sample(model).warnings
    result = gj.sample(model, observable=ring)
    orders = np.arange(-9, 10)  # By the transfer matrix, whose eigenvalues are Iₙ(1).
    exact = (
        16 * special.ivp(orders, 1) @ special.iv(orders, 1) ** 15 / sum(special.iv(orders, 1) ** 16)
    )
    assert abs(result.mean - exact) < 4.5 * result.standard_error
    assert not result.warnings and result.num_gradients + result.num_warmup_gradients < 200_000


@pytest.mark.slow
def test_a_normalizer_counts_one_period():
    model = gj.constrained(lambda x: von_mises(2 * np.pi * x), 0.0, gj.Periodic(1))
    result = gj.sample(model, tempering=True)
    error = result.log_normalizer - (LOG_MASS - np.log(2 * np.pi))
    assert not result.warnings and abs(error) < 4.5 * result.log_normalizer_error


@pytest.mark.fires("periodic")
def test_a_run_that_drifts_along_a_periodic_density_names_the_constraint():
    result = gj.run(gj.MALA(ring, 0.3), np.zeros((64, 4)), key=0, num_steps=1000)
    assert result.warnings[0].code == "periodic" and "Periodic" in result.warnings[0]


def test_only_the_coordinates_that_repeat_are_named():
    def evaluate(x):
        return (
            np.cos(x[0]) + 0 * x[1] + 1e3 * np.cos(x[2]) - x[2] ** 2 / 1e4 + np.cos(3 * x[3] - x[0])
        )

    found = repeating_density(
        evaluate, np.array([1e18, 50, 50, -1e18]), ["a", "flat", "confined", "b"]
    )
    assert "period of 2π along a, b." in found
    assert repeating_density(lambda x: -(x[0] ** 2), np.ones(1), ["x"]) is None


@pytest.mark.parametrize("period", [0, -1, np.inf, [1, 2]])
def test_a_senseless_period_is_refused(period):
    with pytest.raises(ValueError, match="`period`"):
        gj.Periodic(period)


READINGS = np.array([3.0, -3.0, 2.8, -2.9])
RESULTANT = 2 * np.exp(3j) + KAPPA * np.exp(1j * READINGS).sum()
EVIDENCE = np.log(special.i0(abs(RESULTANT)) / special.i0(2)) - len(READINGS) * LOG_MASS


def numpyro_model(is_reparametrised=False):
    numpyro = pytest.importorskip("numpyro")
    dist, reparam = numpyro.distributions, pytest.importorskip("numpyro.infer.reparam")

    def model():
        angle = numpyro.sample("angle", dist.VonMises(3.0, 2.0))
        numpyro.sample("y", dist.VonMises(angle, KAPPA), obs=READINGS)

    config = {"angle": reparam.CircularReparam()} if is_reparametrised else {}
    return gj.from_numpyro(numpyro.handlers.reparam(model, config))


def pymc_model():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.VonMises("y", pm.VonMises("angle", 3.0, 2.0), KAPPA, observed=READINGS)
    return gj.from_pymc(model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [numpyro_model, lambda: numpyro_model(True), pymc_model],
    ids=["NumPyro", "reparam", "PyMC"],
)
def test_a_librarys_circular_variable_is_periodic(build):
    pytest.importorskip("arviz")
    result = gj.sample(build())
    assert not result.warnings and result.standard_deviation["angle"] < 0.3
    assert_near(result, "angle", np.angle(RESULTANT))
    data = result.to_arviz(log_likelihood=True, posterior_predictive=True)
    exact = stats.vonmises.logpdf(READINGS, KAPPA, result.draws["angle"][..., None])
    np.testing.assert_allclose(data.log_likelihood["y"], exact, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(("is_reparametrised", "reference"), [(False, "prior"), (True, None)])
def test_a_circular_prior_gives_the_evidence(is_reparametrised, reference):
    result = gj.sample(numpyro_model(is_reparametrised), tempering=True, reference=reference)
    assert not result.warnings
    assert abs(result.log_normalizer - EVIDENCE) < 4.5 * result.log_normalizer_error


@pytest.mark.slow
def test_a_position_or_a_checkpoint_with_one_number_for_an_angle_still_serves(tmp_path):
    model, fixtures = numpyro_model(), Path(__file__).parents[1] / "fixtures"
    logit = {"angle": jnp.asarray(1.0)}
    assert model.constrain(logit)["angle"] == pytest.approx(np.pi * np.tanh(0.5))
    assert np.isfinite(model.logdensity_fn(logit))
    assert_near(gj.sample(model, logit), "angle", np.angle(RESULTANT))
    path = shutil.copy(fixtures / "angle-checkpoint-3.npz", tmp_path)
    then = gj.Result.load(fixtures / "angle-result-3.npz")
    later = gj.sample(model, num_steps=100, checkpoint=path)
    np.testing.assert_allclose(later.draws["angle"][:, :23], then.draws["angle"])
