"""Rows with more or fewer cells than the header, whose values may stand in the wrong column."""

import re
import statistics

from gmala_jax._cli.data.header import Header
from gmala_jax._cli.data.numbers import is_number, rejoined
from gmala_jax._cli.data.rows import SPACES, Row, named


def check_widths(header: Header, rows: list[Row]) -> list[str]:
    """Refuse rows whose cells have shifted. Return notes on those whose cells may have."""
    num_columns = len(header.names)
    for row in rows:
        if len(row.cells) > num_columns:
            raise ValueError(
                f"row {row.number} has a value in column {len(row.cells)}, and the header ends at "
                f"column {num_columns}. Quote any value that holds the separator, as a number with "
                "a decimal comma may. If the rows begin with names, name that column too."
            )
        if row.width < num_columns and (header.separator == SPACES or header.has_row_names):
            raise ValueError(
                f"row {row.number} has {row.width} of {num_columns} cells, and nothing tells which "
                "is left out. Fill it in, or delete the row."
            )
    notes = []
    if header.separator == ",":
        _refuse_split_numbers(header, rows)
        notes += _note_split_numbers(header, rows)
    widest = max(header.width, statistics.mode(row.width for row in rows))
    if uneven := [row.number for row in rows if not num_columns <= row.width <= widest]:
        notes.append(
            f"The header has {num_columns} cells, unlike {named(uneven)}. The cells are counted "
            "from the left, so check that none has shifted."
        )
    return notes


def _refuse_split_numbers(header: Header, rows: list[Row]) -> None:
    """`1,5,2,` under `x,y,note` has a cell too many, though an empty one."""
    wide = [row for row in rows if row.width > header.width]
    # Some programs end every row with a comma. A row that no split number explains shows this.
    habitual = {row.width for row in wide if not _may_be_split(row, header)}
    if len(wide) == len(rows) and any(_seems_whole(row, header) for row in rows):
        habitual.add(min(row.width for row in rows))
    if row := next((row for row in wide if row.width not in habitual), None):
        raise ValueError(
            f"row {row.number} has {row.width} cells and the header has {header.width}, as if a "
            "decimal comma had split a number. Write it with a decimal point, or quote it. If no "
            "number is split, delete the comma at the end of the row."
        )


def _note_split_numbers(header: Header, rows: list[Row]) -> list[str]:
    """`1,5,2` under `x,y,note` has the right width, but a number where few rows have one."""
    last = len(header.names) - 1
    numeric = [row for row in rows if row.cell(last)[-1:].isdigit()]
    if last in header.used or 2 * len(numeric) > len(rows):
        return []
    split = [r.number for r in numeric if is_number(r.cell(last)) and _may_be_split(r, header)]
    note = (
        f"Column {header.names[last]!r} has a number in {named(split)}, as if a decimal comma had "
        "split one to its left. It is read as it stands."
    )
    return [note] * bool(split)


def _may_be_split(row: Row, header: Header) -> bool:
    """Whether joining two of its cells would give the model other values."""
    if not re.search(r"\d,\d", row.text):
        return False
    values = [row.cell(i) for i in header.used]
    for cells in rejoined(row.cells):
        joined = row._replace(cells=cells)
        has_numbers = all(is_number(joined.cell(i)) for i in header.numeric)
        if has_numbers and [joined.cell(i) for i in header.used] != values:
            return True
    return False


def _seems_whole(row: Row, header: Header) -> bool:
    """Whether the row shows that no number was split: it has a decimal point, or ends in text."""
    last = row.cell(len(header.names) - 1)
    has_point = any(re.fullmatch(r"[-+]?\d*\.\d+", cell) for cell in row.cells)
    return has_point or bool(last and not is_number(last))
