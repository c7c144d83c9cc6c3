"""Why JAX cannot trace a user's function, and what to do about it."""

import contextlib
import traceback
from collections.abc import Callable
from typing import Any

import jax

_UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
)
_TABLE_LIBRARIES = "pandas", "polars", "xarray"


def checked_jaxpr(fn: Callable[..., Any], argument: str, *shapes: Any) -> Any:
    """Trace `fn`, which calls the user's `argument`, afresh. If JAX cannot, say why not."""
    try:
        return jax.make_jaxpr(lambda *args: fn(*args))(*shapes)
    except (*_UNTRACEABLE, TypeError, ValueError) as error:
        if library := _table_library(error):
            cause = (
                f"it computes with a {library} column or table. Convert each one first, as in "
                'jnp.asarray(data["y"].to_numpy())'
            )
        elif not isinstance(error, _UNTRACEABLE):
            raise
        elif _works_on_known_data(fn, shapes):
            cause = (
                "it needs a Python value of data that are a JAX array, as in int(g.max()). While "
                "JAX traces, even those have no value. Work it out beforehand and pass it in, or "
                "hold those data in a NumPy array"
            )
        elif isinstance(error, jax.errors.NonConcreteBooleanIndexError):
            cause = "it selects entries by a mask that depends on its argument. Use jnp.where"
        else:
            cause = (
                "it calls NumPy or branches in Python on its argument. Use jax.numpy, and "
                "jnp.where in place of `if`"
            )
        raise TypeError(f"`{argument}` must be traceable by JAX, but {cause}.") from error


def _table_library(error: Exception) -> str | None:
    """The library, if any, that was handed a traced value, or whose object JAX was handed."""
    if not isinstance(error, _UNTRACEABLE):
        return next((name for name in _TABLE_LIBRARIES if f"<class '{name}." in str(error)), None)
    frames = traceback.walk_tb(error.__traceback__)
    packages = {frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames}
    return next((name for name in _TABLE_LIBRARIES if name in packages), None)


def _works_on_known_data(fn: Callable[..., Any], shapes: tuple[Any, ...]) -> bool:
    """Whether the trace succeeds once all that does not depend on the argument is computed."""

    def eager(*args: Any) -> Any:
        with jax.ensure_compile_time_eval():
            return fn(*args)

    with contextlib.suppress(Exception):
        jax.eval_shape(eager, *shapes)
        return True
    return False
