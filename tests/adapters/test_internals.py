"""When another library drops a name that it never promised, the error says so."""

import jax
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._adapters.numpyro import internals as numpyro_internals
from gmala_jax._adapters.pymc import internals as pymc_internals

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions


def lacking(name, library):
    return pytest.raises(ImportError, match=rf"{name}.* missing with {library} \d.*pip install")


def masked_mixture():
    mu = numpyro.sample("mu", dist.Normal())
    with numpyro.plate("row", 2):
        z = numpyro.sample("z", dist.Bernoulli(0.5))
        numpyro.sample("y", dist.Normal(mu + z).mask(np.array([True, False])), obs=np.ones(2))


@pytest.mark.parametrize(
    "name",
    [
        "infer.util.constrain_fn",
        "infer.util.potential_energy",
        "ops.provenance.eval_provenance",
        "contrib.funsor.config_enumerate",
    ],
)
def test_a_function_that_numpyro_dropped_is_named(name, monkeypatch):
    monkeypatch.delattr(f"numpyro.{name}")
    with lacking(name, "numpyro"):
        model = gj.from_numpyro(masked_mixture)
        jax.eval_shape(model.logdensity_fn, model.initial_position)


def test_a_mask_that_cannot_be_read_is_not_taken_for_no_mask(monkeypatch):
    model, create = gj.from_numpyro(masked_mixture), dist.MaskedDistribution.__init__

    def without_the_attribute(law, *arguments):
        create(law, *arguments)
        del law._mask

    monkeypatch.setattr(dist.MaskedDistribution, "__init__", without_the_attribute)
    with lacking("MaskedDistribution._mask", "numpyro"):
        model._observations()


def test_a_scan_that_cannot_be_seen_is_not_taken_for_no_scan(monkeypatch):
    monkeypatch.setattr(numpyro_internals, "_SCAN_MARK", "_renamed")
    with lacking("_renamed", "numpyro"):
        gj.from_numpyro(masked_mixture)


def test_a_site_with_no_entry_for_its_scale_is_not_taken_for_unweighted():
    with lacking("scale", "numpyro"):
        numpyro_internals.scale({"type": "sample", "name": "y"})


@pytest.fixture
def pymc_model():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=1.0)
    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["backends.arviz.find_constants", "logprob.utils.local_check_parameter_to_ninf_switch"]
)
def test_a_function_that_pymc_dropped_is_named(name, pymc_model, monkeypatch):
    gj.from_pymc(pymc_model)  # PyMC's own modules import the name too.
    monkeypatch.delattr(f"pymc.{name}")
    with lacking(name, "pymc"):
        gj.from_pymc(pymc_model)


@pytest.mark.slow
def test_pymcs_models_and_generators_are_checked_for_the_form_that_we_expect(
    pymc_model, monkeypatch
):
    key = jax.random.key(0)
    assert list(pymc_internals.generator_state(key).values()) == [key]
    monkeypatch.setattr(pymc_internals, "_GENERATOR_KEY", "renamed")
    with lacking("renamed", "pymc"):
        pymc_internals.generator_state(key)
    del pymc_model.rvs_to_transforms
    with lacking("rvs_to_transforms", "pymc"):
        gj.from_pymc(pymc_model)
