"""PyMC's models."""

import os
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gmala_jax._density.density import SumOfSites
from gmala_jax._density.model import Model
from gmala_jax._density.types import PyTree
from gmala_jax._system.installation import import_extra


def from_pymc(model: Any) -> Model:
    """Return the posterior of a `pymc.Model`, with its data as they are now, for `sample`.

    Users see the free variables in their own constrained values, and the deterministics, with the
    model's dims and coords. As on any use of PyMC with JAX, a float64 model turns JAX's x64 on.
    """
    pymc = import_extra("pymc")
    # PyMC 6 has frozen models too, which share only a base with `Model`.
    if not isinstance(model, getattr(pymc.model.core, "BaseModel", pymc.Model)):
        raise TypeError(f"`model` must be a pymc.Model, not {type(model)}.")
    if not model.free_RVs:
        raise ValueError("`model` has no free variable. Leave `observed` out of one.")
    if discrete := [model.values_to_rvs[value].name for value in model.discrete_value_vars]:
        raise ValueError(
            f"`model` has discrete latent variables ({', '.join(discrete)}), and these samplers "
            "need gradients. Sum them out, for example with pymc.Mixture, or pass their data as "
            "`observed`."
        )
    variables = [*model.free_RVs, *model.deterministics]
    names = [variable.name for variable in variables]
    logdensity = _to_jax(model, [_checked(model, model.logp())])
    values = _to_jax(model, model.replace_rvs_by_values(variables))

    def terms(position: PyTree) -> dict[str, Any]:
        sites = [*model.basic_RVs, *model.potentials]
        logps = _to_jax(model, [_checked(model, logp) for logp in model.logp(sites, sum=False)])
        return {site.name: logp for site, logp in zip(sites, logps(position), strict=True)}

    return Model(
        logdensity_fn=SumOfSites(lambda position: logdensity(position)[0], terms),
        initial_position=model.initial_point(random_seed=0),
        constrain=lambda position: dict(zip(names, values(position), strict=True)),
        dims={name: dims for name, dims in model.named_vars_to_dims.items() if name in names},
        coords={dim: labels for dim, labels in model.coords.items() if labels is not None},
    )


def _checked(model: Any, logp: Any) -> Any:
    """`logp`, but −∞ at invalid parameters. PyMC's JAX backend would drop those checks."""
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph.replace import clone_replace
    from pytensor.graph.rewriting.basic import in2out
    from pytensor.graph.rewriting.utils import rewrite_graph

    if not model.check_bounds:
        return logp
    rewrite = in2out(local_check_parameter_to_ninf_switch)
    copy: Any = clone_replace(logp)  # Rewrites work in place.
    return rewrite_graph(copy, include=(), custom_rewrite=rewrite)


def _to_jax(model: Any, outputs: list[Any]) -> Callable[[PyTree], Any]:
    """Return `outputs` as a JAX function of a dict of the model's unconstrained values."""
    names = [value.name for value in model.value_vars]
    try:
        fn = _import_jax_backend().get_jaxified_graph(model.value_vars, outputs)
    except NotImplementedError as error:
        raise TypeError(
            f"`model` uses an operation that PyTensor cannot translate to JAX ({error}). "
            "Rewrite it with pytensor.tensor, or wrap a JAX function with pytensor.wrap_jax."
        ) from error
    except ValueError as error:
        if "RandomType" not in str(error):
            raise
        raise ValueError(
            "`model` draws random numbers in its density or a deterministic, as pymc.Minibatch "
            "does, and exact sampling needs the same value every time. Pass the whole data."
        ) from error
    return lambda position: fn(*(jnp.asarray(position[name]) for name in names))


def _import_jax_backend() -> Any:
    """The import asks XLA for 100 CPU devices, and sets x64 to match PyTensor's `floatX`.

    Only turning x64 on is left to stand: a float64 model needs it for as long as it is used.
    """
    flags, had_x64 = os.environ.get("XLA_FLAGS"), jax.enable_x64.value
    try:
        return import_extra("pymc.sampling.jax")
    finally:
        os.environ.pop("XLA_FLAGS", None)
        if flags is not None:
            os.environ["XLA_FLAGS"] = flags
        if had_x64 and not jax.enable_x64.value:
            jax.config.update("jax_enable_x64", True)
