"""`sample` resumes with the settings that it tuned, and stops where an unbroken run would."""

import contextlib
import functools
import shutil
from unittest import mock

import jax
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax import _sample as module
from gmala_jax._engine import draws
from gmala_jax._maps.linear.map import DenseMap, DiagonalMap, LowRankMap
from gmala_jax._results.archive import Archive
from gmala_jax._warmup.settings import FAMILIES, Settings
from gmala_jax._warmup.tuned import Tuned
from tests.engine.checkpoints.test_interrupts import handlers  # noqa: F401
from tests.kernel_cases import Squash
from tests.long_runs import assert_same, at_step, banana, press_ctrl_c, run, sample
from tests.maps.test_curved import random_map


@contextlib.contextmanager
def no_tuning():
    with mock.patch.object(module, "warm_up", side_effect=AssertionError("It tuned again.")):
        yield


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "sample.npz"
    sample(num_steps=5, checkpoint=path)
    return path


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copy(original, tmp_path / "sample.npz")


def test_an_interrupted_sample_resumes_without_tuning_to_the_same_bits(saved):
    with no_tuning():
        with at_step(40, press_ctrl_c):
            assert sample(checkpoint=saved).is_partial
        resumed = sample(checkpoint=saved)
    assert_same(resumed, sample())


def test_neither_a_pause_nor_a_looser_goal_changes_where_a_run_stops(saved):
    with no_tuning():
        assert "ran out" in sample(min_ess=3000, num_steps=31, checkpoint=saved).warnings[-1]
        loose = sample(min_ess=3000, checkpoint=saved)
        assert_same(sample(min_ess=3000, checkpoint=saved), loose, ignore=())
        with at_step(loose.num_steps + 10, press_ctrl_c):
            assert sample(min_ess=30_000, checkpoint=saved).is_partial
        tight = sample(min_ess=30_000, checkpoint=saved)
    assert 3000 <= loose.ess.min() < 30_000 <= tight.ess.min()
    assert_same(tight, sample(min_ess=30_000))


def test_draws_that_were_thinned_to_the_budget_resume(tmp_path):
    with mock.patch.object(draws, "_MOST_DRAWS", 64 * 10):
        for num_steps in 10, 21, 40, 100:
            resumed = sample(num_steps=num_steps, checkpoint=tmp_path)
        assert resumed.settings["keep_every"] == 16
        assert_same(resumed, sample(num_steps=100))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"logdensity_fn": functools.partial(banana, bend=0.4)}, "another target"),
        ({"observable": lambda x: x[0]}, "observable"),
        ({"method": "gmala"}, "`method` is mala there and gmala here"),
        ({"precondition": [1, 2]}, "precondition"),
        ({"num_chains": 65}, "num_chains"),
        ({"key": 1}, "key"),
        ({"num_steps": 4}, "num_steps"),
    ],
)
def test_another_call_is_refused_before_any_tuning(changes, message, saved):
    before = saved.read_bytes()
    with no_tuning(), pytest.raises(ValueError, match=message):
        sample(checkpoint=saved, **changes)
    assert saved.read_bytes() == before


def test_run_refuses_the_checkpoint_of_sample(saved):
    with pytest.raises(ValueError, match="`function` is sample there and run here"):
        run(checkpoint=saved)


@pytest.mark.parametrize(
    "make_map",
    [
        lambda: None,
        lambda: DiagonalMap(np.zeros(2), np.ones(2)),
        lambda: DenseMap(np.zeros(2), 2 * np.eye(2), np.eye(2) / 2),
        lambda: LowRankMap(np.zeros(2), np.ones(2), np.eye(1, 2), np.full(1, 3.0)),
        lambda: random_map(2),
        Squash,
    ],
)
def test_every_kind_of_map_comes_back(make_map, tmp_path):
    map, archive = make_map(), Archive("tuned", version=1)
    precondition = map if isinstance(map, Squash) else True
    settings = Settings(FAMILIES[-1], np.arange(2), 0.3, 0.1, 0.7, 2, axes=np.eye(2), map=map)
    archive.write(tmp_path / "a", Tuned(settings, np.ones((3, 2)), 1.5, 9, 99, 4.0).stored())
    restored = Tuned.restored(archive.read(tmp_path / "a"), precondition).settings
    jax.tree.map(np.testing.assert_array_equal, restored.sampler(banana), settings.sampler(banana))


def test_the_families_keep_the_names_that_checkpoints_hold():
    assert {family.name for family in FAMILIES} >= {
        "mala", "gmala-exponential", "gmala-midpoint", "ghmala-rotation", "ghmala-leapfrog",
        "ghmala-midpoint", "hmc",
    }  # fmt: skip


@pytest.mark.slow
def test_a_model_resumes_in_its_own_names(tmp_path):
    model = gj.Model(banana, np.zeros(2), lambda x: {"scale": jax.numpy.exp(x[0]), "y": x[1]})
    call = functools.partial(gj.sample, model, method="ghmala", learn_map=False)
    call(num_steps=10, checkpoint=tmp_path)
    assert_same(call(num_steps=50, checkpoint=tmp_path), call(num_steps=50))
