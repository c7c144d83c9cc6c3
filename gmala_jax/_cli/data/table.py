"""CSV as people save it, cut into columns. Any row that is skipped or in doubt gets a note."""

import collections
import functools
import io
import itertools
import re
from typing import NoReturn

import numpy as np

from gmala_jax._cli.data import numbers
from gmala_jax._cli.data.categories import Categories, categories, is_text
from gmala_jax._cli.data.entries import Contents, Entries
from gmala_jax._cli.data.header import Header, find_header
from gmala_jax._cli.data.numbers import Column
from gmala_jax._cli.data.quotes import check_quotes
from gmala_jax._cli.data.rows import Row, cells_of_any_length, named, read_rows
from gmala_jax._cli.data.summaries import check_summaries
from gmala_jax._cli.data.widths import check_widths

_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*')


def read_table(text: str, parameters: list[str]) -> Contents:
    lines = io.StringIO(text, newline=None).read().rstrip("\n").split("\n")
    # `""` is how pandas writes a missing value in a lone column.
    lines = ["NA" if line == '""' else line for line in lines]
    if hint := _EXCEL_HINT.fullmatch(lines[0]):
        lines[0] = ""
    with cells_of_any_length():
        header = find_header(lines, parameters, hint[1] if hint else None)
        every_row = list(read_rows(lines, header.separator))
    titles = [row for row in every_row if row.number < header.row.number]
    rows = every_row[len(titles) + 1 :]
    notes = _note_titles(header, titles) + check_quotes(header, rows)
    if not rows:
        raise ValueError(f"it has no data below its header, in row {header.row.number}.")
    notes += check_widths(header, rows) + check_summaries(header, rows)
    notes += _note_row_names(header, rows) + _note_empty_rows(header, rows)
    return Contents(_entries(header, rows), notes, len(rows))


def _entries(header: Header, rows: list[Row]) -> Entries:
    row_numbers = [row.number for row in rows]
    columns = {
        i: Column(name, row_numbers, [row.cell(i) for row in rows])
        for i, name in enumerate(header.names)
        if name
    }
    marks = numbers.decimal_marks(columns[i] for i in header.numeric)
    separator = header.separator if len(header.names) > 1 else ""
    counts = collections.Counter(header.names)
    return {
        column.name: functools.partial(_refuse_duplicate, column.name, header.row.number)
        if counts[column.name] > 1
        else functools.partial(_parse, column, marks, separator)
        for column in columns.values()
    }


def _parse(column: Column, marks: set[str], separator: str) -> np.ndarray | Categories:
    if is_text(column.cells):
        return categories(column.cells, column.refusal)
    return numbers.parse(column, marks, separator)


def _refuse_duplicate(name: str, number: int) -> NoReturn:
    raise ValueError(f"row {number} has more than one column {name!r}. Rename all but one.")


def _note_titles(header: Header, titles: list[Row]) -> list[str]:
    skipped = [n for row in titles for n in range(row.number, row.last_number + 1)]
    note = f"Row {header.row.number} is the header. Skipped {named(skipped)} above it."
    return [note] * bool(skipped)


def _note_empty_rows(header: Header, rows: list[Row]) -> list[str]:
    """Note any empty row among the data: it may be an observation whose values are all missing."""
    pairs = itertools.pairwise([header.row, *rows])
    empty = [n for above, below in pairs for n in range(above.last_number + 1, below.number)]
    return [f"Skipped the empty {named(empty)}."] * bool(empty)


def _note_row_names(header: Header, rows: list[Row]) -> list[str]:
    if header.has_row_names:
        return ["The header is one cell short, so each row's first cell is taken as its name."]
    # Unquoted, R's row 1 with the value 5 is spelled just as the number 1,5 is.
    is_counted = all(re.match(rf"{i}[, ]\d", row.text) for i, row in enumerate(rows, 1))
    note = (
        f"Row {rows[0].number}, {rows[0].text!r}, is read as one number, and so are the others. If "
        "the rows begin with their names, give that column a name too."
    )
    return [note] * (len(header.names) == 1 and is_counted)
