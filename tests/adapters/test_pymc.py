"""`from_pymc`, against PyMC's own density and exact means."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import pytest
from scipy import stats

import gmala_jax as gj

pm = pytest.importorskip("pymc")

FRESH_PROCESS = """
import os, jax, numpy as np, pymc as pm, gmala_jax as gj
{before}
flags = os.environ.get("XLA_FLAGS")
with pm.Model() as model:
    pm.Normal("x", 2.0)
model = gj.from_pymc(model)
starts = {{"x": np.full(64, model.initial_position["x"])}}
result = gj.run(gj.MALA(model.logdensity_fn, 1.0), starts, key=0, num_steps=500)
assert abs(result.mean["x"] - 2) < 4.5 * result.standard_error["x"]
assert os.environ.get("XLA_FLAGS") == flags
print(jax.device_count(), result.settings["num_devices"], result.settings["dtype"],
      jax.config.jax_enable_x64)
"""


@pytest.fixture(scope="module")
def model():
    days = np.arange("2024-02-28", "2024-03-01", dtype="datetime64[D]")
    with pm.Model(coords={"colour": np.array(["red", "green", "blue"]), "day": days}) as model:
        top = pm.Gamma("top", 3, 1)
        inner = pm.Uniform("inner", 0, top, dims="day")
        pm.Deterministic("ratio", inner / top, dims="day")
        p = pm.Dirichlet("p", np.ones(3), dims="colour")
        pm.Categorical("y", p, observed=pm.Data("data", [0, 2, 2, 2, 1]))
    return gj.from_pymc(model)


@pytest.mark.slow
def test_sample_finds_the_exact_means_and_keeps_the_labels(model, tmp_path):
    result = gj.sample(model)
    exact = {"top": 3, "inner": 1.5, "ratio": 0.5, "p": np.array([2, 2, 4]) / 8}
    assert result.mean.keys() == exact.keys()
    for name, value in exact.items():
        assert np.all(abs(result.mean[name] - value) < 4.5 * result.standard_error[name])
    result.save(tmp_path / "result")
    posterior = gj.Result.load(tmp_path / "result").to_arviz().posterior
    np.testing.assert_array_equal(posterior["p"].sel(colour="blue"), result.draws["p"][..., 2])
    leap_day = posterior["ratio"].sel(day=np.datetime64("2024-02-29"))
    np.testing.assert_array_equal(leap_day, result.draws["ratio"][..., 1])


def test_dims_and_coords_are_kept_as_json(model):
    assert model.dims == {"inner": ["day"], "ratio": ["day"], "p": ["colour"]}
    assert json.loads(json.dumps(model.coords)) == {
        "colour": ["red", "green", "blue"],
        "day": ["2024-02-28T00:00:00", "2024-02-29T00:00:00"],
    }


def test_an_invalid_parameter_has_no_density_and_a_potential_counts():
    with pm.Model() as model:
        p = pm.Normal("p", 0.5)
        pm.Bernoulli("y", p, observed=[1, 1])  # Its formula alone is finite for p > 1.
        pm.Potential("tilt", 3 * p)
    logdensity = jax.jit(gj.from_pymc(model).logdensity_fn)
    assert logdensity({"p": 1.5}) == -np.inf
    exact = stats.norm.logpdf(0.8, 0.5) + 2 * np.log(0.8) + 2.4
    assert logdensity({"p": 0.8}) == pytest.approx(exact)


def test_models_without_a_smooth_density_are_refused():
    with pm.Model() as model:
        with pytest.raises(ValueError, match="no free variable"):
            gj.from_pymc(model)
        pm.Poisson("count", pm.Exponential("rate", 1))
    with pytest.raises(ValueError, match=r"discrete latent variables \(count\)"):
        gj.from_pymc(model)
    with pm.Model() as model:
        batch = pm.Minibatch(np.arange(10.0), batch_size=3)
        pm.Normal("y", pm.Normal("mu"), observed=batch, total_size=10)
    with pytest.raises(ValueError, match="Minibatch"):
        gj.from_pymc(model)
    with pytest.raises(TypeError, match=r"must be a pymc\.Model"):
        gj.from_pymc(lambda x: x)


@pytest.mark.parametrize(
    ("before", "float_type", "expected"),
    [
        ("", "float64", "1 1 float64 True"),
        pytest.param(
            "import pymc.sampling.jax", "float64", "100 1 float64 True", marks=pytest.mark.slow
        ),
        pytest.param(
            "jax.config.update('jax_enable_x64', True)",
            "float32",
            "1 1 float32 True",
            marks=pytest.mark.slow,
        ),
    ],
)
@pytest.mark.slow
def test_what_pymc_sets_on_import_does_not_reach_a_run(before, float_type, expected):
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    environment |= {"PYTENSOR_FLAGS": f"floatX={float_type}", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", FRESH_PROCESS.format(before=before)]
    process = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert process.stdout.strip() == expected, process.stderr


def test_nan_in_the_data_names_the_site():
    with pm.Model() as model:
        slope = pm.Normal("slope")
        pm.Normal("weights", slope * np.array([1, np.nan]), observed=np.ones(2))
    with pytest.raises(ValueError, match=r"the site 'weights' \(nan\)\. Look for NaN"):
        gj.sample(gj.from_pymc(model))


def test_data_inside_a_wrapped_jax_function_are_not_those_of_the_last_model():
    import pytensor

    for centre in 0, 5:
        y = np.random.default_rng(0).normal(centre, 1, 200)
        loglik = pytensor.wrap_jax(jax.jit(lambda m, y=y: -jax.numpy.sum((y - m) ** 2) / 2))
        with pm.Model() as model:
            pm.Potential("loglik", loglik(pm.Flat("m")))
        sampler = gj.MALA(gj.from_pymc(model).logdensity_fn, 0.004)
        result = gj.run(sampler, {"m": np.full(64, y.mean())}, key=0, num_steps=100)
        assert abs(result.mean["m"] - y.mean()) < 4.5 * result.standard_error["m"]


@pytest.mark.slow
@pytest.mark.skipif(pm.__version__ < "6", reason="PyMC 5 needs tfp-nightly for this.")
@pytest.mark.filterwarnings("ignore::gmala_jax.SamplingWarning")
def test_a_truncated_normal_whose_gradient_is_nan_gets_the_scale_of_quadrature():
    y = np.random.default_rng(0).normal(0.5, 0.2, 20)
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
        pm.TruncatedNormal("y", mu, sigma, lower=-8, upper=8, observed=y)
    result = gj.sample(gj.from_pymc(model))
    mu, sigma = np.mgrid[0:1:400j, 0.05:0.8:400j]
    logs = stats.norm.logpdf(y[:, None, None], mu, sigma).sum(0) - (mu**2 + sigma**2) / 2
    exact = np.average(sigma, weights=np.exp(logs))
    assert abs(result.mean["sigma"] - exact) < 4.5 * result.standard_error["sigma"]
    assert "nonfinite_gradient" in [warning.code for warning in result.warnings]
