"""The labels along an axis as plain JSON values, which any file can hold."""

import datetime
import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

_TIMESTAMP = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?")


def labels_to_json(labels: Iterable[Any]) -> list[int | float | str]:
    """Numbers and text stay, dates become ISO 8601 timestamps, and other objects become text."""
    return list(map(_to_json, labels))


def labels_from_json(labels: Sequence[Any]) -> np.ndarray:
    """Return one entry of `Model.coords` as an array, with timestamps as dates again."""
    are_dates = all(isinstance(label, str) and _TIMESTAMP.fullmatch(label) for label in labels)
    return np.array(labels, "datetime64" if are_dates and labels else None)


def label_text(label: int | float | str) -> str:
    """One label of `Model.coords` as a summary shows it. A date loses its time of midnight."""
    text = str(label)
    return re.sub(r"T00:00:00(\.0+)?$", "", text) if _TIMESTAMP.fullmatch(text) else text


def _to_json(label: Any) -> int | float | str:
    if isinstance(label, datetime.datetime):
        return label.isoformat()
    if isinstance(label, datetime.date | np.datetime64):
        return str(np.datetime64(label) + np.timedelta64(0, "s"))
    if getattr(label, "shape", None) == () and not isinstance(label, np.timedelta64):
        label = label.item()
    if isinstance(label, int | str) or (isinstance(label, float) and math.isfinite(label)):
        return label
    return str(label)
