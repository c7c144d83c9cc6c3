"""The density's gradient on rows of positions: the one program that a few chains always need."""

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.density import Point
from gmala_jax._density.lapack_batches import in_safe_batches
from gmala_jax._density.over_rows import equal_blocks
from gmala_jax._density.tracing import Traced
from gmala_jax._engine.placement import Placement
from gmala_jax._engine.threads import on_threads

# A gradient of this many operations takes longer than handing it to another thread.
WORTH_A_THREAD = 200_000
ROWS_A_CALL = 8  # Of a cheaper one, where it is the calls that cost.


class Gradients:
    """It evaluates blocks of one size, so that no number of rows compiles again.

    Attributes:
        count: The points evaluated so far, with those that filled up a last block.
    """

    def __init__(self, value_and_gradient: Traced, placement: Placement, num_chains: int) -> None:
        self._compiled = Compiled(_gradients, value_and_gradient)
        self._block, self._num_threads, self.count = placement.group_size, placement.num_threads, 0
        if value_and_gradient.size.work < WORTH_A_THREAD:
            self._block = ROWS_A_CALL if num_chains % ROWS_A_CALL == 0 else num_chains
            self._num_threads = 1

    def __call__(self, x: np.ndarray) -> Point:
        """The points at the rows of `x`, with that axis first."""
        if len(x) == self._block:
            table = np.asarray(self._compiled(x))
        else:
            blocks = x[equal_blocks(len(x), self._block)]
            parts = on_threads(lambda i: self._compiled(blocks[i]), len(blocks), self._num_threads)
            table = np.concatenate(parts)
        self.count += len(table)
        return Point(x, table[: len(x), 0], table[: len(x), 1:])


def _gradients(value_and_gradient: Traced, rows: jax.Array) -> jax.Array:
    """ℓ and g side by side, since each array that leaves compiled code has a cost of its own."""

    def on_columns(x: jax.Array) -> jax.Array:
        return jnp.column_stack(jax.vmap(value_and_gradient)(x.T)).T

    return in_safe_batches(on_columns, rows.T).T
