"""Compiled code for several groups of chains at once. It runs without the interpreter's lock."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax

from gmala_jax._system import jax_internals

Output = TypeVar("Output")


def on_threads(fn: Callable[[int], Output], num_groups: int, num_threads: int) -> list[Output]:
    """Call `fn` with the index of each group, and wait for the arrays that it returns."""
    has_x64 = jax_internals.setting("jax_enable_x64")

    def call(index: int) -> Output:
        with jax.enable_x64(has_x64):  # The caller's setting may be local to its thread.
            return jax.block_until_ready(fn(index))

    each = map if num_threads == 1 else _pool(num_threads).map
    with advice_on_raising():
        return list(each(call, range(num_groups)))


@contextlib.contextmanager
def advice_on_raising() -> Iterator[None]:
    """Add advice to an error that the density raises from compiled code.

    Such an error comes through a callback, as from the solvers of Diffrax and Optimistix.
    """
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX uses either.
        if "Traceback" not in str(error):
            raise
        raise type(error)(
            "The density raised an error at a point that a chain proposed. Chains also try points "
            "that they will reject, so return -jnp.inf where it cannot be computed: give a solver "
            f"`throw=False`, and test its result with jnp.where.\n\n{error}"
        ) from error


@functools.cache
def _pool(num_threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_threads, thread_name_prefix="gmala")
