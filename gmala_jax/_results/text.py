"""Names, numbers and tables as plain text, which reads the same in a terminal and in a file."""

import math
import shutil
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

_SPELLINGS = {"±": "+/-", "−": "-", "×": "x", "≈": "~", "²": "^2", "ℓ": "l"}


def printable(text: str, encoding: str = "utf-8") -> str:
    """Escape control codes, and whatever the encoding lacks."""
    text = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def encodable(text: str, stream: Any) -> str:
    """Spell out what the stream's encoding lacks, such as Greek letters on an old console."""
    encoding = getattr(stream, "encoding", None) or "utf-8"

    def spell(character: str) -> str:
        if character.encode(encoding, "ignore"):
            return character
        name = unicodedata.name(character, "")
        if name.startswith("GREEK SMALL LETTER"):
            return name.split()[3].lower()
        return _SPELLINGS.get(character) or printable(character, encoding)

    return "".join(map(spell, text))


def paragraphs(texts: Iterable[str]) -> str:
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    wrapper = textwrap.TextWrapper(
        max(width, 40), subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(printable(text)) for text in texts)


def table(rows: Sequence[Sequence[str]], num_labels: int = 1) -> str:
    """Align rows, the first `num_labels` columns to the left. A column of blanks is left out.

    The first row holds the headings, which may have several lines.
    """
    columns, height = [], max(heading.count("\n") for heading in rows[0])
    for index, (heading, *body) in enumerate(zip(*rows, strict=True)):
        if any(body):
            lines = ("\n" * (height - heading.count("\n")) + heading).split("\n")
            cells = [printable(cell) for cell in (*lines, *body)]
            align = str.ljust if index < num_labels else str.rjust
            width = max(map(len, cells))
            columns.append([align(cell, width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def size(num_chains: int, num_steps: int) -> str:
    return f"{plural(num_chains, 'chain')} of {plural(num_steps, 'step')}"


def to_error(value: float, error: float) -> str:
    """Write `value` as far as the second digit of its error."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    last = _exponent(error, 2) - 1
    if abs(last) <= 6:
        return f"{value:z.{max(0, -last)}f}"
    return f"{value:.{min(15, max(0, _exponent(value, 16) - last))}e}"


def to_digits(value: float, count: int) -> str:
    """Write `count` significant digits, with an exponent only for extreme values."""
    if value == 0 or not math.isfinite(value):
        return f"{value:g}"
    exponent = _exponent(value, count)
    if -5 <= exponent <= 6:
        return f"{value:.{max(0, count - 1 - exponent)}f}"
    return f"{value:.{count - 1}e}"


def _exponent(value: float, count: int) -> int:
    """The power of ten of `value`, once it is rounded to `count` digits."""
    return int(f"{value:.{count - 1}e}".partition("e")[2])
