"""No row of a table is dropped, merged, shifted or invented in silence."""

import csv
import io
import itertools

import numpy as np
import pandas as pd
import pytest

from gmala_jax._cli.data.table import read_table

SEPARATORS = [",", ";", "\t", "|", " "]
XY = {"x": [1, 2, 3], "y": [5, 6, 7]}


def read(text, names="xy"):
    """The columns of these names, and all the notes."""
    contents = read_table(text, list(names))
    columns = {
        name: contents.entries[name]().tolist() for name in names if name in contents.entries
    }
    assert {len(column) for column in columns.values()} == {contents.num_rows}
    return columns, " ".join(contents.notes)


def table(names, separator, changes, num_rows=6):
    """`changes` replaces the cell at each (row, column), where the header is row 1."""
    rows = [list(names)]
    rows += [[str(i) if name == "y" else "a" for name in names] for i in range(num_rows)]
    for (row, column), cell in changes.items():
        rows[row - 1][column] = cell
    return "".join(separator.join(row) + "\n" for row in rows)


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("names", ["y", "yt", "ty", "tyu"])
def test_stray_quotes_in_any_column_are_refused_by_their_row(names, separator):
    for column, name in enumerate(names):
        cell = "1" if name == "y" else "b"
        for changes in [
            {(2, column): f'"{cell}'},
            {(3, column): f'"{cell}'},
            *({(3, column): '"', (last, column): '"'} for last in (4, 5, 7)),
            *({(3, column): f'"{cell}', (last, column): f'{cell}"'} for last in (4, 7)),
            {(3, column): f'"{cell}', (5, column): f'"{cell}"'},
        ]:
            with pytest.raises(ValueError, match=f"row {min(changes)[0]} has a quotation mark"):
                read(table(names, separator, changes))


@pytest.mark.parametrize("num_rows", [1000, 30_000])
def test_an_open_quote_is_refused_however_much_it_takes_in(num_rows):
    limit = csv.field_size_limit()
    with pytest.raises(ValueError, match="row 3 has a quotation mark that is not closed"):
        read(table("yt", ",", {(3, 1): '"b'}, num_rows))
    assert csv.field_size_limit() == limit


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('x,y,"t\n1,2,a\n3,4,b"\n5,6,c\n', "row 1 has a quotation mark"),
        ('y,t\n1,"a\n2,b\n3,"c, d"\n4,e\n', "row 2 has a quotation mark"),
        ('t,y\n"a,1\nb,2\n"c, d",3\ne,4\n', "row 2 has a quotation mark"),
        ('"Survey\nx,y\n1,2\n', "row 1 has a quotation mark"),
        ('t,u,x,y,z\na,b,1,2,3\n",",4,5,6\n', "row 3 has two quotation marks"),
        ("x,y,note\n1,5,2,\n", "row 2 has 4 cells.*decimal comma"),
        ("x,y,note\n1.5,2,a\n1,5,2,\n3,4,\n", "row 3 has 4 cells.*decimal comma"),
        ("x,y,note\n1,2,a,\n1,5,2,,\n", "row 3 has 5 cells.*decimal comma"),
        ("x,y,t,u\n1,5,2,5,,\n", "row 2 has 6 cells.*decimal comma"),
        ("x,y\n1,5,2\n2,5,3\n", "row 2 has a value in column 3.*decimal comma.*names"),
        ("t,y\nAnn,1,5\nBob,2,5\n", "row 2 has a value in column 3"),
        ("x;y\n1.5;2;3\n2.5;2;3\n", "row 2 has a value in column 3"),
        ("x,y\n1,5\n2\n", "row 3, column 'y'.*missing"),
        ("x y z\n1 5 0\n6 0\n", "row 3 has 2 of 3 cells"),
        ('"x","y","z"\n"1",1,5,0\n"2",2,6,0\n3,7,0\n', "row 4 has 3 of 4 cells"),
        ('"x" "y"\n"1" 1 5\n"2" 2 NA\n', "row 3, column 'y'.*missing"),
        ("x,y\n1,5\n2,6\nMean,5.5\nSD,0.7\n", "row 4, column 1.*sum up"),
        ("x,y\n1,5\nx,y\n2,6\n", "row 3, column 'x'"),
    ],
)
def test_a_row_that_would_be_misread_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("names", ["yt", "ty", "tyu"])
def test_quoted_text_of_several_lines_is_one_cell(names, separator):
    for text in [
        "Flat 3, Rose House,\n12, High Street,\nLeeds, Yorkshire,\nUK",
        "High Street\n90210",
        'He said:\n\n""no""\n',
    ]:
        columns, notes = read(table(names, separator, {(3, names.index("t")): f'"{text}"'}))
        assert columns == {"y": list(range(6))} and "one cell in row 3" in notes


CLEAN = {
    "write.csv": '"","x","y"\n"1",1,5\n"2",2,6\n"3",3,7\n',
    "write.csv2": '"";"x";"y"\n"1";1,0;5\n"2";2,0;6\n"3";3,0;7\n',
    "row.names=FALSE": '"x" "t" "y"\n1 "a b" 5\n2 "a \\"b\\" c" 6\n3 "" 7\n',
    "col.names=NA": '"" "x" "y"\n"1" 1 5\n"2" 2 6\n"3" 3 7\n',
    "aligned": "  x     y\n  1   5.0 \n  2\t6.0\n  3   7.0\n",
    "aligned by tabs": "x\t\ty\n1\t5\n2\t6\n3\t7\n",
    "savetxt": "# x y\n1.0e+00 5.0e+00\n2.0e+00 6.0e+00\n3.0e+00 7.0e+00\n",
    "spaces after commas": "x, y\n1, 5\n2, 6\n3, 7\n",
    "a comma ends each row": "x,y\n1,5,\n2,6,\n3,7,\n",
    "and an unused column": "x,y,z\n1,5,0.5,\n2,6,1,\n3,7,2,\n",
    "and a column of text": "x,y,z,t\n1,5,0,a,\n2,6,1,b,\n3,7,2,c,\n",
    "and spaces": "x, y, z\n1, 5, 0,\n2, 6, 1,\n3, 7, 2,\n",
    "inches": 'x,y,t\n1,5,3" pipe\n2,6,4" pipe\n3,7,"Big" Jim\n',
    "folders": 'x,y,t,u\n1,5,"C:\\","D:\\"\n2,6,"C:\\",a\n3,7,a,"D:\\"\n',
    "an index and answers": ",x,y,t\n0,1,5,y\n1,2,6,n\n2,3,7,y\n",
    "years as names": "x,y,2020\n1,5,0\n2,6,0\n3,7,0\n",
}


@pytest.mark.parametrize("form", CLEAN)
def test_a_table_that_leaves_no_doubt_is_read_with_no_note(form):
    assert read(CLEAN[form]) == (XY, "")


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ('"x" "y"\n"1" 1 5\n"2" 2 6\n"3" 3 7\n', "taken as its name"),
        ('"x","y"\n"1",1,5\n"7",2,6\n"3",3,7\n', "taken as its name"),
        ('"x"\t"y"\n"Fiat 128"\t1\t5\n"b"\t2\t6\n"c"\t3\t7\n', "taken as its name"),
        ('"x","y","t"\n"a",1,5,"3\\""\n"b",2,6,"\\"a\\", b"\n"c",3,7,\n', "taken as its name"),
        ("x y\n1 1 5\n2 2 6\n4 3 7\n", "taken as its name"),
        ("x,y\n1,1.0,5.0\n2,2.0,6.0\n3,3.0,7.0\n", "taken as its name"),
        (pd.DataFrame(XY).to_string(), "taken as its name"),
        ("The x and y of plants\n\nx,y\n1,5\n2,6\n3,7\n", "Row 3 is the header. Skipped row 1 "),
        ("0,4\n0,4\nx,y\n1,5\n2,6\n3,7\n", "Skipped rows 1, 2 above"),
        ("x,y\n1,5\n,\n2,6\n\n3,7\n\n", "Skipped the empty rows 3, 5."),
        ("x,y,t\n1,5,a\n2,6\n3,7,b\n", "3 cells, unlike row 3."),
        ("x;y;t\n1;5;a\n2;6;a;\n3;7;b\n", "3 cells, unlike row 3."),
        ("x,y,t\n1,5,2\n2,6,\n3,7,a\n", "'t' has a number in row 2"),
        ("t,x,y\na,1,5\nMean,2,6\nSD,3,7\n", "rows 3, 4, with 'Mean', 'SD'"),
        ("t,x,y\na,1,5\nb,2,6\nAll,3,7\n", "row 4, with 'All'"),
        ("x,y,t\n1,5,a\n2,6,b\n3,7,Total (all)\n", "row 4, with 'Total (all)'"),
        ("t,x,y\na,1,5\nSubtotal,2,6\nb,3,7\n", "row 3, with 'Subtotal'"),
        ("t,x,y\nMean,1,5\nkind,2,6\nMean,3,7\n", "rows 2, 4, with 'Mean'"),
        ("t,x,y\na,1,5\nb,2,6\n,3,7\n", "row 4, with no label"),
        ('"x" "y"\n"1" 1 5\n"2" 2 6\n"Std. Dev." 3 7\n', "row 4, with 'Std. Dev.'"),
    ],
)
def test_what_is_skipped_or_assumed_is_noted(text, note):
    columns, notes = read(text)
    assert columns == XY and note in notes


@pytest.mark.parametrize("separator", SEPARATORS)
@pytest.mark.parametrize("header", ['"y"', "y"])
def test_a_quoted_row_name_is_no_part_of_a_lone_number(header, separator):
    text = f'{header}\n"1"{separator}500\n"2"{separator}700\n'
    assert read(text)[0] == {"y": [500, 700]}


@pytest.mark.parametrize(
    ("text", "values"), [("y\n1,5\n2,25\n", [1.5, 2.25]), ("y\n1 500\n2 250\n", [1500, 2250])]
)
def test_lone_numbers_that_could_begin_with_row_names_are_noted(text, values):
    columns, notes = read(text)
    assert columns == {"y": values} and "read as one number" in notes


@pytest.mark.parametrize("names", ["y", "yn", "xyn"])
def test_a_row_that_holds_the_names_of_parameters_is_not_the_header(names):
    frame = pd.DataFrame({"y": [1.5, 2.5, 3.5], "smokes": list("yny"), "drinks": list("nyy")})
    assert read(frame.to_csv(), names) == ({"y": [1.5, 2.5, 3.5]}, "")


def test_whatever_the_csv_module_writes_is_read_back():
    rng = np.random.default_rng(0)
    pieces = ["a", "y", "High St", " ", ",", ";", "\t", '"', "\n", "\\", "'"]
    for separator, quoting in itertools.product(",;\t|", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL]):
        for _ in range(20):
            values = rng.normal(size=5).round(2).tolist()
            texts = ["".join(rng.choice(pieces, 4)) for _ in range(10)]
            writer = csv.writer(text := io.StringIO(), delimiter=separator, quoting=quoting)
            writer.writerows([["t", "y", "u"], *zip(texts[:5], values, texts[5:], strict=True)])
            assert read(text.getvalue())[0] == {"y": values}
