"""The figure and the netCDF file never fail a run, and an earlier run's never stay."""

import dataclasses
import sys

import numpy as np
import pytest
from matplotlib.figure import Figure

import gmala_jax as gj
from gmala_jax._cli import sample
from gmala_jax._cli.main import main
from gmala_jax._cli.optional_files import write_optional_files

xr = pytest.importorskip("xarray")
NAMES = {"result.nc", "sample.png"}


@pytest.fixture(scope="module")
def result():
    sampler = gj.MALA(lambda x: -x @ x / 2, 0.5)
    return gj.run(sampler, np.zeros((4, 1)), key=0, num_steps=100, keep_every=5)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(gj.Result, "plot", lambda _: Figure((1, 1)))  # The real one is slow.
    for name in NAMES:
        (tmp_path / name).write_text("stale")
    return tmp_path


def files(folder):
    assert not any(path.read_bytes() == b"stale" for path in folder.iterdir())
    return {path.name for path in folder.iterdir()}


def failing(error):
    def fail(*args, **kwargs):
        raise error

    return fail


def test_the_command_succeeds_with_no_netcdf_backend(result, folder, monkeypatch, capsys):
    monkeypatch.setattr(sample, "sample", lambda *args, **kwargs: result)
    for kind in xr.Dataset, xr.DataTree:
        monkeypatch.setattr(kind, "to_netcdf", failing(ValueError("no backend")))
    assert main(["sample", "quartic", "--out", folder]) == 0
    assert files(folder) == {"result.npz", "sample.json", "sample.png"}
    note = capsys.readouterr().err
    assert "result.nc is not written (ValueError: no backend)" in note and "pip install" in note


@pytest.mark.parametrize("source", ["import no_such_module", "raise RuntimeError('broken')"])
def test_an_arviz_that_cannot_be_imported_is_a_note(
    source, result, folder, tmp_path_factory, monkeypatch, capsys
):
    (site := tmp_path_factory.mktemp("site")).joinpath("arviz.py").write_text(source)
    monkeypatch.syspath_prepend(site)
    monkeypatch.delitem(sys.modules, "arviz", raising=False)
    write_optional_files(result, folder)
    assert files(folder) == {"sample.png"}
    assert capsys.readouterr().err.count("pip install") == 1


def test_a_figure_that_fails_is_a_note_and_the_other_file_is_written(
    result, folder, monkeypatch, capsys
):
    monkeypatch.setattr(Figure, "savefig", failing(OverflowError("too many points")))
    write_optional_files(result, folder)
    assert files(folder) == {"result.nc"}
    assert "sample.png is not written (OverflowError: too many" in capsys.readouterr().err
    with xr.open_dataset(folder / "result.nc", group="posterior") as written:
        np.testing.assert_array_equal(written["x"], result.draws)


def test_a_warning_of_to_arviz_is_one_note(result, folder, capsys):
    settings = result.settings | {"is_weighted": True}
    write_optional_files(dataclasses.replace(result, settings=settings), folder)
    assert files(folder) == NAMES
    assert capsys.readouterr().err.count("Note: The draws carry no weights") == 1


def test_a_run_without_draws_leaves_neither_file(result, folder):
    write_optional_files(dataclasses.replace(result, draws=None), folder)
    assert files(folder) == set()
