"""A table's text as rows of cells, each of which knows its place in the file."""

import contextlib
import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

from gmala_jax._statistics.run_record import listed

SPACES = " "  # As a separator, it stands for any run of spaces and tabs.


class Row(NamedTuple):
    """A row that is not empty, or that spans several lines.

    Attributes:
        number: The line on which it begins, counted from 1.
        cells: Up to the last that is not empty.
        width: The number of cells, with the empty ones at the end.
        text: As it stands in the file.
        is_unclosed: Whether a quotation mark in it takes in all the lines below.
    """

    number: int
    cells: list[str]
    width: int
    text: str
    is_unclosed: bool = False

    @property
    def last_number(self) -> int:
        return self.number + self.text.count("\n")

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


def read_rows(lines: list[str], separator: str) -> Iterator[Row]:
    spelled = (_with_plain_spaces(line, separator) for line in [*lines, ""])
    if any('\\"' in line for line in lines) and not _is_valid_csv(lines, separator):
        spelled = (_with_doubled_quotes(line, separator) for line in spelled)
    ended = (line + "\n" for line in spelled)
    reader = csv.reader(ended, delimiter=separator, skipinitialspace=True)
    start = 0
    for cells in reader:
        text = "\n".join(lines[start : reader.line_num])
        # Only an open quotation mark carries a row on into the empty line added above.
        row = _row(start + 1, cells, text, reader.line_num > len(lines) > start + 1)
        if row.cells or "\n" in text:
            yield row
        start = reader.line_num


def lines_as_rows(row: Row, separator: str) -> list[Row]:
    """The rows that its lines would be, if no quotation mark reached past the end of a line."""
    mark = re.escape(separator)
    cell = re.compile(rf'{mark} *("[^"]*"(?={mark}|$)|[^{mark}]*)')
    rows = []
    for number, line in enumerate(row.text.split("\n"), row.number):
        cells = cell.findall(separator + _with_plain_spaces(line, separator))
        # A quotation mark that stands alone is kept: it may be a ditto mark.
        rows.append(_row(number, [text.strip().strip('"') or text for text in cells], line))
    return rows


@contextlib.contextmanager
def cells_of_any_length() -> Iterator[None]:
    """Lift `csv`'s limit on a cell's size: an unclosed quote makes one cell of all that follows."""
    before = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def named(numbers: list[int]) -> str:
    """`row 3`, or `rows 3, 4, 9`."""
    return f"row{'s' * (len(numbers) > 1)} {listed(list(map(str, numbers)), 10)}"


def _row(number: int, cells: list[str], text: str, is_unclosed: bool = False) -> Row:
    filled = [cell.strip() for cell in cells]
    while filled and not filled[-1]:
        filled.pop()
    return Row(number, filled, len(cells), text, is_unclosed)


def _with_plain_spaces(line: str, separator: str) -> str:
    return line.replace("\t", " ").strip() if separator == SPACES else line


def _is_valid_csv(lines: list[str], separator: str) -> bool:
    try:
        list(csv.reader(lines, delimiter=separator, strict=True))
    except csv.Error:
        return False
    return True


def _with_doubled_quotes(line: str, separator: str) -> str:
    """R's write.table puts a backslash before a quotation mark in text, where CSV doubles it."""
    mark = re.escape(separator)
    cell = rf'(?:"(?:\\"|[^"])*+"|[^"{mark}]*+)'
    is_from_r = re.fullmatch(rf"{cell}(?:{mark}{cell})*+", line)
    return line.replace('\\"', '""') if is_from_r else line
