"""`--data`: files as people save them, and the models that they are passed to."""

import io
import json
import zipfile
from pathlib import Path
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._cli.arguments import parse
from gmala_jax._cli.data import file
from gmala_jax._cli.inputs import load_inputs
from gmala_jax._cli.main import main
from gmala_jax._cli.model_file import ModelFiles

CLEAN = "place,group,log_y\nÅre,0,1.5\nYs,1,-2.25\nYs,1,1200\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = {"group": np.array([0, 1, 1]), "log_y": np.array([1.5, -2.25, 1200])}
MODELS = """\
import jax.numpy as jnp, numpyro, numpyro.distributions as dist
import gmala_jax as gj

def model(group, log_y=None):
    mu = numpyro.sample("mu", dist.Normal(0, 1).expand([2]))
    numpyro.sample("y", dist.Normal(mu[group], 1000), obs=log_y)

def density(log_y):
    return lambda mu: -jnp.sum((log_y - mu[0]) ** 2)

def initial_position(log_y):
    return log_y[:1]

def adapted(group, log_y):
    return gj.from_numpyro(model, group, log_y)

def regression(N, X, group):
    return lambda b: -jnp.sum((X.reshape(N, 3) @ b + b[group]) ** 2) - b @ b

def unshaped(X):
    return lambda b: -jnp.sum(X @ b)

def unshaped_in_numpyro(X):
    numpyro.factor("fit", jnp.sum(X @ numpyro.sample("b", dist.Normal().expand([3]))))

def in_pymc(log_y):
    import pymc as pm
    with pm.Model() as built:
        pm.Normal("y", pm.Normal("mu"), observed=log_y)
    return built
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models.py").write_text(MODELS)
    Path("data.csv").write_text(CLEAN, encoding="utf-8")


def model(group, log_y):
    """Only its signature matters."""


def read(content, fn=model):
    Path("data").write_bytes(content.encode() if isinstance(content, str) else content)
    return file.DataFile.read(Path("data"), fn).arguments(fn)


def npz(**arrays):
    np.savez_compressed(buffer := io.BytesIO(), **arrays)
    return buffer.getvalue()


def zipped(name, beside=b""):
    with zipfile.ZipFile(buffer := io.BytesIO(beside), "a") as members:
        members.writestr(name, "text")
    return buffer.getvalue()


SAVED = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": SEMICOLONS,
    "a hint": "sep=;\n" + SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200,0").replace("-", "−"),
    "a hint from an unused column": CLEAN.replace("Åre", '"1,2"').replace("Ys", "3"),
    "letters that begin a zip file": "PK study\n" + CLEAN,
    "savetxt": "# group,log_y\n0,1.5\n1,-2.25\n1,1200",
    "tabs": CLEAN.replace(",", "\t"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n,,\n\n"),
    "a title": "Survey, 2024, final\n,,\n" + CLEAN,
    "a padded title": "Survey;;\nYear;2024;\n" + SEMICOLONS,
    "other case": CLEAN.replace("group,log_y", "GROUP, Log Y "),
    "quotes": CLEAN.replace("1.5", '"1.5"').replace("Åre", '"Åre, north"'),
    "an index": ",group,log_y\n0,0.0,1.5\n1,1.0,-2.25\n2,1.0,1.2e3",
    "json": json.dumps({"N": 3, "group": [0, 1, 1], "log_y": [1.5, -2.25, 1200]}).encode("utf-16"),
    "npz": npz(names=np.array(["a"]), **EXPECTED),
    "npz with a text file": zipped("README", npz(**EXPECTED)),
    "big-endian npz": npz(group=EXPECTED["group"], log_y=EXPECTED["log_y"].astype(">f8")),
    "json with a huge unused entry": (
        f'{{"id": {"9" * 5000}, "group": [0, 1, 1], "log_y": [1.5, -2.25, 1200]}}'
    ),
}


@pytest.mark.parametrize("form", SAVED)
def test_every_way_of_saving_gives_the_same_arrays(form):
    found = read(SAVED[form])
    assert found.keys() == EXPECTED.keys()
    for name, values in EXPECTED.items():
        np.testing.assert_array_equal(found[name], values, strict=True)


@pytest.mark.parametrize(
    ("content", "expected"),
    [("y\n1,5\n2,25\n", [1.5, 2.25]), ("y\n1.234\n", [1.234]), ("x;y\n1.5;1.234\n", [1.234])],
)
def test_the_decimal_mark_is_found_in_one_column_or_from_another(content, expected):
    assert read(content, lambda y, x=0: None)["y"].tolist() == expected


def test_a_function_of_any_keywords_gets_every_column():
    assert list(read("Title\na,B\n1,2\n", lambda **columns: None)) == ["a", "B"]


def test_one_number_is_pythons_own_and_stans_infinities_are_read():
    for content in '{"N": 3, "top": "Inf"}', npz(N=3, top=np.inf):
        found = read(content, lambda N, top: None)
        assert found == {"N": 3, "top": np.inf} and type(found["N"]) is int


@pytest.mark.parametrize(("x64", "kind"), [(True, "i"), (False, "f")])
def test_integers_that_jax_would_wrap_are_read_as_reals(x64, kind):
    entries = {"y": [3 * 10**9, -5 * 10**9], "total": 3 * 10**9, "group": [0, 2**31 - 1]}
    for content in json.dumps(entries), npz(**entries):
        with jax.enable_x64(x64):
            found = {k: jnp.asarray(v) for k, v in read(content, lambda **named: None).items()}
        assert [array.dtype.kind for array in found.values()] == [kind, kind, "i"]
        for name, values in entries.items():
            np.testing.assert_allclose(found[name], values, rtol=1e-7)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("-2.25", ""), "row 3, column 'log_y': '' is a missing value"),
        (CLEAN.replace("-2.25", "NA"), "row 3, column 'log_y': 'NA' is a missing"),
        ("Title\n\n" + CLEAN.replace("1200", "12 kg"), "row 6, column 'log_y'.*not a number"),
        (CLEAN.replace("-2.25", '"2,25"'), "row 3, column 'log_y'.*another decimal mark"),
        ("group;log_y\n0;1.250\n", "row 2, column 'log_y'.*decimals or thousands"),
        ('group,log_y\n"0,5",1.250\n', "row 2, column 'log_y'.*decimals or thousands"),
        (CLEAN.replace("1.5", "1,5"), "row 2 has a value in column 4"),
        (CLEAN + "Total,2,1199.25\n", "row 5, column 1.*sum up"),
        (CLEAN.replace("place", "group"), "row 1 has more than one column 'group'"),
        (CLEAN.replace("place,group", "Group,GROUP"), "could each be `group`"),
        (CLEAN.replace("log_y", "z"), "needs `log_y`.*only place, group, z"),
        ("0,1.5\n1,2\n", "no header"),
        ("group,log_y\n", "no data"),
        (b"ab\x81\x8d", "known encoding"),
        ('{"group": [[0, 1], [1, null]], "log_y": 1}', "`group`, row 2, column 2 is null"),
        ('{"group": [[0, 1], [1]], "log_y": 1}', "rows of `group` differ"),
        ('{"group": 1,\n "log_y": }', "line 2, column 11"),
        ('{"group": 1, "group": 2}', "given 2 times"),
        (npz(group=[0], log_y=[1, np.nan]), "`log_y`, row 2 is NaN"),
        (npz(group=np.array([{}]), log_y=[1]), "Python objects"),
        (npz(**EXPECTED)[:-30], "truncated"),
        (zipped("xl/workbook.xml"), "spreadsheet as CSV"),
        (zipped("log_y.npy", npz(group=[0])), "`log_y` is no NumPy array"),
        (zipped("log_y", npz(group=[0])), "`log_y` is no NumPy array"),
        *[
            (f'{{"group": [0], "log_y": {"[" * depth}1{"]" * depth}}}', "`log_y` is nested too")
            for depth in (40, 100, 100_000)
        ],
        *[
            (f'{{"group": 0, "log_y": [1, {number}]}}', "`log_y`, row 2 is too large")
            for number in ("9" * 400, "9" * 5000, "-1e400")
        ],
        ('{"group": 0, "log_y": {"a": 1e400}}', "`log_y` is an object"),
    ],
    ids=lambda value: value[:50] if isinstance(value, str) and "\n" not in value else "",
)
def test_a_doubtful_file_is_refused_with_the_place(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_a_file_beyond_the_limit_is_refused_unread():
    with Path("large.csv").open("wb") as large:
        large.truncate(file.LARGEST_TEXT + 1)
    with pytest.raises(ValueError, match=r"too large.*64 MB"):
        file.DataFile.read(Path("large.csv"), model)
    with mock.patch.object(file, "LARGEST_NPZ", 5000), pytest.raises(ValueError, match="unpacks"):
        read(npz(group=np.zeros(10_000)))


def inputs(name, *flags):
    arguments = parse(["sample", f"models.py:{name}", "--data", "data.csv", *flags])
    with ModelFiles() as files:
        return load_inputs(arguments, files)


def test_the_data_reach_a_function_that_returns_a_density_and_its_start():
    found = inputs("density")
    assert found.start.tolist() == [1.5]
    assert found.density(np.zeros(1)) == -np.sum(EXPECTED["log_y"] ** 2)


@pytest.mark.parametrize(
    "name", ["model", "adapted", pytest.param("in_pymc", marks=pytest.mark.slow)]
)
def test_the_data_reach_a_model_of_any_kind(name):
    np.testing.assert_array_equal(inputs(name).density._observations().data["y"], EXPECTED["log_y"])


def test_the_command_says_how_much_it_read(capsys):
    inputs("density")
    assert "Note: Read 3 rows from data.csv." in capsys.readouterr().err
    Path("data.csv").write_text('{"N": 2, "X": [[1, 2, 3], [4, 5, 6]], "group": [0, 0]}')
    inputs("regression", "--dim", "3")
    assert "Read N = 2, X (2 x 3 values), group (2 values) from" in capsys.readouterr().err


def test_an_empty_list_serves_as_an_index_and_as_a_matrix_that_the_model_shapes():
    Path("data.csv").write_text('{"N": 0, "X": [], "group": []}')
    assert inputs("regression", "--dim", "3").density(jnp.ones(3)) == -3


@pytest.mark.parametrize("name", ["unshaped", "unshaped_in_numpyro"])
def test_a_model_that_fails_on_an_empty_matrix_is_told_which_entry_is_empty(name):
    Path("data.csv").write_text('{"X": []}')
    with pytest.raises(ValueError, match=r"no values for `X`.*reshape"):
        inputs(name, "--dim", "3")


def test_a_misspelt_column_that_leaves_a_default_is_pointed_out(capsys):
    Path("data.csv").write_text(CLEAN.replace("log_y", "logy"), encoding="utf-8")
    inputs("model")
    notes = capsys.readouterr().err
    assert "takes no place, logy" in notes and "has no log_y" in notes


def test_the_command_writes_netcdf_with_the_log_likelihood():
    az = pytest.importorskip("arviz")
    assert main(["sample", "models.py:model", "--data", "data.csv", "--out", "out"]) == 0
    data, result = az.from_netcdf("out/result.nc"), gj.Result.load("out/result.npz")
    np.testing.assert_array_equal(data.posterior["mu"], result.draws["mu"])
    assert data.log_likelihood["y"].shape[2:] == data.observed_data["y"].shape == (3,)
