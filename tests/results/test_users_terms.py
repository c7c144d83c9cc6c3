"""Summaries, plots and warnings speak of a model's own variables, by its own labels."""

import dataclasses
import datetime

import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._density.layout import Layout
from gmala_jax._density.model import OwnValues
from gmala_jax._density.names import AxisLabels, are_derived
from gmala_jax._experiments.measurement import measure
from gmala_jax._statistics.arrays import batches_of_values
from gmala_jax._statistics.estimates import estimate
from gmala_jax._statistics.shortfall import of_convergence, of_precision

YEARS = list(range(1996, 2046))
X = np.linspace(-1, 1, 400)
START = {"b": np.zeros(2), "sd_log__": 0.0, "rho": 0.0, "year": np.zeros(50)}


def logdensity(p):
    return -sum(jnp.sum(x**2) for x in p.values()) / 2


def values(p):
    rho, sd = jnp.tanh(p["rho"]), jnp.exp(p["sd_log__"] / 4)
    one = jnp.sin(rho) ** 2 + jnp.cos(rho) ** 2  # As constant as rounding lets it be.
    own = {"b": p["b"], "sd": sd, "year": p["year"], "corr": jnp.array([[1, rho], [rho, one]])}
    return own | {"a_fit": p["b"][0] + p["b"][1] * X}


def model(logdensity_fn=logdensity, constrain=values):
    dims = {"b": ["coef"], "corr": ["coef", "coef"], "year": ["year"]}
    coords = {"coef": ["intercept", "slope"], "year": YEARS}
    return gj.Model(logdensity_fn, START, constrain, dims, coords)


@pytest.fixture(scope="module")
def result():
    return dataclasses.replace(gj.sample(model()), _observed_data={"y": X})


def rows(summary):
    return [cells[0] for cells in summary._rows]


def axes(figure):
    return [axis.get_ylabel() for axis in figure.axes[::3]]


TOP = ["sd", "b[intercept]", "b[slope]", "corr[intercept, slope]"]


def test_both_lead_with_each_entry_of_the_top_level_parameters(result):
    assert axes(result.plot()) == [*TOP, *(f"year[{year}]" for year in YEARS[:4])]
    shown = rows(result.summary())
    assert shown[:5] == [*TOP, "..."] and len(shown) == 41
    assert [name.partition("[")[0] for name in shown[5:]] == ["year"] * 35 + ["a_fit"]


def test_the_whole_table_has_no_constant_and_ends_with_the_fitted_values(result):
    summary = result.summary(max_rows=None)
    assert rows(summary)[:5] == [*TOP, "corr[slope, intercept]"]
    assert rows(summary)[-400:] == [f"a_fit[{i}]" for i in range(400)]
    assert len(rows(summary)) == 455 and "Left out: 2 constants, in corr." in str(summary)


def test_coefficients_come_before_a_shorter_vector_of_non_centred_effects():
    start = {"tau": 0.0, "beta": np.zeros(12), "z": np.zeros(10)}
    found = gj.sample(gj.Model(logdensity, start, lambda p: p | {"a": p["tau"] * p["z"]}))
    assert axes(found.plot()) == ["tau", *(f"beta[{i}]" for i in range(12))]


def test_one_array_has_one_name_and_an_empty_axis_reaches_arviz():
    found = gj.sample(gj.Model(lambda x: -x @ x / 2, np.zeros(2), jnp.tanh, coords={"none": []}))
    assert rows(found.summary(names="x")) == axes(found.plot("x")) == ["x[0]", "x[1]"]
    assert measure(found).estimates[0].name == "observable[0]"  # As earlier releases wrote it.
    pytest.importorskip("arviz")
    assert found.to_arviz().posterior["x"].shape[2:] == (2,)


def test_fitted_values_come_last_even_if_they_are_few(result):
    few = dataclasses.replace(result, _observed_data={"y": np.zeros(2)})
    assert rows(few.summary(max_rows=None))[-1] == "corr[slope, intercept]"


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("b", ["b[intercept]", "b[slope]"]),
        (["year[1997]", "sd", "year[1]"], ["year[1997]", "sd"]),
        (("b[1]", "corr[slope,slope]"), ["b[slope]", "corr[slope, slope]"]),
        (np.array(["corr"]), ["corr[intercept, slope]", "corr[slope, intercept]"]),
    ],
)
def test_names_choose_variables_and_entries_by_label_or_index(result, names, expected):
    assert rows(result.summary(names=names)) == axes(result.plot(names)) == expected


def test_labels_that_are_numbers_win_unless_the_caller_counts_from_0(result):
    settings = result.settings | {"coords": {"coef": [1, 2]}}
    numbered = dataclasses.replace(result, settings=settings)
    assert rows(numbered.summary(names="b[1]")) == ["b[1]"]
    assert axes(numbered.plot(["b[0]", "b[1]"])) == ["b[1]", "b[2]"]


def test_a_chosen_row_has_its_own_numbers_and_a_long_variable_is_shown_whole(result):
    mean = float(result.summary(names=["year[2000]"])._rows[0][1])
    assert mean == pytest.approx(result.mean["year"][4], abs=0.001)
    assert len(rows(result.summary(names=["year"]))) == 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": ["slope"]}, r"Did you mean 'b\[slope\]'"),
        ({"names": []}, "empty"),
        ({"names": [1]}, "list of names"),
        ({"max_rows": ["b"]}, r"summary\(names=\['b'\]\)"),
    ],
)
def test_a_wrong_choice_says_what_to_write(result, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        result.summary(**options)


def test_the_tail_ess_is_that_of_arviz(result):
    az = pytest.importorskip("arviz")
    draws = result.draws["b"][..., 1]
    ends = ((0.05, 0.95), (0.11, 0.89))
    expected = min(float(az.ess(draws, method="tail", prob=prob)) for prob in ends)
    summary = result.summary(names="b[slope]")
    assert float(summary._rows[0][-2].replace(",", "")) == pytest.approx(expected, 0.02)
    assert "tail ESS" in str(summary) and "tail ESS" in summary._repr_html_()


def test_a_saved_result_and_a_measurement_keep_the_labels(result, tmp_path):
    result.save(tmp_path / "result.npz")
    assert str(gj.Result.load(tmp_path / "result.npz").summary()) == str(result.summary())
    labels = {estimate.name: estimate.label for estimate in measure(result).estimates}
    assert labels["b[1]"] == "b[slope]" and labels["year[0]"] == "year[1996]"


def test_an_observable_keeps_its_order_and_its_constants_and_borrows_no_labels():
    def observable(p):
        return {"b": p["b"][::-1], "never": p["sd"] < 0}

    found = gj.sample(model(), observable=observable, num_steps=50)
    assert rows(found.summary()) == ["b[0]", "b[1]", "never"]
    assert "b[slope]" in axes(found.plot())


def test_a_parameter_that_is_stuck_still_takes_a_row():
    sampler = gj.MALA(lambda x: -((x[0] - 1e20) ** 2) / 1e30 - x[1] ** 2 / 2, 0.5)
    found = gj.run(sampler, np.tile([1e20, 0], (4, 1)), key=0, num_steps=50)
    assert found.standard_deviation[0] < 1e5 and rows(found.summary()) == ["x[0]", "x[1]"]


@pytest.mark.parametrize(
    ("labels", "expected"),
    [
        (
            [datetime.date(2024, 1, 31), datetime.datetime(2024, 2, 1, 6)],
            ["2024-01-31", "2024-02-01T06:00:00"],
        ),
        (["a", "a"], ["0", "1"]),
        (["a", "b", "c"], ["0", "1"]),
    ],
)
def test_dates_are_short_and_labels_that_do_not_fit_give_way_to_indices(labels, expected):
    own = gj.Model(logdensity, START, values, {"v": ["axis"]}, {"axis": labels})
    layout = Layout.of({"v": np.zeros(2), "v_log__": np.zeros(2)})
    names = AxisLabels(own.dims, own.coords).names(layout)
    assert names == [f"{name}[{label}]" for name in ("v", "v_log__") for label in expected]


def test_a_variable_is_sampled_if_the_position_has_it_under_any_transform():
    positions = Layout.of(dict.fromkeys(["s_raw_log__", "t_log_exp_m1__", "u"], np.zeros(())))
    named = Layout.of(dict.fromkeys(["s", "s_raw", "t", "u"], np.zeros(())))
    assert are_derived(named, positions).tolist() == [True, False, False, False]
    renamed = Layout.of({"s_raw": np.zeros(()), "t": np.zeros(()), "exp_u": np.zeros(()), "v": X})
    assert are_derived(renamed, positions).tolist() == [False] * 3 + [True] * 400
    assert not are_derived(Layout.of({"other": np.zeros(2)}), positions).any()


def test_a_warning_names_the_parameter_by_its_label_and_not_a_fitted_value():
    def slow_slope(p):
        return logdensity(p) + (1 - 1e-3) * p["b"][1] ** 2 / 2

    def with_slow_fits(p):  # They are sorted first, and are as slow as the slope.
        return values(p) | {"a_fit": p["b"][1] * X}

    starts = {name: np.zeros((8, *np.shape(start))) for name, start in START.items()}
    observable = OwnValues(model(slow_slope, with_slow_fits))
    options = {"key": 0, "num_steps": 200, "burn_in": 200, "observable": observable}
    found = gj.run(gj.MALA(slow_slope, 0.2), starts, **options)
    assert found.warnings and all("b[slope]" in warning for warning in found.warnings)


def test_a_run_that_is_short_of_its_goal_blames_a_derived_value_last():
    noise = np.random.default_rng(0).normal(size=(3, 8, 400))
    series = np.stack([noise[0].cumsum(1), np.repeat(noise[1, :, :40], 10, 1), noise[2]])
    estimates = estimate(batches_of_values(series.transpose(1, 2, 0)))
    names = ["fit", "slow", "quick"].copy
    for derived, blamed in ([True, False, False], "slow"), ([True, True, False], "fit"):
        by_ranks = of_convergence(series, names, 1000, np.array(derived))
        by_means = of_precision(estimates, names, np.array(derived), 1000, None)
        assert f"of {blamed} " in by_ranks.finding and f"of {blamed} " in by_means.finding
        assert by_means.factor == pytest.approx(1000 / estimates.ess[0])


@pytest.mark.parametrize(("scale", "codes"), [(0.8, []), (4, ["heavy_tails"])])
def test_skewed_fitted_values_draw_a_warning_only_if_their_means_are_in_doubt(scale, codes):
    def with_rates(p):
        return values(p) | {"a_fit": jnp.exp(scale * jnp.tile(p["year"], 8))}

    found = gj.sample(model(constrain=with_rates), num_steps=500)
    assert [warning.code for warning in found.warnings] == codes
