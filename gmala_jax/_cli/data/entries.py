"""What every reader returns."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gmala_jax._cli.data.categories import Categories

Value = np.ndarray | int | float
# By name, a function that parses and checks the entry.
Entries = dict[str, Callable[[], Value | Categories]]


class Contents(NamedTuple):
    """`notes` tell of all that the reader skipped or assumed. Only a table has `num_rows`."""

    entries: Entries
    notes: Sequence[str] = ()
    num_rows: int | None = None


def folded(name: str) -> str:
    """Normalise a name: `Log Radon`, `log.radon` and savetxt's `# log_radon` give `log_radon`."""
    return re.sub(
        r"[\s._-]+", "_", unicodedata.normalize("NFKC", name).lstrip("#").strip()
    ).casefold()
