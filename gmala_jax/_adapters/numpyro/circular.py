"""NumPyro's angles. It maps each to an interval, whose ends no chain can cross."""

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
    """Whether it is a latent site on a circle. No handler reaches those inside a `scan`."""
    if site["type"] != "sample" or site["is_observed"]:
        return False
    support = site["fn"].support
    return is_circular(distributions.constraints, support) and not internals.is_in_scan(site)


def angles(distributions: Any, trace: dict[str, Site]) -> dict[str, list[str]]:
    """Each latent site that is an angle, with the sites that hold its value.

    `CircularReparam` puts a flat site, a factor and a deterministic site in the place of one.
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

    class Freeing(internals.messenger()):
        def process_message(self, site: Site) -> None:
            if is_angle(distributions, site):
                site["fn"] = _real_valued(distributions)(site["fn"], True)

    return Freeing(model)


@functools.cache
def _real_valued(distributions: Any) -> type:
    """A mask that hides nothing, so that a law keeps its density and changes only its support."""

    class RealValued(distributions.MaskedDistribution):
        @property
        def support(self) -> object:
            constraints = distributions.constraints
            return constraints.independent(constraints.real, self.event_dim)

    return RealValued
