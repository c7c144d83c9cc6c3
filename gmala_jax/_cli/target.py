"""From whatever a model file names, and its data, to what `sample` takes."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from gmala_jax._adapters.numpyro import internals
from gmala_jax._adapters.numpyro.model import from_numpyro
from gmala_jax._adapters.pymc.model import from_pymc, is_pymc_model
from gmala_jax._density.model import Model


class _HasSitesError(Exception):
    """Ends the call of a function as soon as it is known to be a NumPyro model."""


def as_target(named: Any, data: dict[str, Any] | None, label: str) -> Callable[..., Any] | Model:
    """A function of `data`, or of nothing, is a NumPyro model or returns a target."""
    if data is not None or _needs_no_argument(named):
        try:
            named, label = _call(named, data or {}), f"What {label} returns"
        except _HasSitesError:
            return from_numpyro(named, **data or {})
    if is_pymc_model(named):
        return from_pymc(named)
    if not (callable(named) or isinstance(named, Model)):
        raise TypeError(
            f"{label} must be a log density or a Model, or a model of NumPyro, PyMC or Bambi, "
            f"not a {type(named).__name__}."
        )
    return named


def _call(fn: Callable[..., Any], data: dict[str, Any]) -> Any:
    if "numpyro" not in sys.modules:
        return fn(**data)

    class Watch(internals.messenger()):
        def process_message(self, site: dict[str, Any]) -> None:
            raise _HasSitesError

    with Watch():
        return fn(**data)


def _needs_no_argument(named: Any) -> bool:
    return inspect.isfunction(named) and not inspect.signature(named).parameters
