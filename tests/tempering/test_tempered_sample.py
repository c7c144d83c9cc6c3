"""`sample(tempering=True)` as users call it."""

import json
import types
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import gmala_jax as gj
from benchmarks import multimodal_targets as cases
from gmala_jax._cli.main import main
from gmala_jax._warmup.tempering import mode_search
from tests import laws
from tests.engine.checkpoints.test_interrupts import handlers  # noqa: F401
from tests.long_runs import assert_same, at_step, finish, press_ctrl_c, start_script

TWO = cases.gaussian_mixture(
    np.array([[-5.0, 4], [5, -3]]), np.array([0.3, 0.6]), np.array([0.7, 0.3])
)


def tempered(case=TWO, **options):
    options = {"observable": case.indicators, "tempering": True} | options
    return gj.sample(case.target, case.start, **options)


def assert_right(case, result):
    assert not result.warnings
    if case.weights is not None:
        limit = laws.z_limit(len(case.weights))
        assert np.all(abs(result.mean - case.weights) < limit * result.standard_error)
    if case.log_normalizer is not None:
        error = result.log_normalizer_error
        assert abs(result.log_normalizer - case.log_normalizer) < laws.z_limit(1) * error < 0.4


@pytest.fixture(scope="module")
def result():
    return tempered()


def test_two_far_modes_get_their_weights_and_the_normalizer_is_right(result):
    assert_right(TWO, result)
    assert np.mean(result.draws[..., 0] < 0) == pytest.approx(result.mean[0])


def test_every_rung_counts_towards_the_gradients(result):
    num_rungs = len(result.settings["tempering"]["betas"])
    assert result.settings["num_substeps"] == 1
    assert result.num_gradients == num_rungs * result.num_chains * result.num_steps


def test_the_summary_the_plot_and_a_saved_file_show_the_ladder(result, tmp_path):
    result.save(tmp_path / "result.npz")
    loaded = gj.Result.load(tmp_path / "result.npz")
    assert_same(loaded, result, ignore=())
    trips = f"{result.settings['tempering']['round_trips'][0]:,}"
    text = " ".join(str(loaded.summary()).split())
    assert f"{trips} round trips" in text and "Swap rejection" in text and "Log normalizer" in text
    assert any(trips in axis.get_title() for axis in loaded.plot().axes)


@pytest.mark.fires("few_round_trips")
def test_too_few_round_trips_are_a_warning():
    assert "few_round_trips" in [warning.code for warning in tempered(num_steps=8).warnings]


@pytest.mark.slow
def test_without_tempering_there_is_no_normalizer_and_the_warning_names_the_option():
    result = gj.sample(
        lambda x: -jnp.sum((abs(x) - 1) ** 2) * 200,
        np.zeros(1),
        num_steps=500,
        method="hmc",
        learn_map=False,
    )
    assert result.log_normalizer is result.log_normalizer_error is None
    assert any(w.code == "separate_modes" and "`tempering=True`" in w for w in result.warnings)


@pytest.mark.slow
def test_a_run_that_is_stopped_in_warm_up_and_again_later_ends_with_the_same_bits(result, tmp_path):
    with at_step(50, press_ctrl_c), pytest.raises(KeyboardInterrupt):
        tempered(checkpoint=tmp_path)
    tempered(checkpoint=tmp_path, num_steps=11)
    with at_step(33, press_ctrl_c):
        assert tempered(checkpoint=tmp_path).is_partial
    assert_same(tempered(checkpoint=tmp_path), result)
    for change, name in ({"reference": 5.0}, "reference"), ({"tempering": False}, "tempering"):
        with pytest.raises(ValueError, match=f"other settings: `{name}`"):
            tempered(checkpoint=tmp_path, **change)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tempering": "prior"}, "True or False.*`reference`"),
        ({"tempering": False, "reference": 2.0}, "add `tempering=True`"),
        ({"precondition": False}, "Leave out `precondition`"),
        ({"reference": "prior"}, "from_numpyro"),
        ({"reference": "wide"}, 'must be "prior"'),
        ({"reference": -1}, "positive"),
        ({"reference": [1, 2, 3]}, "shaped like the position"),
        ({"reference": cases.dist.Normal(0, 3)}, r"\.expand\(\[2\]\)"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tempered(**options)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["eight_modes_2d", "two_modes_30d", "exchangeable_labels"])
def test_harder_targets_get_their_weights(name):
    case = cases.CASES[name](7)
    assert_right(case, tempered(case, max_standard_error=0.01))


@pytest.mark.slow
def test_a_box_as_the_reference_and_an_edge_to_the_target_in_float32_with_many_ladders():
    def logdensity_fn(x):
        return jnp.where(x[0] > 0, TWO.target(x - np.float32([5, 0])), jnp.nan)

    def is_left(x):
        return x[:1] < 5

    mass = 0.35 + 0.3  # The edge halves the left mode.
    weights = np.array([0.35 / mass])
    case = cases.Case(logdensity_fn, np.ones(2, np.float32), is_left, weights, 3 + np.log(mass))
    box = cases.dist.Uniform(-15, 15).expand([2])
    assert_right(case, tempered(case, reference=box, num_chains=40))


@pytest.mark.slow
@pytest.mark.fires("normalizers_differ")
def test_a_reference_that_is_not_normalised_is_noticed():
    def draw(key):
        return 4 * jax.random.normal(key, (2,))

    law = types.SimpleNamespace(log_prob=lambda x: -x @ x / 32, sample=draw)
    assert [warning.code for warning in tempered(reference=law).warnings] == ["normalizers_differ"]


@pytest.mark.slow
@pytest.mark.fires("many_modes")
def test_modes_that_the_fitted_reference_leaves_out_keep_their_weight_under_a_warning():
    with mock.patch.multiple(mode_search, _FEWEST_KEPT=1, _MOST_KEPT=1):
        result = tempered()
    assert "many_modes" in [warning.code for warning in result.warnings]
    assert np.all(abs(result.mean - TWO.weights) < laws.z_limit(1) * result.standard_error)
    assert abs(result.log_normalizer - 3) < laws.z_limit(1) * result.log_normalizer_error


@pytest.mark.slow
def test_a_numpyro_model_starts_from_its_prior_and_gives_its_marginal_likelihood():
    case = cases.conjugate_regression(7)
    assert_right(case, tempered(case, reference="prior"))


@pytest.mark.slow
def test_so_does_a_pymc_model():
    pm, y = pytest.importorskip("pymc"), np.linspace(-1, 2, 20)
    with pm.Model() as model:
        variance = pm.InverseGamma("variance", 3, 2)
        pm.Dirichlet("unused", np.ones(3))
        pm.Normal("y", pm.Normal("mean", 0, variance**0.5), variance**0.5, observed=y)
    exact = stats.multivariate_t(shape=2 / 3 * (np.eye(20) + 1), df=6).logpdf(y)
    case = cases.Case(gj.from_pymc(model), None, None, None, exact)
    assert_right(case, tempered(case, reference="prior"))


WORKER = """
import sys
import jax
jax.config.update("jax_num_cpu_devices", 2)
from tests.tempering.test_tempered_sample import tempered

tempered(num_steps=10, checkpoint=sys.argv[1]).save(sys.argv[1] + "/result.npz")
"""


@pytest.mark.slow
def test_two_devices_begin_a_run_that_one_finishes(tmp_path):
    finish(start_script(WORKER, tmp_path))
    assert gj.Result.load(tmp_path / "result.npz").settings["num_devices"] == 2
    assert_right(TWO, tempered(checkpoint=tmp_path))


def test_the_command_takes_the_flags_and_reports_the_normalizer(tmp_path, capsys):
    model = tmp_path / "model.py"
    model.write_text(
        "from tests.tempering.test_tempered_sample import TWO\nf, which = TWO[0], TWO[2]"
    )
    flags = "--dim", 2, "--observable", "which", "--tempering", "--reference", 4, "--out", tmp_path
    assert main(["sample", f"{model}:f", *flags]) == 0
    assert "round trips" in capsys.readouterr().out
    report = json.loads((tmp_path / "sample.json").read_text())
    assert abs(report["log_normalizer"] - 3) < laws.z_limit(1) * report["log_normalizer_error"]
