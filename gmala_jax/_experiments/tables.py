"""Measurements as plain text, which reads the same in a terminal and in a file."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Any

from gmala_jax._experiments.measurement import LEAST_ESS_PER_CHAIN, Estimate
from gmala_jax._results.summary import printable, to_digits, to_error

_SPELLINGS = {"±": "+/-", "−": "-", "×": "x", "≈": "~", "²": "^2", "ℓ": "l"}
TOO_SHORT_NOTE = (
    f"* Under {LEAST_ESS_PER_CHAIN} effective draws a chain: too short for the variance to be "
    "asymptotic. Run more steps."
)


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


def number(value: float | None, count: int = 3) -> str:
    """Write `count` significant digits, or nothing if there is no such number."""
    if value is None or math.isnan(value):
        return ""
    return f"{value:.{count - 1}e}" if abs(value) >= 1e4 else to_digits(value, count)


def percent(rate: float) -> str:
    if math.isnan(rate):
        return ""
    if rate < 1e-6:
        return "<0.0001%"
    return f"{100 * rate:#.2g}%" if rate < 0.01 else f"{rate:.1%}"


def mean_and_error(estimate: Estimate) -> str:
    error = estimate.standard_error
    return f"{to_error(estimate.mean, error)} ± {to_digits(error, 2)}"


def variance(estimate: Estimate) -> str:
    return number(estimate.asymptotic_variance) + "*" * estimate.is_too_short


def interval(low: float, high: float) -> str:
    return "" if math.isnan(low + high) else f"{number(low)} to {number(high)}"


def parameter(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))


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


def place(parameters: dict[str, Any]) -> str:
    return ", ".join(f"{parameter(name)} = {parameter(v)}" for name, v in parameters.items())
