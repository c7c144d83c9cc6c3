"""Angles in a NumPyro model. NumPyro would map each to an interval, whose ends no chain crosses."""

import functools
from collections.abc import Callable
from typing import Any

from gmala_jax._adapters.numpyro import internals
from gmala_jax._adapters.numpyro.internals import Site


def is_circular(constraints: Any, support: object) -> bool:
    while isinstance(support, constraints.independent):
        support = internals.base_constraint(support)
    return isinstance(support, type(constraints.circular))


def is_angle(distributions: Any, site: Site) -> bool:
    """Whether `site` is latent and circular. One in a `scan` is not: no handler can change it."""
    if site["type"] != "sample" or site["is_observed"]:
        return False
    support = site["fn"].support
    return is_circular(distributions.constraints, support) and not internals.is_in_scan(site)


def angles(distributions: Any, trace: dict[str, Site]) -> dict[str, list[str]]:
    """Each latent site that is an angle, with the sites that hold its value.

    `CircularReparam` replaces an angle by a site with a flat prior, a factor and a deterministic.
    """
    found = {name: [name] for name, site in trace.items() if is_angle(distributions, site)}
    for name, site in trace.items():
        flat = trace.get(f"{name}_unwrapped")
        is_reparametrised = f"{name}_factor" in trace and site["type"] == "deterministic"
        if flat and is_reparametrised and not internals.is_in_scan(flat):
            found[flat["name"]] = [flat["name"], name]
    return found


def without_intervals(numpyro: Any, model: Callable[[], Any]) -> Callable[[], Any]:
    """The same model, in which an angle is its own unconstrained value."""
    distributions = numpyro.distributions

    class WithRealSupport(internals.messenger()):
        def process_message(self, site: Site) -> None:
            if is_angle(distributions, site):
                site["fn"] = _real_valued(distributions)(site["fn"], True)

    return WithRealSupport(model)


@functools.cache
def _real_valued(distributions: Any) -> type:
    """Return a `MaskedDistribution` class with real support. A mask of True keeps the density."""

    class RealValued(distributions.MaskedDistribution):
        @property
        def support(self) -> object:
            constraints = distributions.constraints
            return constraints.independent(constraints.real, self.event_dim)

    return RealValued
