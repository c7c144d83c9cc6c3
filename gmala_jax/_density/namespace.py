"""What lets one piece of mathematics run both in compiled code and on the host.

JAX traces it for one chain. NumPy runs it on several at once, along further axes at the end of
every array, so that a chain's scalars broadcast against its vectors just as they do for one.
"""

from collections.abc import Callable
from types import ModuleType
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

State = TypeVar("State")


def is_on_host(array: object) -> bool:
    return isinstance(array, np.ndarray | np.generic)


def namespace(array: object) -> ModuleType:
    """NumPy for one of its own arrays, and otherwise `jax.numpy`."""
    return np if is_on_host(array) else jnp


def as_jax(array: np.ndarray | np.generic) -> Array:
    """The same array. It tells the type checker that code written for JAX takes NumPy's too."""
    return cast(Array, array)


def iterate(update: Callable[[State], State], state: State, count: Array) -> State:
    """Apply `update` `count` times."""
    if not is_on_host(count):
        return jax.lax.fori_loop(jnp.zeros_like(count), count, lambda _, s: update(s), state)
    for _ in range(count):
        state = update(state)
    return state
