"""PyTensor's graphs as JAX functions."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from gmala_jax._adapters.pymc import internals
from gmala_jax._density.types import PyTree
from gmala_jax._system import jax_internals
from gmala_jax._system.installation import import_extra


class Variables(NamedTuple):
    """What users see of a model: PyTensor expressions, and the names of their axes."""

    expressions: dict[str, Any]
    dims: dict[str, Any]


def checked(model: Any, logp: Any) -> Any:
    """`logp`, but −∞ at invalid parameters. PyMC's JAX backend would drop those checks."""
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.rewriting.basic import WalkingGraphRewriter
    from pytensor.graph.rewriting.utils import rewrite_graph

    if not model.check_bounds:
        return logp
    rewrite = WalkingGraphRewriter(internals.check_to_minus_infinity())
    copy: Any = clone_replace(logp)  # Rewrites work in place.
    return rewrite_graph(copy, include=(), custom_rewrite=rewrite)


def with_data_frozen(outputs: list[Any]) -> list[Any]:
    """A copy in which each `pymc.Data` is a constant."""
    from pytensor.graph.replace import clone_replace
    from pytensor.tensor.basic import constant
    from pytensor.tensor.sharedvar import TensorSharedVariable

    shared = [v for v in internals.graph_inputs(outputs) if isinstance(v, TensorSharedVariable)]
    return clone_replace(outputs, {v: constant(v.get_value()) for v in shared})


def to_jax(model: Any, outputs: list[Any]) -> Callable[[PyTree], Any]:
    """Return `outputs` as a JAX function of a dict of the model's unconstrained values."""
    if any(map(internals.is_generator, internals.graph_inputs(outputs))):
        raise ValueError(
            "`model` draws random numbers in its density or a deterministic, as pymc.Minibatch "
            "does, and exact sampling needs the same value every time. Pass the whole data."
        )
    names = [value.name for value in model.value_vars]
    try:
        fn = jaxified(model.value_vars, outputs)
    except NotImplementedError as error:
        raise TypeError(
            f"`model` uses an operation that PyTensor cannot translate to JAX ({error}). "
            "Rewrite it with pytensor.tensor, or wrap a JAX function with pytensor.wrap_jax."
        ) from error
    return lambda position: fn(*(jnp.asarray(position[name]) for name in names))


def jaxified(inputs: list[Any], outputs: list[Any]) -> Callable[..., Any]:
    """Return `outputs` as a JAX function of `inputs`."""
    jax_backend()
    return internals.jaxified_graph(inputs, outputs)


def jax_backend() -> Any:
    """Import and return `pymc.sampling.jax`, and undo the import's side effects.

    The import asks XLA for 100 CPU devices, and sets x64 to match PyTensor's `floatX`. If it turns
    x64 on, that stays: a float64 model needs it for as long as it is used.
    """
    flags, had_x64 = os.environ.get("XLA_FLAGS"), jax_internals.setting("jax_enable_x64")
    try:
        return import_extra("pymc.sampling.jax")
    finally:
        os.environ.pop("XLA_FLAGS", None)
        if flags is not None:
            os.environ["XLA_FLAGS"] = flags
        if had_x64 and not jax_internals.setting("jax_enable_x64"):
            jax.config.update("jax_enable_x64", True)
