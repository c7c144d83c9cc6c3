"""A column of text as numbers, whether its decimal mark is a point or a comma."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

_SPELLINGS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_WORDS = {"true": "1", "false": "0"}
_MISSING = "", "na", "n/a", "#n/a", "nan", "null", "none", ".", "-", "?"
_LARGEST_INTEGER = 2**31 - 1  # Without x64, JAX's integers are int32.


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{grouping} '])\d{{3}}(\1\d{{3}})*"
    return re.compile(rf"[-+]?(?:(?:{whole})(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Column(NamedTuple):
    name: str
    row_numbers: list[int]
    cells: list[str]

    def refusal(self, index: int, fault: str) -> ValueError:
        place = f"row {self.row_numbers[index]}, column {self.name!r}"
        return ValueError(f"{place}: {self.cells[index][:40]!r} {fault}.")


def is_number(cell: str) -> bool:
    return bool(_marks_of(_spelled(cell)))


def is_value(cell: str) -> bool:
    """A number, or a word such as NA that stands in for one."""
    return bool(cell) and (is_number(cell) or _spelled(cell) in _MISSING)


def rejoined(cells: list[str]) -> Iterator[list[str]]:
    """Each row that these cells could have been, had a comma not split one of its numbers."""
    for i in range(len(cells) - 1):
        if cells[i] and cells[i + 1] and is_number(number := f"{cells[i]},{cells[i + 1]}"):
            yield [*cells[:i], number, *cells[i + 2 :]]


def decimal_marks(columns: Iterable[Column]) -> set[str]:
    """The decimal marks that some column shows beyond doubt, in its first 1000 rows."""
    found = [_common_marks(column.cells[:1000]) for column in columns]
    return {mark for marks in found if len(marks) == 1 for mark in marks}


def parse(column: Column, known_marks: set[str], separator: str) -> np.ndarray:
    """Return the numbers, as integers if all are whole: a spreadsheet does not tell 1 from 1.0."""
    cells, marks = list(map(_spelled, column.cells)), set(_PATTERNS)
    for index, cell in enumerate(cells):
        if not marks & (own := _marks_of(cell)):
            raise column.refusal(index, _fault(cell, own))
        marks &= own
    doubtful = next((i for i, cell in enumerate(cells) if "." in cell or "," in cell), None)
    if len(marks) > 1 and doubtful is not None:
        marks = known_marks | _assumed_mark(cells[doubtful], separator)
        if len(marks) != 1:
            raise column.refusal(
                doubtful, "may have decimals or thousands. Write it with no grouping of "
                "thousands, and with other than three decimals",
            )  # fmt: skip
    mark = max(marks)
    plain = str.maketrans(dict.fromkeys(".,' ") | {mark: "."})
    values = np.array([float(cell.translate(plain)) for cell in cells])
    if not np.isfinite(values).all():
        raise column.refusal(int(np.isfinite(values).argmin()), "is too large. Rescale it")
    is_whole = np.all((values == values.round()) & (np.abs(values) <= _LARGEST_INTEGER))
    return values.astype(int) if is_whole else values


def _assumed_mark(cell: str, separator: str) -> set[str]:
    """The decimal mark to assume in 1.234 or 1,234, given the separator. Empty if in doubt."""
    if "," in cell:
        return {","} if separator == ";" else set()
    return set() if separator == ";" else {"."}


def _fault(cell: str, marks: set[str]) -> str:
    if marks:
        return "has another decimal mark than the rows above. Use one throughout"
    if cell in _MISSING:
        return "is a missing value. Fill it in, or delete the row"
    return (
        "is not a number. Write numbers without units or remarks. If the column names groups, "
        "begin each name with a letter"
    )


def _spelled(cell: str) -> str:
    cell = cell.translate(_SPELLINGS).lower()
    return _WORDS.get(cell, cell)


def _marks_of(cell: str) -> set[str]:
    """The decimal marks under which it is a number."""
    return {mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)}


def _common_marks(cells: list[str]) -> set[str]:
    return set(_PATTERNS).intersection(*(_marks_of(_spelled(cell)) for cell in cells if cell))
