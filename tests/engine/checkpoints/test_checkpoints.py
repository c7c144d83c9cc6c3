"""A run that is stopped loses nothing, and a file that does not fit is refused untouched."""

import errno
import functools
import math
import os
import re
import shutil
import time
from pathlib import Path
from unittest import mock

import filelock
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._results.archive import Archive
from tests.long_runs import (
    assert_same,
    at_step,
    banana,
    finish,
    full_disk,
    make_sampler,
    run,
    start_script,
)

FORMAT = Archive("checkpoint", version=8)


@pytest.fixture(scope="module")
def unbroken():
    return run()


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run.npz"
    run(num_steps=600, checkpoint=path)
    return path


@pytest.fixture
def saved(original, path):
    return shutil.copy(original, path)


def crash():
    raise MemoryError


def steps_in(path):
    return FORMAT.read(path)["state"]["step"]


def assert_refused(path, message, **changes):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(checkpoint=path, **changes)
    assert path.read_bytes() == before


def test_saving_changes_no_bit(unbroken, path):
    assert_same(run(checkpoint=path), unbroken)


@pytest.mark.parametrize("step", [1, 15, 30, 31, 100])
def test_a_run_that_crashed_resumes_to_the_same_bits(step, unbroken, path):
    with at_step(step, crash), pytest.raises(MemoryError):
        run(checkpoint=path, checkpoint_every=0)
    assert step - 7 <= steps_in(path) < step
    assert_same(run(checkpoint=path), unbroken)


def test_more_steps_extend_a_finished_run(unbroken, path):
    for num_steps in 1, 10, 11, 603, 1499:
        assert run(num_steps=num_steps, checkpoint=path).num_steps == num_steps
    assert_same(run(checkpoint=path), unbroken)


def test_a_finished_run_is_returned_with_no_step_and_no_write(path):
    first = run(checkpoint=path)
    before = path.stat().st_ino
    with mock.patch.object(Ensemble, "advance", crash):
        assert_same(run(checkpoint=path), first, ignore=())
    assert path.stat().st_ino == before


def test_a_plain_float32_run_over_a_pytree_resumes(path):
    sampler = gj.MALA(lambda x: banana([x["a"], x["b"][0]]), 0.3)
    positions = {"a": np.zeros(200, np.float32), "b": np.ones((200, 1), np.float32)}
    plain = functools.partial(gj.run, sampler, positions, key=0)
    plain(num_steps=45, checkpoint=path)
    assert_same(plain(num_steps=200, checkpoint=path), plain(num_steps=200))


def test_a_folder_holds_the_checkpoint_and_missing_folders_are_made(tmp_path):
    run(num_steps=5, checkpoint=tmp_path)
    run(num_steps=5, checkpoint=str(tmp_path / "a" / "b é" / "[run]"))
    assert steps_in(tmp_path / "checkpoint.npz") == steps_in(tmp_path / "a/b é/[run]") == 35


def test_other_code_for_the_same_density_resumes(saved, unbroken):
    def expanded(x):
        return jnp.sum(-x * x * jnp.array([0.5, 1])) + 0.6 * x[1] * x[0] ** 2 - 0.09 * x[0] ** 4

    result = run(sampler=make_sampler(expanded), num_steps=620, checkpoint=saved)
    np.testing.assert_array_equal(result.draws[:, :54], unbroken.draws[:, :54])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sampler": make_sampler(lambda x: banana(x, 0.3001))}, "another target.*logdensity_fn"),
        ({"positions": np.zeros((7, 3))}, r"another target.*x\[2\] there and x\[3\] here"),
        ({"sampler": make_sampler(step_size=0.5)}, "settings.*step_size` is 0.4 there and 0.5"),
        ({"sampler": make_sampler(alpha=2.0)}, "settings.*skew"),
        ({"sampler": make_sampler(jitter=0.1)}, "settings.*jitter"),
        ({"sampler": make_sampler(proposal=gj.Midpoint())}, "Euler there and Midpoint here"),
        ({"sampler": make_sampler(preconditioner=None)}, "settings.*preconditioner"),
        ({"sampler": make_sampler(truncation=gj.Truncation(5))}, "settings.*max_gradient"),
        ({"sampler": gj.MALA(banana, 0.4)}, "GMALA there and MALA here"),
        ({"positions": np.zeros((7, 2))}, "settings.*positions"),
        ({"positions": np.zeros((8, 2))}, "settings.*num_chains"),
        ({"positions": np.zeros((7, 2), np.float32)}, "settings.*dtype"),
        ({"key": 2}, "settings.*key"),
        ({"burn_in": 0}, "settings.*burn_in"),
        ({"keep_every": None}, "settings.*keep_every"),
        ({"num_steps": 599}, "600 steps, and `num_steps` is 599"),
        ({"observable": jnp.abs}, "settings.*observable"),
        ({"observable": None}, "settings.*observable"),
        ({"log_weight": None}, "settings.*log_weight"),
    ],
)
def test_another_call_is_refused(changes, message, saved):
    assert_refused(saved, message, **changes)


def test_another_field_is_refused(path):
    def sampler(strength):
        return gj.GMALA(banana, 0.4, gj.Field(lambda x: strength * x[::-1]), gj.Euler())

    run(sampler=sampler(0.1), num_steps=5, checkpoint=path)
    assert_refused(path, "settings.*skew", sampler=sampler(0.2))


@pytest.mark.parametrize("share", [0, 0.5, 0.999])
def test_a_truncated_file_is_refused(share, saved):
    whole = saved.read_bytes()
    saved.write_bytes(whole[: int(share * len(whole))])
    assert_refused(saved, "truncated")


def test_a_newer_format_is_refused(saved):
    Archive("checkpoint", version=FORMAT.version + 1).write(saved, FORMAT.read(saved))
    assert_refused(saved, "newer")


def test_a_file_of_another_kind_is_refused(unbroken, path):
    path.write_text("years of measurements")
    assert_refused(path, "not a checkpoint")
    unbroken.save(path)
    assert_refused(path, "not a checkpoint")


def test_a_second_job_on_one_path_is_refused_and_the_first_goes_on(unbroken, path):
    def second_job():
        assert_refused(path, "another job")

    with at_step(40, second_job):
        assert_same(run(checkpoint=path), unbroken)


def test_a_path_that_cannot_be_written_is_refused_before_any_work(path):
    path.write_text("a file, so not a folder")
    with mock.patch.object(Ensemble, "evaluate", crash):
        with pytest.raises(ValueError, match="cannot be written"):
            run(checkpoint=path / "run.npz")
        with full_disk(0), pytest.raises(ValueError, match="cannot be written"):
            run(checkpoint=path.with_name("other.npz"))


@pytest.mark.parametrize(
    "changes",
    [{"checkpoint": True}, {"checkpoint": ""}]
    + [{"checkpoint_every": every} for every in (-1, math.nan, None)],
)
def test_senseless_arguments_are_refused(changes):
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(changes))}` must"):
        run(**changes)


def test_a_full_disk_costs_neither_the_last_checkpoint_nor_the_run(saved, unbroken):
    before = saved.read_bytes()
    with pytest.warns(RuntimeWarning, match="could not be saved"), full_disk():
        result = run(checkpoint=saved)
    assert_same(result, unbroken)
    assert saved.read_bytes() == before
    assert not list(saved.parent.glob("*.tmp"))


@pytest.mark.parametrize(("number", "asks_for_room"), [(errno.EACCES, False), (errno.ENOSPC, True)])
def test_a_failed_rename_gives_the_systems_own_reason(number, asks_for_room, saved, unbroken):
    before, failure = saved.read_bytes(), OSError(number, os.strerror(number))
    with (
        mock.patch.object(os, "replace", side_effect=failure),
        pytest.warns(RuntimeWarning, match=os.strerror(number)) as caught,
    ):
        assert_same(run(checkpoint=saved), unbroken)
    assert ("Make room" in str(caught[0].message)) == asks_for_room
    assert saved.read_bytes() == before


def test_a_killed_jobs_lock_is_named_where_there_is_no_flock(path, monkeypatch):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    lock = Path(f"{path}.lock")
    lock.touch()
    with pytest.raises(ValueError, match=f"delete {re.escape(str(lock))}"):
        run(num_steps=5, checkpoint=path)
    lock.unlink()
    assert run(num_steps=5, checkpoint=path).num_steps == 5


def test_a_nan_gradient_is_remembered_across_a_pause(path):
    sampler = make_sampler(lambda x: banana(x) + 1e-9 * jnp.where(x[0] < 2, jnp.sqrt(2 - x[0]), 0))
    run(sampler=sampler, num_steps=333, checkpoint=path)
    resumed = run(sampler=sampler, checkpoint=path)
    assert resumed.warnings[0].code == "nonfinite_gradient"
    assert_same(resumed, run(sampler=sampler))


WORKER = """
import sys
from tests.long_runs import run
run(num_steps=10**7, checkpoint=sys.argv[1], checkpoint_every=0)
"""


@pytest.mark.slow
def test_kill_9_at_random_moments_loses_nothing(path):
    steps = [0]
    for attempt, delay in enumerate(np.random.default_rng(0).uniform(0, 0.3, 6)):
        process, before = start_script(WORKER, path), path.exists() and path.stat().st_mtime_ns

        def wait_until(condition, process=process):
            while not condition():
                if process.poll() is not None:
                    finish(process)

        try:
            wait_until(lambda t=before: path.exists() and path.stat().st_mtime_ns != t)
            with pytest.raises(ValueError, match="another job"):
                run(checkpoint=path)
            time.sleep(delay)
            if attempt % 2:  # Aim at the middle of a write.
                wait_until(lambda: any(path.parent.glob("*.tmp")))
        finally:
            process.kill()
            process.communicate()
        steps.append(steps_in(path))
    assert steps == sorted(steps) and steps[-1] > steps[1]
    num_steps = steps[-1] + 100
    assert_same(run(num_steps=num_steps, checkpoint=path), run(num_steps=num_steps))
    assert not list(path.parent.glob("*.tmp"))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_constant_is_another_target_and_another_order_of_summing_is_not(dtype, tmp_path):
    readings = np.random.default_rng(0).normal(size=5000).astype(dtype)

    def call(order=slice(None), constant=0.0, num_steps=5):
        y, constant = readings[order].copy(), np.array([constant], dtype)
        sampler = gj.MALA(lambda x: -jnp.sum((y - x) ** 2 / 2 + 0.9) + constant[0], 1e-4)
        starts, path = np.zeros((8, 1), dtype), tmp_path / "readings.npz"
        return gj.run(sampler, starts, key=0, num_steps=num_steps, checkpoint=path)

    call()
    with pytest.raises(ValueError, match="another target"):
        call(constant=1e6 * np.finfo(dtype).eps)  # 0.12 in float32, where ℓ is −7000.
    assert call(np.argsort(readings), num_steps=6).num_steps == 6
