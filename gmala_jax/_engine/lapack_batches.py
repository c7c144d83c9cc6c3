"""A way round a deadlock in the batched linear algebra of jaxlib before 0.12, on a CPU.

It splits a large batch of factorisations over its thread pool, and waits for them on a thread of
that same pool. Once every thread waits, nothing runs. So no batch may be large enough to be split.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
import jaxlib.version

from gmala_jax._density.program_size import program_size
from gmala_jax._system.hardware import is_accelerated, local_devices

_IS_AFFECTED = jaxlib.version.__version_info__ < (0, 12)
# jaxlib splits from 200,000 operations, and its costliest routines count about 10n³.
_MOST_CUBES = 20_000


def excess(jaxpr: Any) -> float:
    """How many times too large its worst batch is. Up to 1 is safe."""
    if not _IS_AFFECTED or is_accelerated(local_devices()[0]):
        return 0
    return program_size(jaxpr).cubes / _MOST_CUBES


def in_safe_batches(fn: Callable[[Any], Any], chains: Any) -> Any:
    """`fn(chains)`, a few chains at a time if need be. The chain axis is last, in and out."""
    closed, outputs = jax.make_jaxpr(fn, return_shape=True)(chains)
    if (factor := excess(closed.jaxpr)) <= 1:
        values = jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *jax.tree.leaves(chains))
        return jax.tree.structure(outputs).unflatten(values)
    count = jax.tree.leaves(chains)[0].shape[-1]
    parts = next((n for n in range(math.ceil(factor), count) if count % n == 0), count)

    def cut(a: Any) -> Any:
        return jnp.moveaxis(a.reshape(*a.shape[:-1], parts, count // parts), -2, 0)

    results = jax.lax.map(fn, jax.tree.map(cut, chains))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], count), results)
