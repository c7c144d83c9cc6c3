"""From a fitted model to ArviZ's checks and comparisons, and to each library's predictions."""

import pickle

import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import special, stats

import gmala_jax as gj
from gmala_jax._results.to_arviz import Source

az = pytest.importorskip("arviz")
numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions
X = np.linspace(-1, 1, 40)
Y = 1 + 2 * X + np.random.default_rng(0).normal(size=40)

pytestmark = pytest.mark.filterwarnings("error::UserWarning:arviz", "error::RuntimeWarning:arviz")


def line(x, y=None):
    beta = numpyro.sample("beta", dist.Normal(0, 2).expand([2]))
    numpyro.factor("nothing", 0.0)
    with numpyro.plate("row", len(x)):
        mean = numpyro.deterministic("mean", beta[0] + beta[1] * x)
        numpyro.sample("y", dist.Normal(mean, 1), obs=y)


def exact_elpd(x):
    """The data are jointly normal, so each one's law given the others is known."""
    precision = np.linalg.inv(np.eye(len(x)) + 4 * (1 + np.outer(x, x)))
    variances = 1 / precision.diagonal()
    return stats.norm.logpdf(precision @ Y * variances, scale=variances**0.5).sum()


def elpd(data):
    found = az.loo(data)
    return found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd


def check_predictive_plot(data):
    matplotlib.use("agg")
    az.plot_ppc(data, num_pp_samples=5) if hasattr(az, "plot_ppc") else az.plot_ppc_dist(data)
    assert plt.gcf().axes[0].lines
    plt.close("all")


@pytest.fixture(scope="module")
def result():
    return gj.sample(gj.from_numpyro(line, X, Y))


def test_loo_has_the_closed_form_and_compare_prefers_the_true_model(result):
    fits = {"line": result, "flat": gj.sample(gj.from_numpyro(line, 0 * X, Y))}
    data = {name: fit.to_arviz(log_likelihood=True) for name, fit in fits.items()}
    assert data["line"].log_likelihood["y"].dims == ("chain", "draw", "row")
    assert list(data["line"].log_likelihood.data_vars) == ["y"]
    # The Monte Carlo error of elpd is about 0.02.
    assert elpd(data["line"]) == pytest.approx(exact_elpd(X), abs=0.1)
    assert elpd(data["flat"]) == pytest.approx(exact_elpd(0 * X), abs=0.1)
    assert list(az.compare(data).index) == ["line", "flat"]
    assert len(az.summary(data["line"], var_names=["beta"])) == 2


def test_draws_go_into_predictive_and_our_replicates_have_the_same_law(result):
    predictive = numpyro.infer.Predictive(line, result.draws, batch_ndims=2)
    data = result.to_arviz(posterior_predictive=True)
    for y in predictive(jax.random.key(0), X)["y"], data.posterior_predictive["y"].values:
        noise = np.asarray(y - result.draws["mean"])
        assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
        assert abs(np.corrcoef(noise[0, :, 0], noise[1, :, 0])[0, 1]) < 4.5 / noise.shape[1] ** 0.5
    check_predictive_plot(data)


def test_the_data_stay_with_a_stored_result_and_the_model_does_not(result, tmp_path):
    result.save(tmp_path / "result.npz")
    for own in gj.Result.load(tmp_path / "result.npz"), pickle.loads(pickle.dumps(result)):
        observed = own.to_arviz().observed_data["y"]
        assert observed.dims == ("row",)
        np.testing.assert_array_equal(observed, Y)
        with pytest.raises(ValueError, match=r"needs the model.*to_netcdf"):
            own.to_arviz(log_likelihood=True)


def test_a_model_whose_data_changed_since_is_refused(result):
    Y[0] += 1
    try:
        with pytest.raises(ValueError, match="no longer has the density"):
            result.to_arviz(log_likelihood=True)
    finally:
        Y[0] -= 1


def test_a_plain_density_has_no_log_likelihood():
    result = gj.run(
        gj.MALA(lambda x: -x @ x, 0.5), np.zeros((4, 1)), key=0, num_steps=4, keep_every=1
    )
    with pytest.raises(ValueError, match=r"needs observations.*from_numpyro"):
        result.to_arviz(log_likelihood=True)


def pointwise(model, position):
    observations = model._observations()
    draws = jax.tree.map(lambda z: np.asarray(z)[None, None], position)
    return observations.data, {k: v[0, 0] for k, v in observations.log_likelihood(draws).items()}


def test_entries_that_are_not_observed_are_left_out():
    def model():
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("row", 3):
            y, is_seen = np.array([1, np.nan, 3]), np.array([True, False, True])
            numpyro.sample("y", dist.Normal(mu), obs=y, obs_mask=is_seen)

    adapted = gj.from_numpyro(model)
    data, terms = pointwise(adapted, adapted.initial_position)
    np.testing.assert_array_equal(data["y_observed"], [1, 3])
    np.testing.assert_allclose(terms["y_observed"], stats.norm.logpdf([1, 3]))


@pytest.mark.parametrize("is_shared", [False, True])
def test_the_log_likelihood_sums_out_discrete_sites_given_the_other_observations(is_shared):
    y, centres = np.array([-0.3, 0.4, 60.0]), np.array([0, 1.0])

    def model():
        shift = numpyro.sample("shift", dist.Normal())
        shared = numpyro.sample("shared", dist.Bernoulli(0.3)) if is_shared else None
        with numpyro.plate("row", 3):
            z = shared if is_shared else numpyro.sample("own", dist.Bernoulli(0.3))
            numpyro.sample("y", dist.Normal(shift + z, 1), obs=y)

    parts = stats.norm.logpdf(y[:, None], 0.2 + centres)
    log_weights = np.log([0.7, 0.3]) + is_shared * (parts.sum(axis=0) - parts)
    exact = special.logsumexp(special.log_softmax(log_weights, axis=1) + parts, axis=1)
    np.testing.assert_allclose(
        pointwise(gj.from_numpyro(model), {"shift": 0.2})[1]["y"], exact, 1e-6
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_log_likelihood_under_a_summed_out_site_is_right_at_any_depth(dtype):
    """The rows share one state, and one of them disagrees. Some priors disagree with them all."""
    y = np.array([0.5, 0.4, -0.5, 0.3, 1.5, np.nan])
    grid = np.meshgrid([0.5, 3, 10, 25, 50, 100, 1000], [-75, -50, -1, 1, 50], indexing="ij")
    gap, logit = np.array(grid, dtype)

    def model():
        gap, logit = (numpyro.sample(name, dist.Normal()) for name in ("gap", "logit"))
        z = numpyro.sample("z", dist.Bernoulli(logits=logit))
        with numpyro.plate("row", len(y)), numpyro.handlers.mask(mask=~np.isnan(y)):
            numpyro.sample("y", dist.Laplace(2 * z - 1, 2 / gap), obs=np.nan_to_num(y))

    with jax.enable_x64(dtype == np.float64):
        seen = gj.from_numpyro(model)._observations()
        found = seen.log_likelihood({"gap": gap, "logit": logit})["y"]
    rate = grid[0][..., None, None] / 2
    parts = np.log(rate / 2) - rate * abs(y[:-1, None] - [-1, 1])
    others = grid[1][..., None, None] * [0, 1] + parts.sum(axis=-2, keepdims=True) - parts
    exact = special.logsumexp(special.log_softmax(others, axis=-1) + parts, axis=-1)
    assert found.dtype == dtype and exact.min() < -700
    tolerance = np.finfo(dtype).eps ** 0.5
    np.testing.assert_allclose(found, exact, tolerance, 2 * tolerance)


@pytest.mark.parametrize("is_mixture", [False, True])
def test_weighted_rows_have_numpyros_own_log_likelihood_and_a_warning(result, is_mixture):
    y, weights = np.array([-0.3, 0.4, 2.0]), np.array([1, 5, 0.5])

    def model(is_enumerated):
        shift = numpyro.sample("shift", dist.Normal())
        with numpyro.plate("row", 3), numpyro.handlers.scale(scale=weights):
            law = dist.Normal(shift)
            if is_enumerated:
                law = dist.Normal(shift + numpyro.sample("z", dist.Bernoulli(0.3)))
            elif is_mixture:
                parts = dist.Normal(shift + np.arange(2))
                law = dist.MixtureSameFamily(dist.Categorical(np.array([0.7, 0.3])), parts)
            numpyro.sample("y", law, obs=y)

    adapted, draws = gj.from_numpyro(model, is_mixture), {"shift": np.array([[0.2, -1.0]])}
    seen, flat = adapted._observations(), {"logdensity": np.zeros((1, 2))}
    source = Source(seen, draws, lambda position: 0 * position["shift"])
    fit = result._replace(source, draws=draws, draw_stats=flat, _observed_data=seen.data)
    with pytest.warns(UserWarning, match=r"scales the log density of 'y'.*leaves those weights"):
        found = fit.to_arviz(log_likelihood=True).log_likelihood["y"]
    own = numpyro.infer.log_likelihood(model, draws, False, batch_ndims=2)["y"]
    np.testing.assert_allclose(found, own)
    assert not result._source.observations.weighted


def test_an_occupancy_model_has_a_finite_likelihood_where_a_state_is_impossible():
    def model():
        chance = numpyro.sample("chance", dist.Uniform())
        with numpyro.plate("site", 2, dim=-2):
            is_there = numpyro.sample("is_there", dist.Bernoulli(0.4))
            with numpyro.plate("visit", 2):
                numpyro.sample(
                    "y", dist.Bernoulli(is_there * chance), obs=np.array([[1, 1], [0, 0]])
                )

    unseen = (0.6 + 0.4 / 4) / (0.6 + 0.4 / 2)
    terms = pointwise(gj.from_numpyro(model), {"chance": 0.0})[1]["y"]
    np.testing.assert_allclose(np.exp(terms), [[0.5, 0.5], [unseen, unseen]], 1e-6)


@pytest.mark.slow
def test_a_pymc_model_goes_through_loo_and_its_own_predictive_even_after_set_data():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"row": 10 + np.arange(40), "term": ["one", "x"]}) as model:
        x = pm.Data("x", X, dims="row")
        beta = pm.Normal("beta", 0, pm.Data("width", 2.0), dims="term")
        pm.HalfNormal("unused")
        pm.Normal("y", beta[0] + beta[1] * x, 1, observed=Y, dims="row")
    result = gj.sample(gj.from_pymc(model))
    theirs = result.to_arviz()
    options = {"extend_inferencedata": True, "progressbar": False, "random_seed": 0}
    pm.sample_posterior_predictive(theirs, model, **options)
    pm.set_data({"x": -X}, model)
    ours = result.to_arviz(posterior_predictive=True)
    mean = result.draws["beta"] @ np.stack([X**0, X])
    for data in ours, theirs:
        noise = data.posterior_predictive["y"].values - mean
        assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-4
        check_predictive_plot(data)
    data = result.to_arviz(log_likelihood=True)
    assert data.log_likelihood["y"].sel(row=49).shape == result.draws["unused"].shape
    assert elpd(data) == pytest.approx(exact_elpd(X), abs=0.1)
