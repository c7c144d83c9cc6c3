"""A traced function, applied to any number of flat positions on the host."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.lapack_batches import in_safe_batches
from gmala_jax._density.tracing import Traced

_BLOCK_ROWS = 256
_BLOCK_NUMBERS = 2**22  # In the intermediate arrays of one call.


class OverRows:
    """Applies `fn` to each row, in blocks of one size so that a new row count compiles nothing.

    Build it once for many calls: it holds the code, and the function's data on the device.
    """

    def __init__(self, fn: Traced, most_at_once: int = _BLOCK_ROWS) -> None:
        fn = fn.for_values()
        self.block_size = int(np.clip(_BLOCK_NUMBERS // fn.size.peak, 1, most_at_once))
        self._types = [output.aval for output in fn.program.jaxpr.outvars]
        data = [jax.device_put(a) if eqx.is_array(a) else a for a in fn.data]
        self._on_block = Compiled(_map_rows, Traced(fn.program, data))

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        (values,) = self.of_several([rows])
        return values

    def of_several(self, inputs: list[np.ndarray]) -> list[np.ndarray]:
        """Return all outputs of a program that may have several inputs. Each array has n rows."""
        count = len(inputs[0])
        outputs = [np.empty((count, *kind.shape), kind.dtype) for kind in self._types]
        for start in range(0, count, self.block_size):
            block = np.arange(start, start + self.block_size) % count
            values = self._on_block(*(rows[block] for rows in inputs))
            for output, value in zip(outputs, values, strict=True):
                output[start : start + self.block_size] = np.asarray(value)[: count - start]
        return outputs


def over_rows(fn: Traced, rows: np.ndarray, most_at_once: int = _BLOCK_ROWS) -> np.ndarray:
    return OverRows(fn, most_at_once)(rows)


def equal_blocks(count: int, size: int) -> np.ndarray:
    """The indices below `count`, as rows of `size`. The last row is filled up by starting again."""
    return np.resize(np.arange(count), (-(-count // size), size))


def _map_rows(fn: Traced, *inputs: jax.Array) -> list[jax.Array]:
    on_columns = jax.vmap(lambda columns: fn.program(fn.data, *columns), -1, -1)
    outputs = in_safe_batches(on_columns, [jnp.moveaxis(rows, 0, -1) for rows in inputs])
    return [jnp.moveaxis(columns, -1, 0) for columns in outputs]
