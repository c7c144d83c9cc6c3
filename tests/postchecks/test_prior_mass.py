"""A normalizer is a marginal likelihood, or a warning names the prior that keeps it from that."""

import re

import numpy as np
import pytest
from scipy import stats

import gmala_jax as gj
from gmala_jax._density.layout import Layout
from gmala_jax._postchecks.integration import Mixture, lower_bound, upper_bound
from gmala_jax._postchecks.prior_mass import prior_mass


def findings(model):
    """What the check says of each variable, by its name."""
    layout = Layout.of(model.initial_position)
    position = layout.pack(model.initial_position, batch_axes=0)
    warning = prior_mass(model, layout, position, np.random.default_rng(0))
    return dict(re.findall(r"(\w+) \(([^)]*)\)", warning or ""))


@pytest.mark.parametrize("log_mass", [-1.0, 0.0, 1.0])
def test_the_bounds_hold_the_integral_of_a_funnel_and_tell_it_from_others(log_mass):
    def logdensity(x):
        scale = np.exp(x[:, 0].clip(-50, 50))
        return log_mass + stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1], scale=scale)

    rng = np.random.default_rng(0)
    v, z = rng.standard_normal((2, 2048))
    fitted, held_out = np.split(np.column_stack([v, np.exp(v) * z]), 2)
    proposal = Mixture.fitted(fitted)
    assert log_mass - 0.5 < lower_bound(logdensity, proposal.widened(), rng).limit < log_mass
    assert log_mass < upper_bound(logdensity, proposal, held_out).limit < log_mass + 0.5


@pytest.mark.slow
def test_numpyro_priors_that_are_not_laws_are_named_and_awkward_proper_ones_are_not():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    class Halved(dist.Normal):
        def log_prob(self, value):
            return super().log_prob(value) - np.log(2)

    def model():
        scale = numpyro.sample("scale", dist.HalfCauchy(5.0))
        numpyro.sample("effects", dist.Cauchy(0, scale).expand([50]).to_event(1))
        numpyro.sample("vague", dist.LogNormal(0, 100))
        far_apart = dist.Normal(np.array([-50.0, 50.0]), 0.1)
        numpyro.sample("modes", dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), far_apart))
        numpyro.sample("flat", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
        numpyro.sample("halved", Halved())
        with numpyro.handlers.scale(scale=0.2):
            numpyro.sample("powered", dist.Normal())
        with numpyro.plate("rows", 2):
            numpyro.sample("y", dist.Normal(), obs=np.ones(2), obs_mask=np.array([True, False]))

    found = findings(gj.from_numpyro(model))
    assert set(found) == {"flat", "halved", "powered"}
    assert found["halved"].endswith("about -0.7")


@pytest.mark.slow
def test_pymc_priors_that_a_transform_cuts_are_named():
    pm = pytest.importorskip("pymc")
    transforms = pm.distributions.transforms
    with pm.Model() as model:
        pm.Normal("pair", 100, 10, shape=2, transform=transforms.ordered, initval=[99, 101])
        pm.VonMises("angle", 0, 2)
        pm.Flat("flat")
        pm.Gamma("vague", 0.001, 0.001)
        pm.Dirichlet("shares", np.ones((2, 4)))
        pm.Uniform("below", 0, pm.Exponential("top", 1), shape=3)
        pm.Dirichlet("sparse", np.full(10, 0.01))
        pm.ZeroSumNormal("contrasts", shape=5)
    found = findings(gj.from_pymc(model))
    assert set(found) == {"pair", "flat"}
    assert int(re.search(r"(\d+)%", found["pair"])[1]) == pytest.approx(50, abs=5)


@pytest.mark.slow
def test_a_wrong_constant_in_pymcs_lkj_priors_is_measured():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.LKJCorr("corr", n=3, eta=2)
        pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Exponential.dist(1))
    found = findings(gj.from_pymc(model))
    if pm.__version__.startswith("5.28"):
        log_masses = {name: float(text.split()[-1]) for name, text in found.items()}
        assert log_masses == pytest.approx({"corr": 1.23, "chol": 1.23}, abs=0.25)
    else:
        assert not found


@pytest.mark.slow
@pytest.mark.fires("prior_mass")
def test_a_tempered_run_under_an_ordering_warns_of_its_missing_mass():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        pm.Normal("means", shape=3, transform=ordered, initval=[-1, 0, 1])
    result = gj.sample(gj.from_pymc(model), tempering=True)
    (warning,) = result.warnings
    assert warning.code == "prior_mass" and "means" in warning
    assert abs(result.log_normalizer + np.log(6)) < 4.5 * result.log_normalizer_error


@pytest.mark.slow
def test_a_prior_that_jax_cannot_draw_is_refused_as_a_reference():
    pm = pytest.importorskip("pymc")
    with pm.Model() as flat:
        pm.Flat("mean")
    with pm.Model() as lkj:  # PyMC 6 draws it with shapes that JAX cannot trace.
        pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))
    for model in [flat] if pm.__version__.startswith("5.") else [flat, lkj]:
        with pytest.raises(ValueError, match="Leave `reference` out"):
            gj.sample(gj.from_pymc(model), tempering=True, reference="prior")
