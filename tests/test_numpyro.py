"""`from_numpyro`, against densities written out by hand and exact means."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import gmala_jax as gj

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions


def nested(y, *, model):
    """The support of `inner` depends on `top`. The keyword shares its name with the adapter's."""
    top = numpyro.sample("top", dist.Gamma(model, 1.0))
    inner = numpyro.sample("inner", dist.Uniform(0, top))
    numpyro.deterministic("ratio", inner / top)
    p = numpyro.sample("p", dist.Dirichlet(np.ones(3)))
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", dist.Categorical(p), obs=y)


def test_the_density_has_the_jacobian_of_a_support_that_depends_on_another_site():
    def small():
        top = numpyro.sample("top", dist.Gamma(3.0, 1.0))
        numpyro.sample("y", dist.Normal(numpyro.sample("inner", dist.Uniform(0, top))), obs=0.2)

    model, z = gj.from_numpyro(small), {"top": 0.7, "inner": -0.4}
    top, share = np.exp(0.7), special.expit(-0.4)
    exact = stats.gamma.logpdf(top, 3) + stats.norm.logpdf(0.2, top * share)
    exact += 0.7 + np.log(share * (1 - share))
    assert jax.jit(model.logdensity_fn)(z) == pytest.approx(exact)
    assert jax.jit(model.constrain)(z) == pytest.approx({"top": top, "inner": top * share})


def test_sample_finds_the_exact_means_of_latent_and_deterministic_sites():
    model = gj.from_numpyro(nested, np.array([0, 2, 2, 2, 1]), model=3.0)
    result = gj.sample(model)
    exact = {"top": 3, "inner": 1.5, "ratio": 0.5, "p": np.array([2, 2, 4]) / 8}
    assert result.mean.keys() == exact.keys()
    for name, value in exact.items():
        assert np.all(abs(result.mean[name] - value) < 4.5 * result.standard_error[name])
    assert np.all(result.draws["inner"] < result.draws["top"])
    np.testing.assert_allclose(result.draws["p"].sum(axis=-1), 1)
    assert "ratio" in str(result.summary())


def test_plates_name_the_axes_that_they_index():
    def model():
        with numpyro.plate("group", 3, dim=-2):
            numpyro.sample("column", dist.Normal())
            with numpyro.plate("item", 2):
                numpyro.sample("weights", dist.Dirichlet(np.ones(4)))
        with numpyro.plate("item", 2):
            x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.positive, (), ()))
            numpyro.deterministic("wide", x[:, None] * np.ones(5))
            numpyro.deterministic("ambiguous", jnp.outer(x, x))
            numpyro.deterministic("total", x.sum())

    adapted = gj.from_numpyro(model)
    assert adapted.initial_position["weights"].shape == (3, 2, 3)
    assert adapted.dims == {
        "column": ["group", None],
        "weights": ["group", "item", None],
        "x": ["item"],
        "wide": ["item", None],
    }


def test_scans_params_factors_and_reparameterised_sites_have_their_density():
    from numpyro.contrib.control_flow import scan
    from numpyro.infer.reparam import LocScaleReparam

    @numpyro.handlers.reparam(config={"drift": LocScaleReparam(0)})
    def model():
        drift = numpyro.sample("drift", dist.Normal(numpyro.param("centre", 1.0), 2.0))
        numpyro.factor("tilt", drift)

        def step(previous, _):
            return (numpyro.sample("x", dist.LogNormal(previous + drift)),) * 2

        scan(step, 0.0, None, length=2)

    adapted, z = gj.from_numpyro(model), {"drift_decentered": 0.5, "x": np.array([0.1, -0.3])}
    assert jax.tree.map(np.shape, adapted.initial_position) == jax.tree.map(np.shape, z)
    exact = stats.norm.logpdf([0.5, 0.1, -0.3], [0, 2, 2 + np.exp(0.1)]).sum() + 2
    assert jax.jit(adapted.logdensity_fn)(z) == pytest.approx(exact)
    values = jax.jit(adapted.constrain)(z)
    assert values["drift"] == 2
    np.testing.assert_allclose(values["x"], np.exp(z["x"]))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=3):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (lambda: numpyro.sample("k", dist.Poisson(2.0)), ValueError, "'k' .* discrete.* Sum it"),
        (lambda: numpyro.sample("c", dist.Delta(2.0)), ValueError, "'c' .* point mass"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), ValueError, "no latent site"),
        (subsampled, ValueError, "'rows' .* subsamples"),
        (lambda: np.exp(numpyro.sample("x", dist.Normal())), TypeError, "traceable by JAX"),
        (None, TypeError, "must be a NumPyro model"),
    ],
)
def test_models_without_one_smooth_density_are_refused(model, error, message):
    with pytest.raises(error, match=message):
        gj.from_numpyro(model)
