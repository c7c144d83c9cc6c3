"""PyMC predicts from our draws whatever its labels, names and dtypes, and files can be written."""

import dataclasses
import datetime
import enum
import json
import pickle
import warnings

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj

az = pytest.importorskip("arviz")
pd = pytest.importorskip("pandas")
pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")
xr = pytest.importorskip("xarray")

pytestmark = pytest.mark.slow
Soil = enum.Enum("Soil", "CLAY SAND LOAM")
LABELS = {
    "text": ["a", "b", "c"],
    "naive": pd.date_range("2024-03-30", periods=3),
    "date": [datetime.date(2024, 1, day) for day in (1, 2, 3)],
    "zoned": pd.date_range("2024-03-30", periods=3, tz="Europe/Paris"),
    "nanosecond": pd.date_range("2024", periods=3, freq="ns"),
    "stamp": [f"2024-01-0{day}T00:00:00" for day in (1, 2, 3)],
    "time": [datetime.time(hour) for hour in (1, 2, 3)],
    "lag": pd.to_timedelta([1, 2, 3], "D"),
    "numpy_lag": np.array([1, 2, 3], "timedelta64[h]"),
    "period": pd.period_range("2024", periods=3, freq="Q"),
    "bin": pd.cut([1, 2, 3], 3).categories,
    "cell": pd.MultiIndex.from_tuples([("a", 1), ("a", 2), ("b", 1)]),
    "dose": [0.5, 1, np.inf],
    "answer": ["yes", "no", None],
}


def fit(coords, names=None):
    """An effect along each axis is 0 ± 2 under the prior, and near 5 in the draws."""
    names = names or [f"mu_{i}" for i in range(len(coords))]
    with pm.Model(coords=coords) as model:
        width = 1 + pm.Data("is_wide", np.array([True, True, False]))
        effects = [pm.Normal(n, 0, width, dims=dim) for n, dim in zip(names, coords, strict=True)]
        is_large = pm.Deterministic("is_large", effects[0] > 2.5, dims=next(iter(coords)))
        pm.Normal("y", pm.math.stack(effects) * is_large, 0.1, observed=np.ones((len(names), 3)))

    def near_five(position):  # It compiles far sooner than the model's own density.
        return -50 * jnp.sum((jnp.stack(list(position.values())) - 5) ** 2)

    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        target = dataclasses.replace(gj.from_pymc(model), logdensity_fn=near_five)
    options = {"method": "mala", "precondition": False, "learn_map": False}
    with warnings.catch_warnings(action="ignore", category=gj.SamplingWarning):
        return model, gj.sample(target, num_chains=4, num_steps=20, **options)


def predicted_from_the_prior(data, model):
    """The axes whose effects PyMC did not take from the draws."""
    options = {"progressbar": False, "return_inferencedata": False, "random_seed": 0}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        y = pm.sample_posterior_predictive(data, model, **options)["y"]
    return [dim for i, dim in enumerate(model.coords) if abs(y[:, :, i].mean() - 5) > 1]


def copies(result, folder):
    result.save(folder / "result.npz")
    return gj.Result.load(folder / "result.npz"), pickle.loads(pickle.dumps(result))


@pytest.fixture(scope="module")
def fitted():
    return fit(LABELS)


@pytest.mark.filterwarnings("error::UserWarning")
def test_pymc_predicts_from_the_posterior_also_after_saving(fitted, tmp_path):
    model, result = fitted
    json.dumps(result.settings, allow_nan=False)
    for own in result, *copies(result, tmp_path):
        data = own.to_arviz()
        assert predicted_from_the_prior(data, model) == []
        for dim, labels in LABELS.items():
            assert list(data.posterior[dim].to_index()) == list(labels)
        assert str(data.posterior["zoned"].values[0].tz) == "Europe/Paris"


def test_the_check_of_predictions_fails_on_labels_that_differ(fitted):
    model, result = fitted
    plain = {k: v for k, v in result.settings["pymc_coords"].items() if k != "date"}
    data = dataclasses.replace(result, settings=result.settings | {"pymc_coords": plain}).to_arviz()
    with warnings.catch_warnings(record=True, action="always") as caught:
        wrong = predicted_from_the_prior(data, model)
    assert wrong == ["date"] or any("(date)" in str(w.message) for w in caught)  # PyMC 5 or 6.


def test_a_file_gets_dates_or_text_and_the_data_keep_their_labels(fitted, tmp_path):
    data, path = fitted[1].to_arviz(), str(tmp_path / "result.nc")
    for own in data, pickle.loads(pickle.dumps(data)), data.sel(draw=[0, 1]).copy():
        own.to_netcdf(path)
        with xr.open_dataset(path, group="posterior") as written:
            np.testing.assert_array_equal(written["mu_2"], own.posterior["mu_2"])
            assert written["date"].values[0] == np.datetime64("2024-01-01")
            firsts = [written[dim].values[0] for dim in ("period", "cell", "zoned")]
            assert firsts == ["2024Q1", "('a', 1)", "2024-03-30T00:00:00+01:00"]
        assert own.posterior["date"].values[0] == LABELS["date"][0]
    data.posterior.to_netcdf(str(tmp_path / "posterior.nc"))
    assert az.from_netcdf(path).constant_data["is_wide"].dtype == bool


def test_summaries_and_selections_use_the_labels(fitted):
    data = fitted[1].to_arviz()
    rows = az.summary(data, kind="stats").index
    assert {"mu_9[2024Q1]", "mu_11[('a', 1)]", "is_large[a]"} <= set(rows)
    for dim, name in ("cell", "mu_11"), ("bin", "mu_10"), ("date", "mu_2"):
        chosen = data.posterior[name].sel({dim: LABELS[dim][1]})
        np.testing.assert_array_equal(chosen, fitted[1].draws[name][..., 1])


def test_a_file_of_version_3_warns_of_labels_that_were_objects(fitted):
    settings = {k: v for k, v in fitted[1].settings.items() if k != "pymc_coords"}
    with pytest.warns(UserWarning, match="lacks the model's own labels.*'period', 'bin'") as caught:
        dataclasses.replace(fitted[1], settings=settings).to_arviz()
    assert not any("'text'" in str(w.message) for w in caught)


def test_what_cannot_be_passed_on_is_warned_of(tmp_path):
    coords = {"soil": list(Soil), "km/h": [1, 2, 3], "gap": [1, 2, np.nan], "match": [1, 2, 3]}
    is_pymc_5 = pm.__version__.startswith("5.")
    # Only PyMC 5 lets a variable have the name of an axis.
    model, result = fit(coords, ["a", "soil" if is_pymc_5 else "b", "c", "draw"])
    unmatched = "'draw', 'gap' in" if is_pymc_5 else "'draw', 'gap', 'km/h' in"
    with pytest.warns(UserWarning, match=f"PyMC will not recognise {unmatched}"):
        data = result.to_arviz()
    with warnings.catch_warnings(action="ignore"):
        assert set(predicted_from_the_prior(data, model)) <= {"gap", "match"}
    data.to_netcdf(str(tmp_path / "result.nc"))
    assert "km.h" in az.from_netcdf(str(tmp_path / "result.nc")).posterior.dims
    for own in copies(result, tmp_path):
        with pytest.warns(UserWarning) as caught:
            own.to_arviz()
        assert any("lacks the model's own labels of 'soil'." in str(w.message) for w in caught)
