"""The `gmala` command, as its users meet it."""

import codecs
import io
import json
import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._cli.arguments import parse
from gmala_jax._cli.inputs import load_inputs
from gmala_jax._cli.main import main
from gmala_jax._cli.model_file import ModelFiles
from gmala_jax._engine.ensemble import Ensemble
from tests.engine.checkpoints.test_interrupts import handlers  # noqa: F401

EIGHT_SCHOOLS = Path(__file__).parents[2] / "examples" / "eight_schools.py"
SAMPLERS = ["MALA", "GMALA", "GHMALA"]
MODEL = """\
import jax.numpy as jnp

initial_position = [0.0, 0.0]
far = {"a": 5, "b": [1, 2]}


def logdensity(x):
    return -jnp.sum((x - 1) ** 2) / 2


def observable(x):
    return {"θ [red] $\\\\bad{$": x[0], "square": x[1] ** 2}


def first(x):
    return x[0]
"""
# Every run of MODEL has these shapes, so that they share their compilations.
SMALL = "--step-size", "0.5", "--alpha", "1", "--chains", "64", "--burn-in", "100"


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("model.py").write_text(MODEL, encoding="utf-8")
    return "model.py:logdensity"


def read_json(path):
    """Python's own reader would take NaN and Infinity."""
    return json.loads(Path(path).read_text(), parse_constant=pytest.fail)


def subject_of(*words):
    with ModelFiles() as files:
        return load_inputs(parse(["compare", *words]), files)


def assert_near(estimate, exact, exact_error=0.0):
    assert abs(estimate["mean"] - exact) < 4.5 * np.hypot(estimate["standard_error"], exact_error)


def test_compare_prints_and_records_three_samplers_with_their_gains(model, capsys):
    assert main(["compare", model, *SMALL, "--steps", "1e3", "--seed", "7", "--out", "o/é"]) == 0
    text, report = capsys.readouterr().out, read_json("o/é/compare.json")
    assert (report["kind"], report["version"], report["is_partial"]) == ("compare", 7, False)
    assert (report["seed"], report["dtype"]) == (7, "float64")
    assert (report["device"], report["versions"]["jax"]) == ("cpu", jax.__version__)
    assert list(report["samplers"]) == SAMPLERS
    mala = report["samplers"]["MALA"]
    for own in report["samplers"].values():
        square, theta = own["estimates"]
        assert_near(square, 2)
        assert_near(theta, 1)
        factor = mala["estimates"][1]["asymptotic_variance"] / theta["asymptotic_variance"]
        work = mala["num_gradients"] / own["num_gradients"], mala["seconds"] / own["seconds"]
        assert list(own["gains"][1].values())[:3] == pytest.approx(factor * np.array([1, *work]))
        assert f"{factor:.2f}" in text
    assert r"θ [red] $\bad{$" in text
    assert "Warning" not in text and "\x1b" not in text
    assert Path("o/é/compare.png").read_bytes().startswith(b"\x89PNG")


def test_a_bad_run_shows_its_warnings_on_a_console_without_greek(model, monkeypatch):
    console = io.TextIOWrapper(io.BytesIO(), "ascii")
    monkeypatch.setattr(sys, "stdout", console)
    words = "--start", "-1e3,50", "--burn-in", "0", "--steps", "30", "--out", "o"
    assert main(["compare", model, *SMALL, *words]) == 0
    text = console.buffer.getvalue().decode()
    assert "Warning (MALA)" in text and "theta [red]" in text and "+/-" in text
    assert read_json("o/compare.json")["samplers"]["MALA"]["warnings"]


def test_ctrl_c_gives_a_partial_table_and_the_checkpoint_completes_it(model, capsys, monkeypatch):
    words = ["compare", model, *SMALL, "--steps", "500", "--out", "o"]
    advance = Ensemble.advance

    def interrupted(self, *arguments):
        if self.step > 100 and self.workload.kernel.mover is not None:
            signal.raise_signal(signal.SIGINT)
        return advance(self, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Ensemble, "advance", interrupted)
        assert main([*words, "--checkpoint", "saved"]) == 130
    assert "partial" in capsys.readouterr().out
    partial = read_json("o/compare.json")
    assert partial["is_partial"]
    assert [own["is_partial"] for own in partial["samplers"].values()] == [False, True]

    def finish(*more):
        assert main([*words, *more]) == 0
        return read_json("o/compare.json")["samplers"]

    resumed, whole = finish("--checkpoint", "saved"), finish()
    assert resumed["MALA"]["seconds"] == partial["samplers"]["MALA"]["seconds"]
    assert all(resumed[name]["estimates"] == whole[name]["estimates"] for name in SAMPLERS)
    assert main([*words, "--checkpoint", "saved", "--seed", "1"]) == 2


@pytest.mark.slow
def test_a_sweep_tries_the_grid_names_the_best_points_and_keeps_them(model, capsys):
    words = "--sweep", "--step-size", "0.05,0.5", "--alpha", "0", "1", "--steps", "1000"
    assert main(["compare", model, *SMALL, *words]) == 0
    report = read_json("gmala-sweep/compare-sweep.json")
    assert [len(report["sweeps"][name]) for name in SAMPLERS] == [2, 4, 4]
    assert report["samplers"]["MALA"]["parameters"] == {"step_size": 0.5}
    assert capsys.readouterr().out.count("95% interval") == 3
    assert Path("gmala-sweep/compare-sweep.png").exists()
    assert main(["compare", model, *SMALL, *words]) == 0
    assert read_json("gmala-sweep/compare-sweep.json") == report  # The seconds too.


@pytest.mark.parametrize(
    ("words", "start"),
    [
        ([], [0, 0]),
        (["--start", "1,2"], [1, 2]),
        (["--start", "-1,2"], [-1, 2]),
        (["--start", "-1", "-2e0", "--seed", "1"], [-1, -2]),
        (["--start=[1, 2.5]"], [1, 2.5]),
        (["--start", "(1., .5)"], [1, 0.5]),
        (["--start", "1 2"], [1, 2]),
        (["--start", "3"], 3),
        (["--start", "3", "--dim", "2"], [3, 3]),
        (["--dim", "3"], [0, 0, 0]),
        (["--start", "far"], {"a": 5, "b": [1, 2]}),
        (["--start", '{"a": [[1], [2]]}'], {"a": [[1], [2]]}),
    ],
)
def test_a_start_can_be_written_in_many_ways(model, words, start):
    found = subject_of(model, *words, "--dtype", "float32").start
    assert jax.tree.map(np.ndarray.tolist, found) == start
    assert {leaf.dtype.name for leaf in jax.tree.leaves(found)} == {"float32"}


def test_a_start_of_plain_angles_becomes_points_of_the_plane(model):
    source = (
        "import gmala_jax as gj\nmodel = gj.constrained(lambda a: a * 0, 0.0, gj.Periodic(360))"
    )
    Path("angle.py").write_text(source)
    assert subject_of("angle.py", "--start", "90").start == pytest.approx([0, 1], abs=1e-6)


def test_an_observable_comes_from_the_file_a_name_or_another_file(model):
    Path("other.py").write_text("def last(x):\n    return x[-1]\n")
    x = np.array([3.0, 4.0])
    assert subject_of("model.py").observable(x)["square"] == 16
    assert subject_of(model, "--observable", "first").observable(x) == 3
    assert subject_of(model, "--observable", "other.py:last").observable(x) == 4
    assert subject_of("warped").exact_mean == 69.25
    assert subject_of("warped", "--observable", "other.py:last").exact_mean is None


def test_a_model_object_brings_its_start_and_is_observed_in_its_own_values(model):
    Path("m.py").write_text(
        "import gmala_jax as gj\n"
        "model = gj.Model(lambda u: -u**2, 1.0, lambda u: {'scale': 2 * u})\n"
        "def twice(values):\n    return 2 * values['scale']\n"
    )
    inputs = subject_of("m.py:model")
    assert (inputs.start, inputs.logdensity_fn(3)) == (1, -9)
    assert inputs.observable_of_position(3) == {"scale": 6}
    assert subject_of("m.py", "--observable", "twice").observable_of_position(3) == 12


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_loads_and_imports_its_neighbour(tmp_path, encoding):
    folder = tmp_path / "mes modèles: 2"
    folder.mkdir()
    (folder / "neighbour.py").write_text(f"LENGTH = {len(encoding)}\n")
    source = (
        "from __future__ import annotations\nimport dataclasses\nfrom neighbour import LENGTH\n"
        "@dataclasses.dataclass\nclass Données:\n    n: int\n"
        "def densité(x):\n    return Données(LENGTH).n\n"
        "if __name__ == '__main__':\n    raise RuntimeError\n"
    )
    path = folder / "mon modèle.py"
    path.write_text(source, encoding=encoding, newline="\r\n")
    assert path.read_bytes().startswith((codecs.BOM_UTF8, codecs.BOM_UTF16))
    search_path = list(sys.path)
    assert subject_of(f"{path}:densité", "--dim", "1").density(0) == len(encoding)
    assert sys.path == search_path


def assert_refused(words, expected, capsys):
    assert main(words) == 2
    out, err = capsys.readouterr()
    assert not out
    (line,) = err.splitlines()
    assert line.startswith("gmala: error: ") and expected in line


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("", "required"),
        ("compare banana", "anisotropic, warped, quartic"),
        ("compare absent.py:f", "no file absent.py"),
        ("compare model.py:absent", "It defines: initial_position, far, logdensity"),
        ("compare model.py:far", "not a dict"),
        ("compare model.py:logdensity --observable far", "not a dict"),
        ("compare model.py:logdensity --start [1,", "--start must be JSON"),
        ("compare model.py:logdensity --start []", "holds no numbers"),
        ("compare model.py:logdensity --start 1,2 --dim 3", "2 coordinates, not 3"),
        ("compare warped --start 1,2,3", "2 coordinates"),
        ("compare warped --chains 0", "--chains"),
        ("compare warped --steps 1.5", "whole number"),
        ("compare warped --step-size -1", "positive"),
        ("compare warped --alpha nan", "finite"),
        ("compare warped --step-size 0.1,0.2", "add --sweep"),
        ("compare warped --dtype float16", "float32"),
        ("compare warped --out model.py/results", "--out: cannot write"),
        ("compare warped --checkpoint model.py", "--checkpoint: cannot write"),
        ("sample warped --out model.py", "--out: cannot write"),
        ("paper --out model.py", "--out: cannot write"),
        ("paper --redraw", "--redraw needs"),
    ],
)
def test_a_wrong_flag_gives_one_line_before_any_step(model, words, expected, capsys, monkeypatch):
    monkeypatch.setattr(Ensemble, "advance", lambda *_: pytest.fail("The run began."))
    assert_refused(words.split(), expected, capsys)


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (b"def f(x):\n  return (", "bad.py, line 2: SyntaxError"),
        (b"\nimport absent_module", "bad.py, line 2: ModuleNotFoundError"),
        (b"raise RuntimeError('one\\ntwo')", "RuntimeError: one two"),
        (b"import sys\nsys.exit(3)", "exited while it was loaded"),
        (b"\n\n# caf\xe9", "Save it as UTF-8"),
        (b"def f(x):\n  return absent", "bad.py, line 2: NameError"),
        (b"def f(x):\n  return 0 if x[0] else 1", "line 2: `logdensity_fn` must be traceable"),
        (b"def f(x):\n  return x", "must return a scalar"),
        (b"def f(x):\n  return 1 / x.sum()", "not finite"),
    ],
)
def test_a_wrong_model_file_gives_one_line(model, source, expected, capsys):
    Path("bad.py").write_bytes(source)
    assert_refused(["compare", "bad.py:f", "--dim", "2", *SMALL], expected, capsys)


def test_a_missing_start_names_its_remedies(model, capsys):
    Path("bare.py").write_text("f = abs")
    assert_refused(["sample", "bare.py:f"], "`initial_position` in it, or pass --start", capsys)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="This machine has a GPU.")
@pytest.mark.parametrize("command", [["compare", "warped"], ["sample", "warped"], ["paper"]])
def test_a_missing_gpu_is_refused_with_the_command_that_installs_for_one(command, capsys):
    assert_refused([*command, "--device", "gpu"], "[cuda]", capsys)


@pytest.mark.slow
def test_a_built_in_target_runs_in_float32_from_exact_draws(tmp_path, capsys):
    words = "--dtype", "float32", "--device", "cpu", "--chains", "128", "--steps", "5000"
    assert main(["compare", "warped", *words, "--out", tmp_path]) == 0
    assert capsys.readouterr().out.count("69.25") >= 3
    samplers = read_json(tmp_path / "compare.json")["samplers"]
    for own in samplers.values():
        assert (own["settings"]["dtype"], own["settings"]["burn_in"]) == ("float32", 0)
        assert_near(own["estimates"][0], 69.25)
    assert samplers["GHMALA"]["gains"][0]["per_step"] > 100
    assert jax.numpy.zeros(1).dtype == np.float64


@pytest.mark.slow
def test_all_three_samplers_get_eight_schools_right(tmp_path):
    words = "--step-size", "0.2", "--alpha", "1", "--steps", "2000", "--burn-in", "500"
    assert main(["compare", f"{EIGHT_SCHOOLS}:logdensity", *words, "--out", tmp_path]) == 0
    # The effects integrate out, which leaves a quadrature over mu and tau.
    y, sigma = np.array([[28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])
    mu, tau = np.meshgrid(np.linspace(-25, 35, 241), np.arange(0.025, 100, 0.05))
    spread = sigma**2 + tau[..., None] ** 2
    energy = ((y - mu[..., None]) ** 2 / spread + np.log(spread)).sum(axis=-1) + mu**2 / 25
    weights = np.exp(-energy / 2) / (25 + tau**2)
    for own in read_json(tmp_path / "compare.json")["samplers"].values():
        for estimate, values in zip(own["estimates"], (mu, tau), strict=True):
            assert_near(estimate, np.average(values, weights=weights))


@pytest.mark.slow
def test_compare_tunes_each_sampler_when_given_no_setting(model):
    assert main(["compare", model, "--chains", "64", "--steps", "500", "--out", "o"]) == 0
    for name, own in read_json("o/compare.json")["samplers"].items():
        assert own["settings"]["sampler"] == name
        assert_near(own["estimates"][0], 2)


def test_sample_takes_control_variates_and_records_their_gain(model, capsys):
    assert main(["sample", "warped", "--control-variates", "--steps", "500", "--out", "o"]) == 0
    report = read_json("o/sample.json")
    assert_near(report["estimates"][0], report["exact_mean"])
    (gain,) = report["settings"]["control_variates"]["gains"]
    assert gain > 1e6 and f"{gain:.1e}" in capsys.readouterr().out


@pytest.mark.slow
def test_sample_prints_the_summary_and_saves_the_result(model, capsys):
    words = "--chains", "64", "--steps", "500", "--method", "MALA", "--out", "o"
    assert main(["sample", model, *words]) == 0
    report, result = read_json("o/sample.json"), gj.Result.load("o/result.npz")
    assert str(result.summary()) in capsys.readouterr().out
    assert report["estimates"][0]["mean"] == result.mean["square"]
    assert_near(report["estimates"][0], 2)
    assert Path("o/sample.png").exists()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="Windows has no SIGTERM to catch.")
def test_sigterm_saves_the_checkpoint_before_the_process_exits(model):
    words = "compare", model, *SMALL, "--steps", "1e9", "--checkpoint", "saved"
    path = Path("saved/mala.npz")
    with subprocess.Popen([sys.executable, "-m", "gmala_jax", *words]) as process:
        try:
            while not path.exists() and process.poll() is None:
                time.sleep(0.05)
            first = path.read_bytes()
            process.terminate()
            assert process.wait(120) == 143
        finally:
            process.kill()
    assert path.read_bytes() != first


def test_sample_shows_each_warning_once_with_flags_and_records_its_code(model, capsys):
    source = (
        "def logdensity(x):\n    return -x @ x / 2 + 1e-9 * jnp.where(x[0] > 0, x[0] ** 0.5, 0)"
    )
    Path("nan.py").write_text(f"import jax.numpy as jnp\n{source}")
    with warnings.catch_warnings(action="error", category=gj.SamplingWarning):
        assert main(["sample", "nan.py", "--start", "1,1", "--steps", "3", "--out", "o"]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert text.count("Warning: The gradient is NaN or infinite in x[0]") == 1
    assert "--steps" in text and "`" not in text
    assert read_json("o/sample.json")["warning_codes"] == ["nonfinite_gradient", "too_short"]
