"""A way round a deadlock in the batched linear algebra of jaxlib before 0.12, on a CPU.

jaxlib splits a large batch of factorisations over its thread pool, and waits on a thread of that
same pool. Once every thread waits, nothing runs. So no batch may be large enough to be split.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap

from gmala_jax._density.program_size import program_size
from gmala_jax._system import jax_internals
from gmala_jax._system.hardware import is_accelerated, local_devices

_IS_AFFECTED = jax_internals.JAXLIB_RELEASE < (0, 12)
# The largest safe Σn³ over a batch of n × n matrices. jaxlib splits a batch from 200,000
# operations, and counts about 10n³ for its costliest routines.
_MOST_CUBES = 20_000


def excess(jaxpr: Any) -> float:
    """The program's largest batch of factorisations, as a multiple of the largest safe one."""
    return program_size(jaxpr).cubes / _MOST_CUBES if _can_deadlock() else 0


def safe_under_vmap(factorise: Callable[..., Any]) -> jax.custom_jvp:
    """Wrap a function of one matrix and any vectors, so that `vmap` runs it in safe batches.

    The caller must define the result's derivative.
    """
    safe = custom_vmap(factorise)

    @safe.def_vmap
    def by_batch(count: int, is_batched: list[bool], *arguments: Any) -> tuple[Any, bool]:
        most = max(1, _MOST_CUBES // arguments[0].shape[-1] ** 3)
        if count <= most or not (is_batched[0] and _can_deadlock()):
            axes = [0 if b else None for b in is_batched]
            return jax.vmap(factorise, axes, axis_size=count)(*arguments), True
        pairs = zip(arguments, is_batched, strict=True)
        rows = [a if b else jnp.broadcast_to(a, (count, *a.shape)) for a, b in pairs]
        return jax.lax.map(lambda row: factorise(*row), rows, batch_size=most), True

    return jax.custom_jvp(safe)


def in_safe_batches(fn: Callable[[Any], Any], chains: Any) -> Any:
    """`fn(chains)`, a few chains at a time if need be. The chain axis is last, in and out."""
    if not _can_deadlock():
        return fn(chains)
    closed, outputs = jax.make_jaxpr(fn, return_shape=True)(chains)
    if (factor := excess(closed)) <= 1:
        values = jax_internals.evaluate(closed, *jax.tree.leaves(chains))
        return jax.tree.structure(outputs).unflatten(values)
    count = jax.tree.leaves(chains)[0].shape[-1]
    parts = next((n for n in range(math.ceil(factor), count) if count % n == 0), count)

    def cut(a: Any) -> Any:
        return jnp.moveaxis(a.reshape(*a.shape[:-1], parts, count // parts), -2, 0)

    results = jax.lax.map(fn, jax.tree.map(cut, chains))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], count), results)


def _can_deadlock() -> bool:
    return _IS_AFFECTED and not is_accelerated(local_devices()[0])
