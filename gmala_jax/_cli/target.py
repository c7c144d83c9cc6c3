"""From whatever a model file names, and its data, to what `sample` takes."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gmala_jax._adapters.numpyro import internals
from gmala_jax._adapters.numpyro.model import from_numpyro
from gmala_jax._adapters.pymc.bambi import is_bambi_model
from gmala_jax._adapters.pymc.model import from_pymc, is_pymc_model
from gmala_jax._cli.output import note
from gmala_jax._density.model import Model


class _HasSitesError(Exception):
    """Ends the call of a function as soon as it is known to be a NumPyro model."""


def as_target(
    named: Any, data: dict[str, Any] | None, label: str, groups: Mapping[str, Sequence[str]]
) -> Callable[..., Any] | Model:
    """Return a log density or a `Model` for the object `named` in a model file.

    A function of `data`, or of no argument, must be a NumPyro model or return a target.
    `groups` has the labels of each entry of `data` that holds the codes of a text column.
    """
    if data is not None or _needs_no_argument(named):
        fn, data, label = named, data or {}, f"What {label} returns"
        try:
            named = _call(fn, data)
        except _HasSitesError:
            return from_numpyro(fn, **data)
        if groups and is_bambi_model(named):
            named = _from_text(fn, data, groups) or named
    if is_pymc_model(named):
        return from_pymc(named)
    if not (callable(named) or isinstance(named, Model)):
        raise TypeError(
            f"{label} must be a log density or a Model, or a model of NumPyro, PyMC or Bambi, "
            f"not a {type(named).__name__}."
        )
    return named


def _from_text(
    fn: Callable[..., Any], data: dict[str, Any], groups: Mapping[str, Sequence[str]]
) -> Any:
    """A Bambi model needs the text, since a formula would fit one slope to a column of codes."""
    try:
        return fn(**data | {name: np.array(groups[name], object)[data[name]] for name in groups})
    except Exception as error:  # The function may be written for the codes.
        note(f"The function fails on text ({error}), so Bambi gets codes. Wrap each factor in C().")
        return None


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
