"""`Result.to_arviz`, with whichever ArviZ is installed."""

import dataclasses
import datetime
import json

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmala_jax as gj

az = pytest.importorskip("arviz")
pd = pytest.importorskip("pandas")
DAYS = pd.date_range("2024-02-28", periods=3)


def logdensity(x):
    return -(x["mu"] ** 2 + (x["theta"] ** 2).sum()) / 2


def labelled(result, dims, coords, **changes):
    model = gj.Model(logdensity, None, lambda x: x, dims, coords)
    settings = json.loads(json.dumps({"dims": model.dims, "coords": model.coords}, allow_nan=False))
    return dataclasses.replace(result, settings=result.settings | settings, **changes)


@pytest.fixture(scope="module")
def result():
    starts = {"mu": np.zeros(64), "theta": np.zeros((64, 2, 3))}
    result = gj.run(gj.MALA(logdensity, 0.5), starts, key=7, num_steps=100, keep_every=2)
    return labelled(result, {"theta": ["town", "day"]}, {"town": ["Ys", "Åre"], "day": DAYS})


@pytest.mark.filterwarnings("error::UserWarning")
def test_draws_statistics_and_settings_arrive_under_their_names(result):
    data = result.to_arviz()
    theta = data.posterior["theta"]
    assert theta.dims == ("chain", "draw", "town", "day")
    np.testing.assert_array_equal(
        theta.sel(town="Åre", day=DAYS[1]), result.draws["theta"][..., 1, 1]
    )
    exact = -(data.posterior["mu"] ** 2 + (theta**2).sum(["town", "day"])) / 2
    np.testing.assert_allclose(data.sample_stats["lp"], exact)
    assert {"acceptance_rate", "direction"} <= set(data.sample_stats.data_vars)
    attributes = data.posterior.attrs
    assert (attributes["sampler"], attributes["step_size"]) == ("MALA", 0.5)
    assert json.loads(attributes["versions"]) == result.settings["versions"]


def test_summary_and_trace_plot_work(result):
    data = result.to_arviz()
    table = az.summary(data, round_to="none")
    assert len(table) == 7
    assert float(table.loc["mu", "mean"]) == pytest.approx(result.draws["mu"].mean())
    matplotlib.use("agg")
    az.plot_trace(data, var_names=["mu"])
    assert max(len(axes.lines) for axes in plt.gcf().axes) >= result.num_chains
    plt.close("all")


def round_trip(data, folder):
    data.to_netcdf(str(folder / "result.nc"))
    return az.from_netcdf(str(folder / "result.nc"))


def test_netcdf_gives_back_the_same_data(result, tmp_path):
    data = dataclasses.replace(result, settings=result.settings | {"seed": 2**100}).to_arviz()
    loaded = round_trip(data, tmp_path)
    assert loaded.posterior.equals(data.posterior)
    assert loaded.sample_stats.equals(data.sample_stats)
    np.testing.assert_equal(dict(loaded.posterior.attrs), dict(data.posterior.attrs))


def test_every_leaf_of_any_pytree_gets_a_name_that_netcdf_can_hold(result, tmp_path):
    x = result.draws["theta"]
    draws = {"chain": x, "a": {"b": x + 1}, "a/b": x[..., 0, :] > 0, "pair": (x, x), "town": x}
    dims = {"a/b": ["day"], "town": ["town", "town"], "chain": [None, "draw"]}
    data = labelled(result, dims, {"day": DAYS}, draws=draws).to_arviz()
    posterior = round_trip(data, tmp_path).posterior
    assert set(posterior.data_vars) == {"chain_", "a.b", "a.b_", "pair.0", "pair.1", "town"}
    np.testing.assert_array_equal(posterior["a.b"], x + 1)
    assert posterior["a.b_"].dims == ("chain", "draw", "day")
    bare = dataclasses.replace(result, draws=x).to_arviz()
    assert bare.posterior["x"].dims == ("chain", "draw", "x_dim_0", "x_dim_1")


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (np.array([10, 20]), [10, 20]),
        (np.array([0.5, 1.5], np.float32), [0.5, 1.5]),
        (["2024-01-01", "2024"], ["2024-01-01", "2024"]),
        ([datetime.date(2024, 1, 1), datetime.date(2024, 1, 2)], pd.date_range("2024", periods=2)),
        (DAYS.to_numpy()[:2].astype("datetime64[ns]"), DAYS[:2]),
        ([("a", 1), None], ["('a', 1)", "None"]),
        ([1.5, np.nan], ["1.5", "nan"]),
    ],
)
def test_labels_keep_their_kind_through_json_or_become_text(result, labels, expected):
    data = labelled(result, {"theta": "kind"}, {"kind": labels}).to_arviz()
    assert list(data.posterior["kind"].to_index()) == list(expected)


def test_draws_of_a_weighted_run_come_with_a_warning(result):
    weighted = dataclasses.replace(result, settings=result.settings | {"is_weighted": True})
    with pytest.warns(UserWarning, match=r"carry no weights.*`log_weight`") as caught:
        weighted.to_arviz()
    assert caught[0].filename == __file__


def test_a_result_without_draws_is_refused(result):
    for draws in None, result.draws["mu"][:, :0]:
        with pytest.raises(ValueError, match=r"needs draws.*`keep_every`"):
            dataclasses.replace(result, draws=draws).to_arviz()


def test_hmc_records_what_arvizs_energy_diagnostics_need():
    starts = np.random.default_rng(0).normal(size=(8, 6))
    sampler = gj.HMC(lambda x: -x @ x / 2, 0.9, 3, precision=0.0)
    result = gj.run(sampler, starts, key=0, num_steps=1000, keep_every=1)
    data, stats = result.to_arviz(), result.draw_stats
    kinetic = stats["energy"] + stats["logdensity"]  # Half a chi-square with 6 degrees of freedom.
    assert kinetic.min() > 0
    assert abs(kinetic.mean() - 3) < 4.5 * np.sqrt(gj.asymptotic_variance(kinetic) / kinetic.size)
    assert data.sample_stats["n_steps"].sum() == result.num_gradients
    assert np.all(np.abs(data.sample_stats["step_size"] / 0.9 - 1) <= 0.15)
    fractions = az.bfmi(data)
    assert np.all(
        np.asarray(fractions["energy"] if hasattr(fractions, "data_vars") else fractions) > 0.3
    )
    matplotlib.use("agg")
    az.plot_energy(data)
    plt.close("all")
