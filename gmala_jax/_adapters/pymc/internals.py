"""Every undocumented name of PyMC and PyTensor that the package uses.

A new release may change any of them, so this is the file to check against it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray

from gmala_jax._adapters.unpromised import Library

_PYMC = Library("pymc", tested_version="5.28")  # It pins its own PyTensor.
_GENERATOR_KEY = "jax_state"
# The adapter reads these from a model directly, after `require_model_attributes`.
_MODEL_ATTRIBUTES = (
    "check_bounds",
    "deterministics",
    "free_RVs",
    "named_vars_to_dims",
    "observed_RVs",
    "potentials",
    "rvs_to_transforms",
    "rvs_to_values",
    "values_to_rvs",
)


def require_model_attributes(model: Any) -> None:
    for name in _MODEL_ATTRIBUTES:
        _PYMC.attribute(model, name)


def model_class(pymc: Any) -> type:
    """PyMC 6 has frozen models too, which share only a base with `Model`.

    Without that base, as in PyMC 5, anything but a `Model` is refused, which is safe.
    """
    return getattr(pymc, "BaseModel", pymc.Model)


def observed_data(model: Any) -> dict[str, Any]:
    return _PYMC.find("pymc.backends.arviz", "find_observations")(model)


def constant_data(model: Any) -> dict[str, Any]:
    """The values of the `pymc.Data` that PyMC's own samplers would record."""
    return _PYMC.find("pymc.backends.arviz", "find_constants")(model)


def check_to_minus_infinity() -> Any:
    """The node rewriter that turns a failed check of parameters into a log density of −∞."""
    return _PYMC.find("pymc.logprob.utils", "local_check_parameter_to_ninf_switch")


def graph_inputs(outputs: list[Any]) -> list[Any]:
    """The variables that `outputs` depend on and no operation made."""
    return list(_PYMC.find("pytensor.graph.traversal", "graph_inputs")(outputs))


def is_generator(variable: Any) -> bool:
    return isinstance(variable.type, _PYMC.find("pytensor.tensor.random.type", "RandomType"))


def jaxified_graph(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """Call `graphs.jaxified` instead, which undoes what importing `pymc.sampling.jax` does."""
    return _PYMC.find("pymc.sampling.jax", "get_jaxified_graph")(inputs, outputs)


def generator_state(key: PRNGKeyArray) -> dict[str, PRNGKeyArray]:
    """What a jaxified graph takes in the place of a random generator."""
    to_jax = _PYMC.find("pytensor.link.jax.dispatch", "jax_typify")
    example = to_jax(np.random.default_rng(0))
    if not (isinstance(example, dict) and _GENERATOR_KEY in example):
        raise _PYMC.lacks(f"generator[{_GENERATOR_KEY!r}]")
    return {_GENERATOR_KEY: key}
