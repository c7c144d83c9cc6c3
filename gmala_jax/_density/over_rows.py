"""A traced function, applied to any number of flat positions on the host."""

import jax
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.lapack_batches import in_safe_batches
from gmala_jax._density.tracing import Traced

_BLOCK_NUMBERS = 2**22  # In the intermediate arrays of one call.


def over_rows(fn: Traced, rows: np.ndarray, most_at_once: int = 1024) -> np.ndarray:
    """In blocks of one size, so that no number of rows compiles again."""
    size = int(np.clip(_BLOCK_NUMBERS // fn.size.peak, 1, most_at_once))
    on_block, blocks = Compiled(_map_rows, fn), equal_blocks(len(rows), size)
    return np.concatenate([on_block(rows[block]) for block in blocks])[: len(rows)]


def equal_blocks(count: int, size: int) -> np.ndarray:
    """The indices below `count`, as rows of `size`. The last row is filled up by starting again."""
    return np.resize(np.arange(count), (-(-count // size), size))


def _map_rows(fn: Traced, rows: jax.Array) -> jax.Array:
    return in_safe_batches(jax.vmap(fn, -1, -1), rows.T).T
