"""`compare`, and the ranking of a sweep by each unit of work."""

import dataclasses
import pickle
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._experiments import tables
from tests.long_runs import assert_same, at_step, press_ctrl_c

STARTS = np.random.default_rng(0).normal(size=(64, 2))
OPTIONS = {"key": 0, "num_steps": 500}
ODD_NAME = r"$\bad{$ [red]/../x"


def normal(x):
    return -x @ x / 2


def autoregression(shift):
    """It is exact only without a shift. It never calls the density, so its cost is unknown."""

    def step(key, x):
        return 0.6 * x + 0.8 * jax.random.normal(key, x.shape) + shift, None

    return gj.External(normal, lambda fn: SimpleNamespace(init=lambda x: x, step=step))


@pytest.fixture(scope="module")
def samplers():
    return {"MALA": gj.MALA(normal, 0.5), ODD_NAME: autoregression(np.zeros(2))}


@pytest.fixture(scope="module")
def found(samplers):
    return gj.compare(samplers, STARTS, **OPTIONS)


def test_each_result_is_that_of_run_and_the_table_has_its_variances(samplers, found):
    mala, text = found.results["MALA"], str(found)
    alone = gj.run(samplers["MALA"], STARTS, **OPTIONS)
    np.testing.assert_array_equal(mala.chain_means, alone.chain_means)
    estimate, seconds = mala.estimates[0], mala.seconds / (64 * 500)
    for cost in 1, seconds:
        assert tables.number(cost * estimate.asymptotic_variance) in text
        assert tables.interval(cost * estimate.variance_low, cost * estimate.variance_high) in text
    assert found.means_agree and "The means agree" in text
    assert ODD_NAME in text and "unknown" in text and "nan" not in text
    assert str(pickle.loads(pickle.dumps(found))) == text


def test_the_figure_shows_names_as_text_and_an_unknown_cost_as_unknown(found):
    figure = found.plot()
    assert figure._repr_png_().startswith(b"\x89PNG")
    assert [label.get_text() for label in figure.axes[0].get_yticklabels()] == ["MALA", ODD_NAME]
    assert [text.get_text() for text in figure.axes[1].texts] == ["unknown"]
    point = figure.axes[0].lines[1].get_xdata()
    assert point == pytest.approx(found.results["MALA"].asymptotic_variance[0])


def test_a_biased_sampler_fails_the_check(samplers):
    biased = {"biased": autoregression(np.array([0, 0.05]))}
    found = gj.compare(samplers | biased, STARTS, burn_in=20, **OPTIONS)
    assert not found.means_agree
    assert "and biased differ on x[1]" in " ".join(str(found).split())


def test_means_without_error_bars_are_not_said_to_agree(samplers):
    found = gj.compare(samplers | {"stuck": gj.MALA(normal, 1e6)}, 0 * STARTS, **OPTIONS)
    assert not found.means_agree
    assert "cannot be checked" in str(found) and "Warning (stuck)" in str(found)


def test_ctrl_c_keeps_what_is_done_and_a_checkpoint_completes_it(samplers, found, tmp_path):
    with at_step(100, press_ctrl_c):
        partial = gj.compare(samplers, STARTS, checkpoint=tmp_path, **OPTIONS)
    assert partial.is_partial and list(partial.results) == ["MALA"] and "partial" in str(partial)
    whole = gj.compare(samplers, STARTS, checkpoint=tmp_path, **OPTIONS)
    assert not whole.is_partial and len(list(tmp_path.glob("*.npz"))) == 2
    assert_same(whole.results["MALA"], found.results["MALA"], ignore=("seconds", "estimates"))


@pytest.mark.parametrize("given", [{}, [gj.MALA(normal, 0.5)], {"a": normal}, {1: None}])
def test_anything_but_named_samplers_is_refused(given):
    with pytest.raises(TypeError, match="`samplers"):
        gj.compare(given, STARTS, **OPTIONS)


def test_the_best_point_depends_on_the_unit_of_work(found):
    def point(variance, gradients, seconds):
        run = found.results["MALA"]
        estimates = tuple(
            dataclasses.replace(e, asymptotic_variance=variance) for e in run.estimates
        )
        return dataclasses.replace(
            run, estimates=estimates, num_gradients=gradients, seconds=seconds
        )

    sweep = gj.Sweep((point(1, 9, 9), point(2, 1, 9), point(3, 9, 1)))
    assert tuple(sweep.best(per) for per in ("step", "gradient", "second")) == sweep.points
    assert sweep.best() is sweep.points[0]
    with pytest.raises(ValueError, match="`per` must be"):
        sweep.best(per="hour")
