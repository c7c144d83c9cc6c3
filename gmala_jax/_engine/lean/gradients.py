"""The density's gradient on rows of positions: the one program that a few chains always need."""

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.density import Point
from gmala_jax._density.lapack_batches import in_safe_batches
from gmala_jax._density.over_rows import equal_blocks
from gmala_jax._density.tracing import Traced

# XLA spreads an expensive call over the cores by itself, and does so better than threads would.
_ROWS_A_CALL = 8


class Gradients:
    """Evaluates ℓ and g at rows, in blocks of one size so that a new row count compiles nothing.

    Attributes:
        count: The points evaluated so far, with those that filled up a last block.
    """

    def __init__(self, value_and_gradient: Traced, num_chains: int, most_at_once: int) -> None:
        self._compiled, self.count = Compiled(_gradients, value_and_gradient), 0
        fits_evenly = num_chains % _ROWS_A_CALL == 0
        self._block = min(_ROWS_A_CALL if fits_evenly else num_chains, most_at_once)

    def __call__(self, x: np.ndarray) -> Point:
        """The points at the rows of `x`, with that axis first."""
        if len(x) == self._block:
            table = np.asarray(self._compiled(x))
        else:
            blocks = x[equal_blocks(len(x), self._block)]
            table = np.concatenate([np.asarray(self._compiled(block)) for block in blocks])
        self.count += len(table)
        return Point._make((x, table[: len(x), 0], table[: len(x), 1:], None))


def _gradients(value_and_gradient: Traced, rows: jax.Array) -> jax.Array:
    """ℓ and g side by side, since each array that leaves compiled code has a cost of its own."""

    def on_columns(x: jax.Array) -> jax.Array:
        return jnp.column_stack(jax.vmap(value_and_gradient)(x.T)).T

    return in_safe_batches(on_columns, rows.T).T
