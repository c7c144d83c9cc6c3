"""A NumPyro model's density."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.numpyro import circular, discrete, internals, tables
from gmala_jax._adapters.numpyro.observations import observations
from gmala_jax._adapters.numpyro.prior import prior, prior_terms
from gmala_jax._adapters.numpyro.sites import Site, Sites
from gmala_jax._adapters.periodic import on_circles
from gmala_jax._density.density import SumOfSites
from gmala_jax._density.evaluate_once import evaluate_once
from gmala_jax._density.model import Model
from gmala_jax._density.trace_errors import checked_jaxpr
from gmala_jax._density.types import PyTree, Scalar
from gmala_jax._system.installation import import_extra

_UNUSED_SCALE = 0.25  # Narrow enough that its exponential has no heavy tail to warn of.


def from_numpyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Model:
    """Turn `model(*args, **kwargs)` into a target for `sample`.

    Users see the continuous latent sites in their own constrained values, and the deterministic
    sites. Discrete latent sites are summed out, circular ones are `Periodic`, and plates name
    the axes. A pandas column or table can stand for an array.

    Returns:
        A `Model`, which starts at zero in unconstrained space, and at angles of zero.

    Examples:
        >>> import numpyro
        >>> import numpyro.distributions as dist
        >>> def model(y):
        ...     mu = numpyro.sample("mu", dist.Normal(0, 100))
        ...     numpyro.sample("y", dist.Normal(mu, 1), obs=y)
        >>> round(float(gj.sample(gj.from_numpyro(model, np.array([2.5, 3.5]))).mean["mu"]))
        3
    """
    numpyro = import_extra("numpyro")
    if not callable(model):
        raise TypeError(f"`model` must be a NumPyro model, which is a function, not {type(model)}.")
    forms = [functools.partial(model, *a, **k) for a, k in tables.forms((args, kwargs))]
    return _adapt(numpyro, forms[0]) if len(forms) == 1 else _first_that_traces(numpyro, forms)


def _first_that_traces(numpyro: Any, forms: list[Callable[[], Any]]) -> Model:
    """Adapt the first form that traces. Warn if pandas and arrays give different densities."""
    found, errors = [], []
    for index, form in enumerate(forms):
        if found and index > 1:
            break
        try:
            adapted = _adapt(numpyro, form)
            with numpyro.handlers.block():
                checked_jaxpr(adapted.logdensity_fn, "model", adapted.initial_position)
            found.append(adapted)
        except Exception as error:
            errors.append(error)
    if not found:  # A form that the model was not written for mostly fails with a TypeError.
        raise next((e for e in errors if isinstance(e, ValueError)), errors[0])
    with numpyro.handlers.block():
        if len(found) > 1 and not np.isclose(*map(_probe_logdensity, found), rtol=1e-5):
            warnings.warn(
                "`model` has another density with pandas columns than with arrays, since pandas "
                "indexes and aligns by label. The columns are used. For the rules of arrays, pass "
                "`column.to_numpy()`.",
                stacklevel=3,
            )
    return found[0]


def _probe_logdensity(model: Model) -> float:
    """The log density at a fixed random point. At zero, coefficients would hide the data."""
    rng = np.random.default_rng(0)
    position = {
        k: rng.uniform(-1, 1, z.shape).astype(z.dtype) for k, z in model.initial_position.items()
    }
    return float(evaluate_once(model.logdensity_fn, position))


def _adapt(numpyro: Any, model: Callable[[], Any]) -> Model:
    sites = Sites.of(numpyro, _seeded(numpyro, model))
    if not sites.angles:
        return _model(numpyro, model, sites)
    return on_circles(
        _model(numpyro, circular.without_intervals(numpyro, model), sites),
        dict.fromkeys(sites.angles, math.tau),
        sites.angles,
        lambda: _model(numpyro, model, sites),
    )


def _seeded(numpyro: Any, model: Callable[[], Any]) -> Callable[[], Any]:
    """`param` sites and neural networks ask for a key."""
    return lambda: numpyro.handlers.seed(model, 0)()


def _model(numpyro: Any, model: Callable[[], Any], sites: Sites) -> Model:
    handlers, seeded = numpyro.handlers, _seeded(numpyro, model)

    def logdensity_fn(position: PyTree) -> Scalar:
        # NumPyro cannot sum the Jacobian of a site that has no entries, so those are given.
        free = {name: z for name, z in position.items() if name not in sites.empty}
        with _obs_masks(numpyro) as masks:
            given = handlers.substitute(seeded, data=sites.empty)
            given = discrete.enumerated(given, sites) if sites.discrete else given
            energy = internals.potential_energy(given, free, is_enumerated=bool(sites.discrete))
        unused = (_pseudo_prior(position[name], masks[name]) for name in masks if name in position)
        return sum(unused) - energy

    def terms(position: PyTree) -> dict[str, Any]:
        return internals.log_probs(seeded, constrain(position))

    def constrain(position: PyTree) -> PyTree:
        # This runs the model again, since a site's support may depend on other sites.
        values = internals.constrain(seeded, position, deterministic=True)
        return {name: value for name, value in values.items() if name not in hidden}

    with handlers.block():
        hidden = discrete.dependents(numpyro, seeded, sites)
    left_out = {*hidden, *sites.discrete, *sites.observed}
    fixed = discrete.with_discrete_fixed(numpyro, model, sites)
    return Model(
        SumOfSites(logdensity_fn, terms),
        sites.start,
        constrain,
        {name: axes for name, axes in sites.dims.items() if name not in left_out},
        _prior=functools.partial(prior, numpyro, fixed, list(sites.start)),
        _prior_terms=functools.partial(prior_terms, numpyro, fixed, sites),
        _observations=functools.partial(observations, numpyro, model, sites),
    )


@contextlib.contextmanager
def _obs_masks(numpyro: Any) -> Iterator[dict[str, Any]]:
    """Collect, for each latent site that `obs_mask` makes, which of its entries the model uses."""
    masks, names = {}, set()

    class Collector(internals.messenger()):
        def process_message(self, site: Site) -> None:
            if site["type"] == "sample":
                names.add(name := site["name"])
                is_twin = f"{name.removesuffix('_unobserved')}_observed" in names
                if name.endswith("_unobserved") and is_twin and numpyro.get_mask() is not None:
                    masks[name] = jnp.broadcast_to(numpyro.get_mask(), site["fn"].batch_shape)

    with Collector():
        yield masks


def _pseudo_prior(z: Any, is_used: Any) -> Scalar:
    """A normal log prior for the unused entries. Without it they are flat, and chains run away."""
    terms = jax.scipy.stats.norm.logpdf(z, scale=_UNUSED_SCALE)
    return jnp.sum(jnp.where(is_used, 0, terms.sum(tuple(range(is_used.ndim, jnp.ndim(z))))))
