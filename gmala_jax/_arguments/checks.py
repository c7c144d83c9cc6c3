"""Checks on users' numbers, made before anything long starts."""

import math
import numbers
from typing import Any

import jax
import numpy as np

from gmala_jax._system import jax_internals


def is_traced(tree: Any) -> bool:
    return any(map(jax_internals.is_tracer, jax.tree.leaves(tree)))


def require_untraced(*arguments: Any) -> None:
    """Refuse a call from inside `jit`, `vmap` or `grad`, where a run cannot read its chains."""
    if is_traced((arguments, jax.device_put(0))):  # Under `jit` even a constant is traced.
        raise TypeError(
            "`sample`, `tune` and `run` cannot be traced by JAX, since they decide in Python how "
            "to go on. Call them in a Python loop. Under `jit` or `vmap`, use `sampler.step`."
        )


def floats(value: Any, argument: str) -> Any:
    """Return `value` as a float array: on the host, unless it is being traced."""
    if is_traced(value):
        return jax.numpy.asarray(value) * 1.0
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{argument}` must be a real number or array, not {value!r}.") from error


def flag(value: Any, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{argument}` must be True or False, not {value!r}.")
    return bool(value)


def positive(value: Any, argument: str) -> Any:
    """Return `value` as a scalar array, if it is positive and finite."""
    number = floats(value, argument)
    if number.shape != () or not (is_traced(number) or 0 < number < math.inf):
        raise ValueError(f"`{argument}` must be one positive, finite number, but it is {value}.")
    return number


def count(value: Any, argument: str, least: int = 1) -> int:
    """Return `value` as an int, if it is whole and at least `least`. 1e5 is whole."""
    number = value.item() if getattr(value, "shape", None) == () else value
    if not isinstance(number, numbers.Real) or not float(number).is_integer() or number < least:
        raise ValueError(
            f"`{argument}` must be a whole number, {least} or more, but it is {value}."
        )
    return int(float(number))


def at_least(least: float, value: Any, argument: str) -> Any:
    """Return `value` as a scalar array, if it is finite and at least `least`."""
    number = floats(value, argument)
    if number.shape != () or not (is_traced(number) or least <= number < math.inf):
        raise ValueError(f"`{argument}` must be one number, {least} or more, but it is {value}.")
    return number
