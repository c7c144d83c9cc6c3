"""A PyMC or Bambi model's density, and its variables."""

import functools
import math
import sys
from typing import Any

from gmala_jax._adapters.periodic import on_circles
from gmala_jax._adapters.pymc import bambi, internals
from gmala_jax._adapters.pymc.graphs import Variables, checked, to_jax
from gmala_jax._adapters.pymc.observations import observations
from gmala_jax._adapters.pymc.prior import prior, prior_terms
from gmala_jax._density.density import SumOfSites
from gmala_jax._density.model import Model
from gmala_jax._density.types import PyTree
from gmala_jax._system.installation import import_extra


def from_pymc(model: Any) -> Model:
    """Turn a `pymc.Model` or a `bambi.Model`, with its data as they are now, into a target.

    Users see the free variables in their own constrained values, and the deterministics, with the
    model's dims and coords. Of a Bambi model they see the variables that its `fit` returns.
    Circular variables are `Periodic`. As on any use of PyMC with JAX, a float64 model turns JAX's
    x64 on.

    Returns:
        A `Model` for `sample`, which starts at PyMC's initial point.

    Examples:
        >>> import pymc as pm
        >>> with pm.Model() as model:
        ...     y = pm.Normal("y", pm.Normal("mu", 0, 100), 1, observed=[2.5, 3.5])
        >>> round(float(gj.sample(gj.from_pymc(model)).mean["mu"]))
        3
    """
    pymc = import_extra("pymc")
    if not is_pymc_model(model):
        raise TypeError(f"`model` must be a pymc.Model or a bambi.Model, not {type(model)}.")
    if bambi.is_bambi_model(model):
        inner = bambi.inner_model(model)
        return _adapt(pymc, inner, bambi.bambi_variables(model, _variables(inner)))
    bambi.warn_if_inner(model)
    return _adapt(pymc, model, _variables(model))


def _variables(model: Any) -> Variables:
    """Return the free variables and the deterministics. Refuse a model that cannot be sampled."""
    internals.require_model_attributes(model)
    if not model.free_RVs:
        raise ValueError("`model` has no free variable. Leave `observed` out of one.")
    if discrete := [model.values_to_rvs[value].name for value in model.discrete_value_vars]:
        raise ValueError(
            f"`model` has discrete latent variables ({', '.join(discrete)}), and these samplers "
            "need gradients. Sum them out, for example with pymc.Mixture, or pass their data as "
            "`observed`."
        )
    expressions = {v.name: v for v in (*model.free_RVs, *model.deterministics)}
    dims = {name: dims for name, dims in model.named_vars_to_dims.items() if name in expressions}
    return Variables(expressions, dims)


def _adapt(pymc: Any, model: Any, variables: Variables) -> Model:
    names = list(variables.expressions)
    logdensity = to_jax(model, [checked(model, model.logp())])
    values = to_jax(model, model.replace_rvs_by_values(list(variables.expressions.values())))
    coords = {dim: labels for dim, labels in model.coords.items() if labels is not None}

    def terms(position: PyTree) -> dict[str, Any]:
        sites = [*model.basic_RVs, *model.potentials]
        logps = to_jax(model, [checked(model, logp) for logp in model.logp(sites, sum=False)])
        return {site.name: logp for site, logp in zip(sites, logps(position), strict=True)}

    adapted = Model(
        logdensity_fn=SumOfSites(lambda position: logdensity(position)[0], terms),
        initial_position=model.initial_point(random_seed=0),
        constrain=lambda position: dict(zip(names, values(position), strict=True)),
        dims=variables.dims,
        coords=coords,
        _prior=functools.partial(prior, model),
        _prior_terms=functools.partial(prior_terms, pymc, model),
        _observations=observations(pymc, model, coords),
    )
    circular = type(pymc.distributions.transforms.circular)
    angles = {
        model.rvs_to_values[variable].name: [variable.name]
        for variable in model.free_RVs
        if isinstance(model.rvs_to_transforms[variable], circular)
    }
    return on_circles(adapted, dict.fromkeys(angles, math.tau), angles)


def is_pymc_model(value: Any) -> bool:
    """Whether `from_pymc` takes it."""
    pymc = sys.modules.get("pymc")
    is_plain = pymc is not None and isinstance(value, internals.model_class(pymc))
    return is_plain or bambi.is_bambi_model(value)
