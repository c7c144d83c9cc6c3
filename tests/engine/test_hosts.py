"""Two real processes on loopback give the answer of one."""

import ctypes
import functools
import signal
import socket
from unittest import mock

import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._cli.main import main
from gmala_jax._engine import placement
from tests.long_runs import (
    assert_close,
    assert_same,
    at_step,
    finish,
    full_disk,
    press_ctrl_c,
    run,
    sample,
    start_script,
    terminate,
)

WORKER = """
import signal, sys
from pathlib import Path
import jax

address, rank, folder = sys.argv[1], int(sys.argv[2]), Path(sys.argv[3])
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
signal.signal(signal.SIGINT, signal.default_int_handler)
from tests.engine import test_hosts

getattr(test_hosts, sys.argv[4])(rank, folder)
"""


def work(rank, folder):
    """What each process does. Only the first is given a checkpoint path that exists."""

    def only_in(which, action):
        return action if rank == which else lambda: None

    def keep(name, result):
        result.save(folder / f"{name}-{rank}.npz")

    path = folder / ("checkpoint.npz" if rank == 0 else "elsewhere/checkpoint.npz")
    keep("whole", run(num_steps=100, progress=True))
    with mock.patch.object(placement, "is_accelerated", lambda device: True):
        keep("accelerated", run(num_steps=100))
    keep("one chain", run(positions=np.ones((1, 2)), num_steps=100))
    with at_step(20, only_in(0, terminate)), pytest.raises(SystemExit):
        run(num_steps=100, checkpoint=path)
    with at_step(60, only_in(1, press_ctrl_c)):
        keep("partial", run(num_steps=100, checkpoint=path))
    with pytest.warns(RuntimeWarning, match="could not be saved"), full_disk():
        run(num_steps=100, checkpoint=path)
    keep("resumed", run(num_steps=100, checkpoint=path))
    with pytest.raises(ValueError, match="other settings"):
        run(key=2, checkpoint=path)
    with pytest.raises(ValueError, match="cannot be written"):
        run(checkpoint=path / "below a file")
    with pytest.raises(ValueError, match="`key` differs between the processes"):
        run(key=rank)


def native_handlers():
    """What the system holds, which Python's `signal` does not show."""
    get = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return [get(number) for number in (signal.SIGINT, signal.SIGTERM)]


def terminated_work(rank, folder):
    before, action = native_handlers(), terminate if rank == 1 else lambda: None
    assert before[1] and signal.getsignal(signal.SIGTERM) == signal.SIG_DFL  # JAX's own.
    for call in sample, functools.partial(sample, checkpoint=folder), run:
        with at_step(5, action), pytest.raises(SystemExit) as stop:
            call()
        assert stop.value.code == 143 and native_handlers() == before


@pytest.mark.slow
def test_sigterm_stops_both_processes_in_warm_up_and_leaves_the_handlers_as_they_were(tmp_path):
    start_both("terminated_work", tmp_path)


def free_address():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{free.getsockname()[1]}"


def finish_all(processes):
    try:
        return [finish(process) for process in processes]
    finally:
        for process in processes:
            process.kill()


def start_both(name, folder):
    address = free_address()
    return finish_all([start_script(WORKER, address, rank, folder, name) for rank in range(2)])


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    return folder, start_both("work", folder)


@pytest.fixture
def load(job):
    def load(name):
        first, second = (gj.Result.load(job[0] / f"{name}-{rank}.npz") for rank in range(2))
        assert_same(first, second, ignore=())
        return first

    return load


def test_two_processes_give_the_answer_of_one(load):
    expected = run(num_steps=100)
    for result in load("whole"), load("accelerated"):
        assert_close(result, expected)
        np.testing.assert_allclose(result.standard_deviation, expected.standard_deviation)


def test_fewer_chains_than_processes_work(load):
    assert load("one chain").draws.shape == (1, 9, 2)


def test_signals_to_either_process_stop_both_and_lose_nothing(load):
    assert load("partial").is_partial and load("partial").num_steps == 30
    assert_same(load("resumed"), load("whole"))


def test_one_process_resumes_what_two_saved(job):
    assert_close(run(num_steps=150, checkpoint=job[0]), run(num_steps=150))


def test_only_the_first_process_writes_and_shows_progress(job):
    folder, (first, second) = job
    assert not (folder / "elsewhere").exists()
    assert "Sampling" in first.errors and "Sampling" not in second.errors


def command_work(rank, folder):
    """Each process is given a folder of its own, to show who writes."""
    flags = "--chains", 64, "--steps", 20, "--out", folder / str(rank)
    assert main(["compare", "quartic", *flags]) == 0
    assert main(["sample", "quartic", "--method", "mala", "--no-learn-map", *flags]) == 0
    (folder / "file").touch()
    blocked = folder / "file" if rank == 0 else folder / "free"
    assert main(["compare", "quartic", "--out", blocked]) == 2


@pytest.mark.slow
def test_only_the_first_process_of_a_command_prints_and_writes(tmp_path):
    first, second = start_both("command_work", tmp_path)
    assert "GHMALA" in first.output and "std. error" in first.output
    assert "MALA" not in second.output
    written = {path.name for path in (tmp_path / "0").iterdir()}
    reports = {f"{name}.{kind}" for name in ("compare", "sample") for kind in ("json", "png")}
    assert written == {*reports, "result.npz", "result.nc"}
    assert not (tmp_path / "1").exists() and not (tmp_path / "free").exists()
    assert "cannot write" in first.errors and "cannot write" in second.errors


def tuned_work(rank, folder):
    sample(num_steps=20, checkpoint=folder)
    sample(num_steps=60, checkpoint=folder).save(folder / f"result-{rank}.npz")


@pytest.mark.slow
def test_two_processes_tune_as_one_ensemble_and_one_resumes_it(tmp_path):
    start_both("tuned_work", tmp_path)
    first, second = (gj.Result.load(tmp_path / f"result-{rank}.npz") for rank in range(2))
    assert_same(first, second, ignore=())
    assert first.draws.shape == (64, 60, 2)
    resumed = sample(num_steps=1000, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.draws[:, :60], first.draws)
    assert resumed.settings["step_size"] == first.settings["step_size"]
    assert (np.abs(resumed.mean - [0, 0.3]) < 4.5 * resumed.standard_error).all()


@pytest.mark.slow
def test_the_example_prints_once_from_two_processes():
    code = "import runpy; runpy.run_path('examples/multi_host.py')"
    options = "--coordinator", free_address(), "--processes", 2, "--steps", 200, "--rank"
    first, second = finish_all([start_script(code, *options, rank) for rank in range(2)])
    assert "Processes: 2" in first.output and "mean" not in second.output
