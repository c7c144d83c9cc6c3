"""Discrete latent sites, which NumPyro's own enumeration sums out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gmala_jax._adapters.numpyro import internals
from gmala_jax._adapters.numpyro.sites import Site, Sites
from gmala_jax._density.types import PyTree


def enumerated(model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    return internals.enumerated(model, first_free_dim=-sites.plate_nesting - 1)


def with_discrete_fixed(numpyro: Any, model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    """Return `model` with each discrete site fixed at a valid value, for work that ignores it."""

    def feasible(site: Site) -> Any:
        if site["type"] != "sample" or site["name"] not in sites.discrete:
            return None
        zeros = jnp.zeros(site["fn"].shape(), sites.discrete[site["name"]].dtype)
        return site["fn"].support.feasible_like(zeros).astype(zeros.dtype)

    return numpyro.handlers.substitute(model, substitute_fn=feasible) if sites.discrete else model


def dependents(numpyro: Any, model: Callable[[], Any], sites: Sites) -> set[str]:
    """The deterministic sites that are functions of a discrete one, and so have no one value."""
    if not sites.discrete:
        return set()

    def values(**discrete: Any) -> PyTree:
        given = numpyro.handlers.substitute(model, data=discrete)
        start = jax.tree.map(jnp.asarray, sites.start)  # NumPy's arrays take no traced index.
        return internals.constrain(given, start, deterministic=True)

    sources = internals.provenance(values, sites.discrete)
    return {name for name, found in sources.items() if jax.tree.leaves(found) != [frozenset()]}
