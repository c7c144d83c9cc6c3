"""`--data` passes a column of names as codes, and labels the axes that it indexes."""

import json
from pathlib import Path

import numpy as np
import pytest

import gmala_jax as gj
from gmala_jax._cli.arguments import parse
from gmala_jax._cli.inputs import load_inputs
from gmala_jax._cli.main import main
from gmala_jax._cli.model_file import ModelFiles
from tests.cli.test_data import npz, read

TOWNS = ["York", "Bath", "Åre", "Bath", "York", "York"]
MODELS = """\
import jax.numpy as jnp, numpy as np, numpyro, numpyro.distributions as dist, pandas
import gmala_jax as gj

OTHER_ORDER = ["York", "Bath", "Åre"]

def non_centred(town, side, y):
    slopes = numpyro.sample("slopes", dist.Normal().expand([3]))
    scale = numpyro.sample("scale", dist.HalfNormal())
    with numpyro.plate("groups", town.max() + 1):
        z = numpyro.sample("z", dist.Normal())
    effect = numpyro.deterministic("effect", scale * z)
    grid = numpyro.sample("grid", dist.Normal().expand([2, 3]))
    mean = effect[town] + grid[side, town]
    numpyro.sample("y", dist.Normal(mean + slopes.sum(), 1), obs=y)

def covariate(side, y):
    pair = numpyro.sample("pair", dist.Normal().expand([2]))
    numpyro.sample("y", dist.Normal(pair[0] + pair[1] * side, 1), obs=y)

def shifted(town, y):
    with numpyro.plate("town", 3):
        a = numpyro.sample("a", dist.Normal())
    numpyro.sample("y", dist.Normal(a[town - 1]), obs=y)

def refactorised(town, y):
    return shifted(pandas.factorize(town)[0] + 1, y)

def misordered(town, y):
    return gj.Model(density(town, y), initial_position, lambda p: p, {"a": "t"}, {"t": OTHER_ORDER})

def zero_sum(town, y):
    import pymc as pm
    with pm.Model(coords={"town": range(3)}) as built:
        pm.Normal("y", pm.ZeroSumNormal("a", dims="town")[town], observed=y)
    return built

def formula(town, y):
    import bambi
    return bambi.Model("y ~ town", pandas.DataFrame({"town": town, "y": y}))

def by_row(town, y):
    with numpyro.plate("town", len(y)):
        numpyro.sample("y", dist.Normal(numpyro.sample("a", dist.Normal())), obs=y)

def density(town, y):
    return lambda p: -jnp.sum((y - p["a"][town]) ** 2) - p["b"] @ p["b"]

initial_position = {"a": np.zeros(3), "b": np.zeros(3)}
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("models.py").write_text(MODELS, encoding="utf-8")
    write(TOWNS)


def write(towns):
    rows = (f"{town},{'LR'[i % 2]},{10 * len(town) + i / 10}\n" for i, town in enumerate(towns))
    Path("data.csv").write_text("town,side,y\n" + "".join(rows), encoding="utf-8")


def codes(cells):
    text = "g,y\n" + "".join(f'"{cell}",{i}\n' for i, cell in enumerate(cells))
    return read(text, lambda g, y: None)["g"].tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (TOWNS, [1, 0, 2, 0, 1, 1]),
        (["yes", "no", "no"], [1, 0, 0]),
        (["G2", "G10", "G1"], [2, 1, 0]),
        (["none", "drug", " drug "], [1, 0, 0]),
        (["\u00c5re", "A\u030are"], [0, 0]),
        (["New York", "New\u00a0York", "New  York"], [0, 0, 0]),
        (["2024-02-01", "2023-12-31"], [1, 0]),
        (["18-24", "25-34", "65+"], [0, 1, 2]),
        (["Ford", "Fiat", "911"], [2, 1, 0]),
        (["ND", "SD", "All"], [1, 2, 0]),
    ],
)
def test_names_become_codes_in_sorted_order(cells, expected):
    assert codes(cells) == expected


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.5", "oops"], "row 3, column 'g': 'oops' is not a number"),
        (["0", "1", "1", "three"], "row 5, column 'g': 'three' is not a number"),
        (["ND", "ND", "ND", "lost", "4.2"], "row 2.*not a number"),
        (["12 kg", "7 kg", "30 kg"], "row 2.*not a number"),
        (["1.5 kg", "2 g", "3 mg"], "row 2.*not a number"),
        (["2024-10-01", "2024-2-01"], "row 3.*order of time"),
        (["10:15", "9:30"], "row 3.*order of time"),
        (["$3", "$4", "$4"], "row 2.*not a number"),
        (["5%", "<1%", "12%"], "row 2.*not a number"),
        (["USD 3.50", "USD 4.25"], "row 2.*not a number"),
        (["York", "", "Bath"], "row 3, column 'g': '' is a missing value"),
        (["York", "Bath", "NA"], "row 4.*missing value"),
        (["01/02/2024", "31/12/2023"], "row 2.*order of time"),
        (["York", "Bath", "Mean", "SD"], "row 4.*sum up"),
    ],
)
def test_faulty_numbers_and_missing_names_are_refused_by_their_row(cells, message):
    with pytest.raises(ValueError, match=message):
        codes(cells)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("g,y,note\nYork,1,5,\nBath,2,a\n", "row 2 has 4 cells.*decimal comma"),
        ('g,y\nYork,1\n"Bath,2\nRye,3\nEly",4\n', "row 3 has a quotation mark"),
    ],
)
def test_shifted_and_merged_rows_are_found_beside_a_text_column(text, message):
    with pytest.raises(ValueError, match=message):
        read(text, lambda g, y: None)


def test_lists_of_names_in_json_and_npz_are_coded_too():
    for content in json.dumps({"g": TOWNS}), npz(g=np.array(TOWNS)):
        assert read(content, lambda g: None)["g"].tolist() == [1, 0, 2, 0, 1, 1]


def labels(name):
    with ModelFiles() as files:
        arguments = parse(["sample", f"models.py:{name}", "--data", "data.csv"])
        model = load_inputs(arguments, files).density
    return {name: [model.coords.get(dim) for dim in dims] for name, dims in model.dims.items()}


def test_only_the_axes_that_a_column_indexes_take_its_labels(capsys):
    towns = ["Bath", "York", "Åre"]
    assert labels("non_centred") == {"z": [towns], "effect": [towns], "grid": [["L", "R"], towns]}
    assert "`town` is text, and is passed as codes: 0 = 'Bath'" in capsys.readouterr().err
    assert labels("covariate") == {}


@pytest.mark.parametrize("name", ["shifted", "refactorised"])
def test_a_plate_of_the_columns_name_is_not_labelled_if_the_model_orders_it_otherwise(name):
    assert labels(name) == {"a": [None]}


def test_coords_that_contradict_the_codes_are_refused():
    with pytest.raises(ValueError, match="Sort the coords"):
        labels("misordered")


def test_an_axis_of_the_rows_is_labelled_in_the_order_of_the_file():
    write(["York", "Bath", "Åre"])
    assert labels("by_row") == {"a": [["York", "Bath", "Åre"]]}


def test_a_name_with_two_codes_is_pointed_out(capsys):
    Path("data.csv").write_text("town,side,y\nAyr,Ely,1\nEly,Rye,2\nRye,Ely,3\nAyr,Rye,4\n")
    labels("non_centred")
    assert "`town` and `side` have different codes for 'Ely', 'Rye'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("sample", []),
        ("compare", ["--step-size", "0.1", "--alpha", "1", "--chains", "8", "--steps", "200"]),
    ],
)
def test_the_table_and_the_json_of_a_command_carry_the_labels(command, flags, capsys):
    assert main([command, "models.py:density", "--data", "data.csv", "--out", "out", *flags]) == 0
    assert "a[York]" in capsys.readouterr().out
    document = json.loads(Path(f"out/{command}.json").read_text())
    run = document["samplers"]["MALA"] if command == "compare" else document
    found = {estimate["label"]: estimate for estimate in run["estimates"]}
    assert list(found) == ["a[Bath]", "a[York]", "a[Åre]", "b[0]", "b[1]", "b[2]"]
    assert found["a[Åre]"]["name"] == "a[2]"
    assert abs(found["a[Åre]"]["mean"] - 30.2) < 4.5 * found["a[Åre]"]["standard_error"]


@pytest.mark.slow
def test_a_bambi_formula_takes_a_text_column_as_a_factor():
    assert labels("formula") == {"town": [["York", "Åre"]]}


@pytest.mark.slow
def test_effects_that_sum_to_zero_are_labelled_and_pymc_keeps_its_own_coords(capsys):
    assert main(["sample", "models.py:zero_sum", "--data", "data.csv", "--out", "out"]) == 0
    assert "a[York]" in capsys.readouterr().out
    data = gj.Result.load("out/result.npz").to_arviz()
    assert data.posterior["town"].values.tolist() == [0, 1, 2]
