"""A column of text as integer codes, and how such a column is told from one of faulty numbers."""

import collections
import itertools
import re
import unicodedata
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gmala_jax._cli.data.numbers import is_number, is_value
from gmala_jax._statistics.run_record import listed

_DIGITS = re.compile(r"\d+(?:[.,' ]\d+)*")
# What is left of `12 kg`, `5%`, `$3` or `<0.5`, once `#` stands for the digits.
_WITH_UNIT = re.compile(r"[^\w#]*#[^#]*")
# As text, these do not sort in the order of time: 31/01/2024, 2024-1-31, 2024-01-5 and 9:30.
_UNSORTABLE_TIME = re.compile(
    r"\d\d?[/.-]\d\d?[/.-]\d{2}(\d{2})?\b|\d{4}[/.-](\d\d[/.-])?\d\b|\d:\d\d"
)


class Categories(NamedTuple):
    """`labels` are in sorted order, and each code is the place of a cell's label among them."""

    codes: np.ndarray
    labels: list[str]

    def notes(self, name: str) -> list[str]:
        shown = [f"{code} = {label[:40]!r}" for code, label in enumerate(self.labels)]
        notes = [f"`{name}` is text, and is passed as codes: {listed(shown)}."]
        counts = collections.Counter(map(str.casefold, self.labels))
        if alike := [repr(label) for label in self.labels if counts[label.casefold()] > 1]:
            notes.append(f"`{name}` has {listed(alike)}, which are kept as separate groups.")
        return notes


def clashes(columns: Mapping[str, Categories]) -> Iterator[str]:
    """Notes on names that have different codes in two columns, as home and away teams may."""
    for (name, column), (other_name, other) in itertools.combinations(columns.items(), 2):
        codes = {label: code for code, label in enumerate(other.labels)}
        if moved := [repr(x) for i, x in enumerate(column.labels) if codes.get(x, i) != i]:
            yield (
                f"`{name}` and `{other_name}` have different codes for {listed(moved)}. If both "
                "index one array, the fit will be wrong: number those groups in the file."
            )


def is_text(cells: Sequence[str]) -> bool:
    """Whether the cells name groups, and are not numbers with stray words or with units.

    It goes by the distinct cells, so a column of readings that are mostly `ND` is still numeric.
    """
    distinct = {cell for cell in cells if not _is_missing(cell)}
    numbers = list(filter(is_number, distinct))
    if 2 * len(numbers) >= len(distinct) or not all(map(str.isdecimal, numbers)):
        return False
    forms = collections.Counter(_DIGITS.sub("#", cell) for cell in distinct)
    form, count = forms.most_common(1)[0]
    num_quantities = count if _WITH_UNIT.fullmatch(form) else 0
    if any(re.search(r"\d[.,]\d", cell) for cell in distinct):  # Then the units may differ.
        num_quantities = sum(n for other, n in forms.items() if other.count("#") == 1)
    return 2 * num_quantities <= len(distinct)


def categories(cells: Sequence[str], refusal: Callable[[int, str], ValueError]) -> Categories:
    """Code the cells by their sorted labels. `refusal(index, fault)` makes a bad cell's error."""
    # Names that look the same are the same, however their accents and spaces are encoded.
    texts = [" ".join(unicodedata.normalize("NFC", cell).split()) for cell in cells]
    faults = {text: fault for text in set(texts) if (fault := _fault(text))}
    if faults:
        index = next(i for i, text in enumerate(texts) if text in faults)
        raise refusal(index, faults[texts[index]])
    codes = {label: code for code, label in enumerate(sorted(set(texts)))}
    return Categories(np.array([codes[text] for text in texts]), list(codes))


def _fault(text: str) -> str | None:
    if _is_missing(text):
        return "is a missing value. Fill it in, delete the row, or give that group another name"
    if _UNSORTABLE_TIME.match(text):
        return "would not sort in the order of time. Write it as in 2024-01-05 or 09:30"
    return None


def _is_missing(cell: str) -> bool:
    """Among words, `none` is the name of a group, such as that with no treatment."""
    return not cell or (is_value(cell) and not is_number(cell) and cell.lower() != "none")
