"""Stored files open for good. Never replace one: add another for each new version.

`python -m tests.test_old_files` writes the fixtures of the newest version that are missing.
"""

import dataclasses
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import stats

import gmala_jax as gj
from gmala_jax._experiments.documents import read_document
from gmala_jax._experiments.measurement import measurement_from_json
from tests.long_runs import assert_same, run, sample

FIXTURES = Path(__file__).parent / "fixtures"
NUM_STEPS, NEWEST, NEWEST_COMMAND = 23, 8, 7  # A result is named for the checkpoint beside it.
# A call, and one exact mean: x₁² under the weight, which makes x₁ ~ N(0.1, 1), and x₂.
CALLS = {"run": (run, 0, 1.01), "sample": (sample, 1, 0.3)}


versions = pytest.mark.parametrize("version", range(1, NEWEST + 1))


@versions
@pytest.mark.parametrize("name", CALLS)
def test_a_checkpoint_gives_its_result_and_goes_on(name, version, tmp_path):
    call, index, exact = CALLS[name]
    path = shutil.copy(FIXTURES / f"{name}-checkpoint-{version}.npz", tmp_path)
    then = gj.Result.load(FIXTURES / f"{name}-result-{version}.npz")
    now = call(num_steps=NUM_STEPS, checkpoint=path)
    for field in "mean", "standard_deviation", "draws", "state", "seconds", "num_gradients":
        jax.tree.map(np.testing.assert_allclose, getattr(now, field), getattr(then, field))
    later = call(num_steps=3000, checkpoint=path)
    np.testing.assert_array_equal(later.draws[:, : then.draws.shape[1]], then.draws)
    assert abs(later.mean[index] - exact) < 4.5 * later.standard_error[index]


@versions
def test_a_result_can_be_shown_and_its_warnings_have_codes(version):
    result = gj.Result.load(FIXTURES / f"run-result-{version}.npz")
    assert "GMALA" in str(result.summary())
    assert [warning.code for warning in result.warnings] == ["too_short"]


def test_the_warnings_of_version_1_keep_their_words_and_gain_codes():
    saved = gj.Result.load(FIXTURES / "warned-result-1.npz")
    pickled = pickle.loads((FIXTURES / "warned-result-1.pickle").read_bytes())
    assert_same(pickled, saved, ignore=())
    assert saved.warnings[1].endswith("for example with jnp.where.")
    for result in saved, pickled:
        assert [warning.code for warning in result.warnings] == [
            "too_short",
            "nonfinite_observable",
        ]


def test_a_pickled_sweep_of_version_1_loads():
    found = pickle.loads((FIXTURES / "warned-sweep-1.pickle").read_bytes())
    assert found.best().parameters["step_size"] in (0.1, 0.2)
    assert "too short" in found.table()
    assert found.best().estimates[0].label == found.best().estimates[0].name
    assert isinstance(found.best(), gj.Result)
    assert found.best() == dataclasses.replace(found.best()) != found.points
    assert 0 < found.best().rejection_rate < 0.5


@pytest.mark.slow
def test_pickled_maps_and_parts_of_version_1_load_in_a_fresh_process():
    script = f"""
import pathlib, pickle
parts = pickle.loads(pathlib.Path({str(FIXTURES / "parts-1.pickle")!r}).read_bytes())
import gmala_jax as gj, numpy as np
assert np.allclose(parts["dense"].forward(np.ones(2)), 0.5)
assert np.allclose(parts["learned"].forward(np.ones(2)), 1)
assert isinstance(parts["sampler"].proposal.solver, gj.Newton)
sampler = gj.GMALA(lambda x: -x @ x / 2, 0.3, parts["sampler"].skew, parts["sampler"].proposal)
assert gj.run(sampler, np.zeros((16, 2)), key=0, num_steps=100).acceptance_rate > 0.8
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize("version", range(1, NEWEST_COMMAND + 1))
def test_a_commands_json_is_read_with_its_codes(version):
    document = read_document(FIXTURES / f"sample-command-{version}.json", "sample")
    run = measurement_from_json(document)
    assert (document["version"], run.num_steps, run.warnings[0].code) == (version, 3, "too_short")
    assert run.estimates[0].label == run.estimates[0].name == "observable"


def tempered(**options):
    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal(0, 3))
        numpyro.sample("y", numpyro.distributions.Normal(abs(x - 1), 0.2), obs=np.array([3.0]))

    numpyro = pytest.importorskip("numpyro")
    return gj.sample(gj.from_numpyro(model), tempering=True, **options)


@pytest.mark.slow
@pytest.mark.parametrize("version", range(3, NEWEST + 1))
def test_a_tempered_checkpoint_gives_its_result_and_goes_on(version, tmp_path):
    path = shutil.copy(FIXTURES / f"tempered-checkpoint-{version}.npz", tmp_path)
    then = gj.Result.load(FIXTURES / f"tempered-result-{version}.npz")
    now = tempered(num_steps=NUM_STEPS, checkpoint=path)
    assert now.log_normalizer == pytest.approx(then.log_normalizer)
    assert "round trips" in str(then.summary()) and then._observed_data["y"] == 3
    later = tempered(num_steps=2000, checkpoint=path)
    assert set(later.draw_stats) == set(then.draw_stats)  # No energy where early draws lack it.
    exact = np.log(stats.norm.pdf([-2, 4], scale=np.hypot(3, 0.2)).sum())
    assert abs(later.log_normalizer - exact) < 4.5 * later.log_normalizer_error


def controlled_run(**options):
    return run(log_weight=None, control_variates=True, **options)


def controlled_sample(**options):
    return sample(method="auto", num_chains=None, control_variates=True, **options)


CONTROLLED = {"controlled-run": controlled_run, "controlled-sample": controlled_sample}


@pytest.mark.parametrize("version", range(8, NEWEST + 1))
@pytest.mark.parametrize("name", CONTROLLED)
def test_a_checkpoint_keeps_its_control_variates(name, version, tmp_path):
    call, (_, index, exact) = CONTROLLED[name], CALLS[name.removeprefix("controlled-")]
    path = shutil.copy(FIXTURES / f"{name}-checkpoint-{version}.npz", tmp_path)
    then = gj.Result.load(FIXTURES / f"{name}-result-{version}.npz")
    np.testing.assert_allclose(call(num_steps=NUM_STEPS, checkpoint=path).mean, then.mean)
    assert "with control variates" in str(then.summary())
    later = call(num_steps=3000, checkpoint=path)
    assert abs(later.mean[index] - round(exact, 1)) < 4.5 * later.standard_error[index]
    fit, old_fit = (result.settings["control_variates"] for result in (later, then))
    assert fit["gains"][index] > 1  # Where the estimate is the plain one, it is exactly 1.
    assert all(fit[key] == old_fit[key] for key in ("degree", "num_terms", "num_draws"))


@pytest.mark.parametrize("form", ["IndependentHierarchy", "CrossedHierarchy"])
def test_a_pickled_hierarchical_map_is_the_same_function_and_still_samples(form):
    """The file holds maps that commit c5aabb6 fitted to this funnel, and some of their values."""

    def funnel(x):
        return -(x[0] ** 2 + np.ones(5) @ (x[1:] ** 2 * jax.numpy.exp(-2 * x[0]) + 2 * x[0])) / 2

    map, z, x = pickle.loads((FIXTURES / "hierarchical-maps-3.pickle").read_bytes())[form]
    assert type(map.hierarchy).__name__ == form
    np.testing.assert_allclose(map.inverse_rows(z).x, x, atol=1e-10)
    np.testing.assert_allclose(map.forward_rows(x), z, atol=1e-8)
    result = gj.sample(funnel, np.zeros(6), precondition=map, min_ess=1000)
    assert abs(result.mean[0]) < 4.5 * result.standard_error[0]
    assert result.num_gradients < 10_000


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    calls = {name: call for name, (call, *_) in CALLS.items()} | {"tempered": tempered} | CONTROLLED
    for name, call in calls.items():
        path = FIXTURES / f"{name}-checkpoint-{NEWEST}.npz"
        if not path.exists():
            call(num_steps=NUM_STEPS, checkpoint=path).save(
                FIXTURES / f"{name}-result-{NEWEST}.npz"
            )
            Path(f"{path}.lock").unlink(missing_ok=True)
