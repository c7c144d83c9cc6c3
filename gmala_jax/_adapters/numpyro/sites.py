"""The sites of a NumPyro model, from one trace that compiles nothing."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.numpyro import circular, internals
from gmala_jax._adapters.numpyro.internals import Site
from gmala_jax._density.trace_errors import checked_jaxpr
from gmala_jax._density.types import PyTree


@dataclasses.dataclass(frozen=True)
class Sites:
    """What the trace showed, by the names of the sites.

    Attributes:
        start: Zeros for each continuous latent site, in unconstrained space.
        empty: The values of the continuous latent sites that have no entries.
        discrete: The shapes of the latent sites that are summed out.
        observed: The sites that hold data. A `factor` is not one.
        angles: The latent sites that are angles, each with the sites that hold its value.
        dims: The names of each site's axes, where a plate gives one.
        plate_dims: The axes that plates take, counted from the right.
    """

    start: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    empty: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)
    discrete: dict[str, jax.ShapeDtypeStruct] = dataclasses.field(default_factory=dict)
    observed: list[str] = dataclasses.field(default_factory=list)
    angles: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    dims: dict[str, list[str | None]] = dataclasses.field(default_factory=dict)
    plate_dims: set[int] = dataclasses.field(default_factory=set)

    @classmethod
    def of(cls, numpyro: Any, model: Callable[[], Any]) -> "Sites":
        sites, handlers = cls(), numpyro.handlers

        def visit() -> None:
            feasible = handlers.substitute(model, substitute_fn=numpyro.infer.init_to_feasible)
            with handlers.block():  # Hide the sites from the caller's handlers.
                trace = handlers.trace(feasible).get_trace()
            for site in trace.values():
                sites._add(numpyro.distributions, site)
            for site in trace.values():
                if sites.discrete and site["type"] == "sample":
                    _check_axes(site)
            sites.angles.update(circular.angles(numpyro.distributions, trace))

        checked_jaxpr(visit, "model")
        if len(sites.start) == len(sites.empty):
            raise ValueError(
                "`model` has no latent site that is continuous. Leave `obs` out of a "
                "`numpyro.sample`."
            )
        return sites

    @property
    def plate_nesting(self) -> int:
        return -min(self.plate_dims, default=0)

    def _add(self, distributions: Any, site: Site) -> None:
        name = site["name"]
        if site["type"] == "plate":
            _check_plate(site)
        if site["type"] not in ("sample", "deterministic"):
            return
        self.plate_dims.update(p.dim for p in internals.plates(site) if p.dim is not None)
        if isinstance(unwrapped(distributions, site.get("fn")), distributions.Unit):
            return
        if any(axes := _plate_names(site)):
            self.dims[name] = axes
        if site["type"] == "deterministic":
            return
        shape = np.shape(site["value"])
        if site["is_observed"]:
            self.observed.append(name)
        elif _is_summed_out(distributions, site):
            self.discrete[name] = jax.ShapeDtypeStruct(shape, jnp.result_type(site["value"]))
        else:
            free_shape = distributions.biject_to(site["fn"].support).inverse_shape(shape)
            self.start[name] = np.zeros(free_shape, jnp.result_type(float))
            if 0 in shape:
                self.empty[name] = np.zeros(shape, jnp.result_type(float))


def sites_at(
    numpyro: Any, model: Callable[[], Any], position: PyTree, key: Any = 0
) -> dict[str, Site]:
    """The trace at an unconstrained position. `key` draws the sites that it leaves open."""
    handlers = numpyro.handlers
    values = internals.constrain(handlers.seed(model, 0), position)
    return handlers.trace(handlers.substitute(handlers.seed(model, key), values)).get_trace()


def unwrapped(distributions: Any, law: Any) -> Any:
    """A site's own distribution, without what masks, plates and events put around it."""
    masked, expanded = distributions.MaskedDistribution, distributions.ExpandedDistribution
    while isinstance(law, masked | expanded | distributions.Independent):
        law = internals.base(law)
    return law


def _check_plate(site: Site) -> None:
    size, subsample_size = site["args"]
    if subsample_size not in (None, size):
        raise ValueError(
            f"The plate {site['name']!r} of `model` subsamples its data, and exact sampling needs "
            "the whole density. Remove `subsample_size`."
        )


def _check_axes(site: Site) -> None:
    """Enumeration would take an axis without a plate for the values of a discrete site."""
    law, value = site["fn"], np.shape(site["value"])
    shape = np.broadcast_shapes(law.batch_shape, value[: len(value) - law.event_dim])
    shape = shape[internals.is_in_scan(site) :]  # Without the axis of a scan.
    plates = {plate.dim for plate in internals.plates(site)}
    for dim in range(-len(shape), 0):
        if shape[dim] > 1 and dim not in plates:
            raise ValueError(
                f"The site {site['name']!r} of `model` has no plate for its axis {dim}, which "
                "summing out discrete sites needs. Put it in a `numpyro.plate`, or use .to_event()."
            )


def _is_summed_out(distributions: Any, site: Site) -> bool:
    if isinstance(site["fn"], distributions.Delta):
        raise ValueError(
            f"The latent site {site['name']!r} of `model` is a point mass, which has no density. "
            "Use `numpyro.deterministic`."
        )
    if site["fn"].support.is_discrete and not site["fn"].has_enumerate_support:
        raise ValueError(
            f"The latent site {site['name']!r} of `model` is discrete, with values that NumPyro "
            "cannot enumerate. Sum it out yourself, give it a Categorical over a finite range, or "
            "pass its data as `obs`."
        )
    return site["fn"].support.is_discrete


def _plate_names(site: Site) -> list[str | None]:
    """Name the axes of a site's value after its plates, which count from the event's first axis."""
    shape, plates = getattr(site["value"], "shape", ()), internals.plates(site)
    # A deterministic site has no `event_dim`, so try each, and accept only a unique fit of sizes.
    event_dims = [site["fn"].event_dim] if site["type"] == "sample" else range(len(shape))
    fits = []
    for event_dim in event_dims:
        by_axis = {len(shape) - event_dim + plate.dim: plate for plate in plates}
        if all(axis >= 0 and shape[axis] == plate.size for axis, plate in by_axis.items()):
            fits.append([by_axis[i].name if i in by_axis else None for i in range(len(shape))])
    return fits[0] if len(fits) == 1 else []
