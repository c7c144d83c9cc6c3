"""A Bambi model gives what its own `fit` gives."""

import jax
import numpy as np
import pandas as pd
import pytest

import gmala_jax as gj

bmb = pytest.importorskip("bambi")
az = pytest.importorskip("arviz")
pytestmark = pytest.mark.slow


def simulated(size=120):
    rng = np.random.default_rng(0)
    x, group, trials = rng.normal(5, 1, size), rng.integers(0, 8, size), rng.integers(3, 9, size)
    return pd.DataFrame(
        {
            "x": x,
            "g": np.array(list("abcdefgh"))[group],
            "k": rng.choice(["low", "mid", "top"], size),
            "n": trials,
            "y": 251 + 10 * x + rng.normal(0, 3, size),
            "s": rng.binomial(trials, 1 / (1 + np.exp(5 - x))),
            "c": rng.poisson(np.exp(0.3 * x - 0.5 + rng.normal(0, 0.5, 8)[group])),
            "t": rng.choice(["p", "q", "r"], size),
        }
    )


DATA = simulated()


def elpd(data):
    loo = az.loo(data)
    return float(loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo)


def assert_same_means(ours, theirs):
    """Within 4.5 combined standard errors, for each entry."""
    errors = []
    for draws in ours, theirs:
        assert draws.dims == ours.dims
        errors.append(draws.values.var((0, 1)) / gj.ess(draws.values))
    distance = np.abs(ours.values.mean((0, 1)) - theirs.values.mean((0, 1)))
    assert np.all(distance < 4.5 * np.sqrt(sum(errors)))


@pytest.mark.parametrize(
    ("formula", "family", "mean"),
    [
        ("y ~ x + k", "gaussian", "mu"),
        ("p(s, n) ~ x", "binomial", "p"),
        ("c ~ x + (1|g)", "poisson", "mu"),
    ],
)
def test_parameters_predictions_and_loo_agree_with_bambis_fit(formula, family, mean):
    model = bmb.Model(formula, DATA, family=family)
    result = gj.sample(gj.from_pymc(model))
    ours = result.to_arviz(log_likelihood=True)
    options = {"inference_method": "numpyro", "chains": 2, "progressbar": False}
    theirs = model.fit(random_seed=0, nuts={"chain_method": "sequential"}, **options)
    assert not result.warnings
    assert set(ours.posterior.data_vars) == set(theirs.posterior.data_vars)
    model.compute_log_likelihood(theirs)
    assert elpd(ours) == pytest.approx(elpd(theirs), abs=1)
    for data in ours, theirs:
        model.predict(data, data=DATA.iloc[:20].assign(x=np.linspace(0, 9, 20)))
    assert mean in ours.posterior
    for name in ours.posterior.data_vars:
        assert_same_means(ours.posterior[name], theirs.posterior[name])


def aliased():
    model = bmb.Model("y ~ x + (1|g)", DATA)
    model.build()  # The aliases must not be missed for coming after it.
    model.set_alias({"Intercept": "base", "x": "slope", "1|g": "effect"})
    return model


@pytest.mark.parametrize(
    "make",
    [
        lambda: bmb.Model("y ~ x * k + (k|g)", DATA),
        lambda: bmb.Model("y ~ x", DATA, center_predictors=False),
        lambda: bmb.Model("y ~ 0 + x + (x|g)", DATA, noncentered=False),
        lambda: bmb.Model("t ~ x + k", DATA, family="categorical"),
        lambda: bmb.Model(bmb.Formula("y ~ bs(x, df=4)", "sigma ~ x"), DATA),
        aliased,
    ],
    ids=["interactions", "uncentred", "no intercept", "categorical", "distributional", "aliased"],
)
def test_bambi_finds_our_own_likelihood_at_our_draws(make):
    model = make()
    ours = gj.sample(gj.from_pymc(model), num_steps=4, learn_map=False).to_arviz(True)
    assert not [name for name in ours.posterior.data_vars if name.endswith("_offset")]
    (expected,) = ours.log_likelihood.data_vars.values()
    (found,) = model.compute_log_likelihood(ours, inplace=False).log_likelihood.data_vars.values()
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_rows_have_bambis_labels_and_replicates_are_near_the_data():
    result = gj.sample(gj.from_pymc(bmb.Model("y ~ x + k + (1|g)", DATA)))
    assert all(name in str(result.summary()) for name in ("k[mid]", "1|g[h]", "1|g_sigma"))
    replicates = result.to_arviz(posterior_predictive=True).posterior_predictive["y"]
    assert float(replicates.mean()) == pytest.approx(DATA.y.mean(), abs=0.1)


def test_the_inner_model_is_still_taken_but_with_a_warning():
    model = bmb.Model("y ~ x", DATA)
    own = gj.from_pymc(model)
    with pytest.warns(UserWarning, match="Pass the Bambi model itself"):
        inner = gj.from_pymc(model.backend.model)
    position = jax.tree.map(np.ones_like, own.initial_position)
    shift = inner.constrain(position)["Intercept"] - own.constrain(position)["Intercept"]
    assert shift == pytest.approx(DATA.x.mean())
