"""Telling quoted text of several lines from rows that stray quotation marks have merged."""

from gmala_jax._cli.data.header import Header
from gmala_jax._cli.data.numbers import is_value
from gmala_jax._cli.data.rows import SPACES, Row, lines_as_rows, named

_DITTO = '"'
_REMEDY = 'Delete the mark, or write out the value that it stands for. In quoted text, write "".'


def check_quotes(header: Header, rows: list[Row]) -> list[str]:
    """Refuse rows that are merged. Return a note on the others that span several lines."""
    for row in [header.row, *rows]:
        if row.is_unclosed:
            raise ValueError(
                f"row {row.number} has a quotation mark that is not closed, and would take in all "
                f"the rows below it. {_REMEDY}"
            )
        if "\n" in row.text and _holds_rows(row, header):
            raise ValueError(
                f"row {row.number} has a quotation mark that is closed only in row "
                f"{row.last_number}, so these rows would be read as one. {_REMEDY}"
            )
        # Two ditto marks side by side enclose the separator between them.
        if row.width < header.width and header.separator in row.cells:
            raise ValueError(
                f"row {row.number} has two quotation marks that join two cells. {_REMEDY}"
            )
    spanning = [row.number for row in [header.row, *rows] if "\n" in row.text]
    note = f"Quoted text of several lines is read as one cell in {named(spanning)}."
    return [note] * bool(spanning)


def _holds_rows(row: Row, header: Header) -> bool:
    """Whether a row of several lines is really several rows, merged by stray quotation marks.

    If so, its first and last lines are each a full row. Real quoted text leaves one incomplete.
    """
    first, *others = lines_as_rows(row, header.separator)
    are_rows = [
        len(line.cells) <= len(header.names) <= line.width and _has_values(line, header)
        for line in others
    ]
    is_prose = header.separator == SPACES and first.width > header.width
    begins_in_row = row.number == header.row.number or (_has_values(first, header) and not is_prose)
    # One line of an address, such as `12, High Street`, may pass for a row by chance.
    return (begins_in_row and are_rows[-1]) or sum(are_rows[:-1]) > 1


def _has_values(line: Row, header: Header) -> bool:
    has_numbers = all(is_value(line.cell(i)) or line.cell(i) == _DITTO for i in header.numeric)
    return has_numbers and all(line.cell(i) for i in header.used)
