"""Discrete latent sites, which NumPyro's own enumeration sums out."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from gmala_jax._adapters.numpyro import internals
from gmala_jax._adapters.numpyro.sites import Site, Sites
from gmala_jax._density.types import PyTree

_DEPTH = 30  # How far below an observation's best log density its floor is set.
_IN_A_SCAN = (
    "`log_likelihood` cannot split {!r} by observation: it is in a scan whose discrete states are "
    "summed out. Compare such models by `log_normalizer`, with `tempering=True`."
)


def enumerated(model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    return internals.enumerated(model, first_free_dim=-sites.plate_nesting - 1)


def with_discrete_fixed(numpyro: Any, model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    """At any value of their support, for work in which they play no part."""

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


def pointwise_log_likelihood(
    numpyro: Any, model: Callable[[], Any], sites: Sites, values: PyTree, shapes: dict[str, Any]
) -> dict[str, Any]:
    """log p(yᵢ | the other y, `values`), which is what leaving yᵢ out needs.

    Add a low floor eˢ to each p(yᵢ | z). The slope of the summed-out log density in s is then
    eˢ / p(yᵢ | the other y), so one gradient gives them all, however they share their z.
    """

    def logdensity(shifts: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        floors = {}

        class Floors(internals.messenger()):
            def process_message(self, site: Site) -> None:
                if site["type"] == "sample" and (name := site["name"]) in shifts:
                    if internals.is_in_scan(site):
                        raise ValueError(_IN_A_SCAN.format(name))
                    height = site["fn"].log_prob(site["value"])
                    best = height.max(tuple(range(height.ndim - len(shapes[name]))))
                    floors[name] = jax.lax.stop_gradient(best) - _DEPTH
                    site["fn"] = site["fn"].mask(False)  # The factor takes its place.
                    numpyro.factor(f"_{name}", jnp.logaddexp(height, floors[name] + shifts[name]))

        return internals.summed_log_density(enumerated(Floors(model), sites), values), floors

    zeros = {name: jnp.zeros(shape) for name, shape in shapes.items()}
    slopes, floors = jax.grad(logdensity, has_aux=True)(zeros)
    return {name: floors[name] - jnp.log(slopes[name]) for name in shapes}
