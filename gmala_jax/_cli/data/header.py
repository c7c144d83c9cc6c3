"""Which separator a table has, which row is its header, and whether its rows have names."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator

from gmala_jax._cli.data.categories import is_text
from gmala_jax._cli.data.entries import folded
from gmala_jax._cli.data.numbers import is_number, is_value, rejoined
from gmala_jax._cli.data.rows import SPACES, Row, read_rows

# A tie goes to the first. So a table of one column gets ";", and its commas stay in its numbers.
_SEPARATORS = ";", "\t", ",", "|"
_MOST_TITLE_ROWS = 50
_SAMPLE_ROWS = 50  # A candidate is judged by this many rows below it.


@dataclasses.dataclass(frozen=True)
class Header:
    """A row taken as the header, with the first rows `below` it and the model's `parameters`."""

    row: Row
    separator: str
    below: list[Row]
    parameters: list[str]

    @functools.cached_property
    def has_row_names(self) -> bool:
        """R's write.table begins each row with a name, for which the header has no cell."""
        wider = [
            row for row in self.below if row.width - 1 == self.row.width == len(self.row.cells)
        ]
        if 2 * len(wider) <= len(self.below) or not any(row.cell(self.row.width) for row in wider):
            return False
        labels = [row.cell(0) for row in wider]
        are_integers = all(label.isdecimal() for label in labels)
        if all(map(_is_quoted, wider)) and (are_integers or _is_quoted(self.row)):
            return True
        # Without R's quotation marks, the extra cell may have other causes.
        if any(len(row.cells) < row.width for row in wider):
            return False
        if self.separator == "," and all(any(rejoined(row.cells)) for row in wider):
            return False
        if are_integers:
            return all(float(a) < float(b) for a, b in itertools.pairwise(labels))
        return len(set(labels)) == len(labels) and not all(map(is_number, labels))

    @functools.cached_property
    def names(self) -> list[str]:
        """The name of each column, which is empty for R's row names and for pandas' index."""
        return [""] * self.has_row_names + self.row.cells

    @property
    def width(self) -> int:
        return self.has_row_names + self.row.width

    @functools.cached_property
    def matched(self) -> list[int]:
        """The columns that are named after a parameter."""
        alike = {folded(name) for name in self.parameters if name not in self.names}
        return [
            i for i, name in enumerate(self.names)
            if name and (name in self.parameters or folded(name) in alike)
        ]  # fmt: skip

    @functools.cached_property
    def used(self) -> list[int]:
        """The columns that the model takes: the `matched` ones, or if none, all that have names."""
        return self.matched or [i for i, name in enumerate(self.names) if name]

    @functools.cached_property
    def numeric(self) -> list[int]:
        """Of the columns that the model takes, those that do not name groups."""
        return [i for i in self.used if not is_text([row.cell(i) for row in self.below])]

    @functools.cached_property
    def num_filled(self) -> int:
        """How many parameters have a column with a number in it.

        So a cell `y` in a column of y and n (yes and no) does not make its row the header.
        """
        return len({
            self.names[i] for i in self.matched if any(is_number(row.cell(i)) for row in self.below)
        })  # fmt: skip


def find_header(lines: list[str], parameters: list[str], separator: str | None) -> Header:
    """The row that fits the model's parameters best, under any separator if none is given."""
    separators = [separator] if separator else _SEPARATORS
    candidates = (header for s in separators for header in _candidates(lines, s, parameters))
    finalists = [max(candidates, key=_rank, default=None)]
    if not separator:
        spaced = filter(_fits_spaces, _candidates(lines, SPACES, parameters))
        finalists.append(max(spaced, key=_rank, default=None))
    # Names and numbers may hold spaces, so spaces are the separator only if they read better.
    header = max(filter(None, finalists), key=_legibility, default=None)
    if header is None:
        raise ValueError("it has no header. Put the columns' names in a row above the numbers.")
    return header


def _candidates(lines: list[str], separator: str, parameters: list[str]) -> Iterator[Header]:
    rows = list(itertools.islice(read_rows(lines, separator), _MOST_TITLE_ROWS + _SAMPLE_ROWS))
    for index, row in enumerate(rows[:_MOST_TITLE_ROWS]):
        if separator == SPACES and row.cell(0) == "#":  # As numpy.savetxt writes a header.
            row = row._replace(cells=row.cells[1:], width=row.width - 1)
        header = Header(row, separator, rows[index + 1 :][:_SAMPLE_ROWS], parameters)
        has_words = any(any(map(str.isalpha, cell)) and not is_value(cell) for cell in row.cells)
        if header.num_filled or (has_words and not any(map(is_number, row.cells))):
            yield header


def _rank(header: Header) -> tuple[int, int, int, bool]:
    """A sort key: most parameters filled, then most matched, then widest, then numbers below."""
    num_matched = len({header.names[i] for i in header.matched})
    width = len(set(header.names))
    width = min(width, max((len(row.cells) for row in header.below), default=width))
    is_above_numbers = any(is_number(cell) for row in header.below[:1] for cell in row.cells)
    return header.num_filled, num_matched, width, is_above_numbers


def _fits_spaces(header: Header) -> bool:
    return header.width > 1 and any(
        row.width == header.width or row.is_unclosed for row in header.below
    )


def _legibility(header: Header) -> tuple[int, int, float, bool]:
    """A sort key for spaces against other separators: parameters found, then share of numbers.

    The last entry breaks a tie for R's `"1" 500`, which would otherwise be one number, 1500.
    """
    cells = [row.cell(i) for row in header.below for i in header.used]
    share_of_numbers = sum(map(is_number, cells)) / max(len(cells), 1)
    is_from_r = header.row.width == 1 and header.has_row_names and _is_quoted(header.below[0])
    return *_rank(header)[:2], share_of_numbers, is_from_r


def _is_quoted(row: Row) -> bool:
    return row.text.startswith('"')
