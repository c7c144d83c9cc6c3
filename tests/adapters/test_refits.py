"""New data of the same shape compile nothing, whichever library the model is from."""

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj

pytestmark = pytest.mark.filterwarnings("ignore::gmala_jax.SamplingWarning")


def with_numpyro(group, y, observe=lambda y: y):
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model():
        effects = numpyro.sample("effects", dist.Normal().expand([3]))
        scale = numpyro.sample("scale", dist.LogNormal())
        numpyro.sample("y", dist.Normal(effects[group], scale).mask(y > -1), obs=observe(y))

    return gj.from_numpyro(model)


def with_computed_data(group, y):
    return with_numpyro(group, y, jnp.negative)


def with_pymc(group, y):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effects", shape=3)[group], pm.LogNormal("scale"), observed=y)
    return gj.from_pymc(model)


def with_constraints(group, y):
    def logdensity(p):
        squares = jnp.sum((y - p["effects"][group]) ** 2) / p["scale"] ** 2
        return -squares / 2 - len(y) * jnp.log(p["scale"]) - p["scale"]

    start = {"effects": np.zeros(3), "scale": 1.0}
    return gj.constrained(logdensity, start, {"scale": gj.Positive()})


def data(seed):
    rng = np.random.default_rng(seed)
    return rng.integers(3, size=60), rng.normal(size=60)


@pytest.mark.slow
@pytest.mark.parametrize("build", [with_numpyro, with_computed_data, with_pymc, with_constraints])
def test_a_refit_of_another_length_compiles_nothing(build, compilations):
    options = {"method": "hmc", "learn_map": False}
    first = gj.sample(build(*data(0)), num_steps=300, **options)
    compilations.clear()
    second = gj.sample(build(*data(1)), num_steps=450, **options)
    assert not compilations
    assert first.mean["scale"] != second.mean["scale"]


def test_a_numpyro_model_and_its_data_are_read_without_compiling(compilations):
    group, y = data(0)
    seen = with_numpyro(group, y)._observations()
    np.testing.assert_array_equal(seen.data["y"], y[y > -1])
    assert not compilations
