"""`gmala benchmark`, mostly on one small target of its own so that little is compiled."""

import time
from unittest import mock

import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._cli.main import main
from gmala_jax._experiments.device import cases, timing
from gmala_jax._experiments.documents import read_document
from gmala_jax._experiments.measurement import measurement_from_json
from tests.long_runs import at_step, press_ctrl_c


def normal(x):
    return -x @ x / 2


def first(x):
    return x[0]


@pytest.fixture
def benchmark(tmp_path):
    def draw(seed, count):
        return np.random.default_rng(seed).normal(size=(count, 2))

    def call(*words, status=0):
        assert main(["benchmark", "--target", "warped", "--out", tmp_path, *words]) == status
        return read_document(tmp_path / "benchmark.json", "benchmark")

    samplers = {"MALA": gj.MALA(normal, 0.5), "too bold": gj.MALA(normal, 1e6)}
    case = cases.Case(samplers, first, 0.0, draw, 2)
    with mock.patch.dict(cases.CASES, warped=lambda dtype: case):
        yield call


def test_it_names_the_device_marks_a_stuck_run_and_skips_what_cannot_fit(
    benchmark, tmp_path, capsys
):
    report = benchmark("--chains", "1e12", "64", "--steps", "500")
    small, vast = report["trials"]
    assert (report["device"], report["dtype"], report["is_partial"]) == ("cpu", "float32", False)
    assert [measurement_from_json(run).num_steps for run in small["samplers"].values()] == [500] * 2
    assert small["samplers"]["too bold"]["warning_codes"] == ["stuck"]
    assert not vast["samplers"] and "would need" in vast["skipped"]["MALA"]
    lines = capsys.readouterr().out.splitlines()
    assert lines[0].startswith("cpu, float32")
    assert [line.endswith("stuck") for line in lines if line.startswith("64")] == [False, True]
    assert (tmp_path / "benchmark.png").read_bytes().startswith(b"\x89PNG")


def test_its_seconds_include_the_work_on_the_host(benchmark):
    def slowed(*arguments, **options):
        time.sleep(0.2)
        return gj.run(*arguments, **options)

    with mock.patch.object(timing, "run", slowed):
        report = benchmark("--chains", "64", "--steps", "50")
    assert report["trials"][0]["samplers"]["MALA"]["seconds"] > 0.2


def test_ctrl_c_leaves_a_partial_report(benchmark, capsys):
    with at_step(100, press_ctrl_c):
        report = benchmark("--chains", "64", "--steps", "500", status=130)
    assert report["is_partial"] and "partial" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("target", ["gaussian", "logistic"])
def test_all_samplers_agree_on_a_larger_target(target, tmp_path):
    words = "--target", target, "--chains", "64", "--steps", "1000", "--out", tmp_path
    assert main(["benchmark", *words]) == 0
    (trial,) = read_document(tmp_path / "benchmark.json", "benchmark")["trials"]
    assert trial["means_agree"] and {"MALA", "GMALA", "GHMALA", "HMC"} <= set(trial["samplers"])
    for run in trial["samplers"].values():
        (estimate,) = run["estimates"]
        error = estimate["mean"] - (trial["exact_mean"] or estimate["mean"])
        assert abs(error) < 4.5 * estimate["standard_error"]
