"""Rows that sum up the others, such as totals and means, and so are no observations."""

import re

from gmala_jax._cli.data.entries import folded
from gmala_jax._cli.data.header import Header
from gmala_jax._cli.data.rows import Row, named
from gmala_jax._statistics.run_record import listed

_SURE_LABELS = "total", "totals", "sum", "grand_total", "average", "mean"
# A total may stand anywhere, as a subtotal does.
_TOTAL = re.compile(r"\b((sub|grand)?total[es]?|summe|somme|suma|totaal|(ins)?gesamt)\b", re.I)
_STATISTIC = re.compile(
    r"\b(all|overall|combined|pooled|summary|sums?|count|means?|averages?|avg|median|min(imum)?|"
    r"max(imum)?|range|iqr|s\.?[de]|sem|std|st\.? ?dev|standard (deviation|error)|var(iance)?|"
    r"mittelwert|durchschnitt|moyenne|promedio)\b",
    re.I,
)
_LAST_ROWS = 12  # The other statistics are looked for in this many rows at the end.
_LONGEST_LABEL = 4  # In words. Longer text is a remark.


def check_summaries(header: Header, rows: list[Row]) -> list[str]:
    """Refuse what is surely a summary. A group may be called `All`, so the rest is only noted."""
    _refuse_last_total(rows)
    labels = _labels(rows, _TOTAL) | _labels(rows[-_LAST_ROWS:], _STATISTIC)
    for row in rows[-_LAST_ROWS:]:
        for column in header.used:
            is_label = row.cell(column) == labels.get(row.number)
            # Among the names of groups, `SD` may be South Dakota.
            if is_label and (column in header.numeric or _is_lone_total(rows, row, column)):
                raise _refusal(row, column)
    if len(rows) > 2 and not rows[-1].cell(0) and all(row.cell(0) for row in rows[:-1]):
        labels.setdefault(rows[-1].number, "")
    shown = [repr(label) if label else "no label" for label in dict.fromkeys(labels.values())]
    note = (
        f"The data include {named(sorted(labels))}, with {listed(shown, _LAST_ROWS)}. Delete any "
        "row that sums up the others."
    )
    return [note] * bool(labels)


def _refuse_last_total(rows: list[Row]) -> None:
    column = next((i for i, cell in enumerate(rows[-1].cells) if cell), 0)
    if _is_lone_total(rows, rows[-1], column):
        raise _refusal(rows[-1], column)


def _is_lone_total(rows: list[Row], row: Row, column: int) -> bool:
    """Whether the cell is a word like `Total` that no other row has. A repeated one is a group."""
    label = row.cell(column)
    is_total = folded(label).rstrip(":") in _SURE_LABELS
    return is_total and sum(other.cell(column) == label for other in rows) == 1


def _labels(rows: list[Row], words: re.Pattern[str]) -> dict[int, str]:
    """By the number of each row, its first short cell that has one of the words."""
    return {
        row.number: cell
        for row in rows
        for cell in reversed(row.cells)
        if words.search(cell.replace("_", " ")) and len(cell.split()) <= _LONGEST_LABEL
    }


def _refusal(row: Row, column: int) -> ValueError:
    return ValueError(
        f"row {row.number}, column {column + 1}, is {row.cell(column)!r}, so that row seems to sum "
        "up the others. Delete it, or rename it if it is data."
    )
