"""What every reader returns."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Value = np.ndarray | int | float
Entries = dict[str, Callable[[], Value]]  # Each is parsed and checked when it is called.


class Contents(NamedTuple):
    """`notes` tell of all that the reader skipped or assumed. Only a table has `num_rows`."""

    entries: Entries
    notes: Sequence[str] = ()
    num_rows: int | None = None


def folded(name: str) -> str:
    """`Log Radon`, `log.radon`, `log_radon` and the `# log_radon` of numpy.savetxt are one name."""
    return re.sub(
        r"[\s._-]+", "_", unicodedata.normalize("NFKC", name).lstrip("#").strip()
    ).casefold()
