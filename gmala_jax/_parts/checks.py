"""Checks on users' numbers, made before anything long starts."""

import contextlib
import math
import numbers
import os
from pathlib import Path
from typing import Any

import jax
import jax.core
import numpy as np


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def floats(value: Any, argument: str) -> Any:
    """Return `value` as a float array: on the host, unless it is being traced."""
    if is_traced(value):
        return jax.numpy.asarray(value) * 1.0
    try:
        return np.asarray(value).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise TypeError(f"`{argument}` must be a real number or array, not {value!r}.") from error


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


def require_memory(num_bytes: float, what: str, remedy: str) -> None:
    """Refuse an allocation that this machine cannot hold."""
    available = _memory_size()
    if num_bytes > 0.8 * available:
        raise ValueError(
            f"{what} would need {num_bytes / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


def _memory_size() -> float:
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(OSError, ValueError):  # A container's or a batch job's limit.
        sizes.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(sizes)
