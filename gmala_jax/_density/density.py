"""The user's log density, traced once, with its gradient, on flat vectors."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gmala_jax._density.layout import Layout
from gmala_jax._density.tracing import Traced, as_pytree, flat_scalar
from gmala_jax._density.types import PyTree, Scalar, Vector
from gmala_jax._system.hardware import local_devices


class Point(NamedTuple):
    """A place, in the coordinates that the chain moves in.

    Attributes:
        position: A flat vector.
        logdensity: ℓ there.
        gradient: Its gradient.

    Examples:
        >>> point = gj.Point(jnp.zeros(2), jnp.zeros(()), jnp.zeros(2))
        >>> point.original is point
        True
    """

    position: Vector
    logdensity: Scalar
    gradient: Vector
    unmapped: "Point | None" = None

    @property
    def original(self) -> "Point":
        """The same point in the user's coordinates."""
        return self if self.unmapped is None else self.unmapped


def are_finite(logdensities: Any, gradients: Any) -> np.ndarray:
    """Mark the rows whose log density and gradient are finite, on the host."""
    return np.isfinite(logdensities + gradients.sum(axis=1))


@dataclasses.dataclass(frozen=True, eq=False)
class SumOfSites:
    """A model's log density, which can also be split by site to find a fault.

    Attributes:
        terms: Maps one position to each site's log density, by name.
    """

    total: Callable[[PyTree], Scalar]
    terms: Callable[[PyTree], dict[str, Any]]

    def __call__(self, position: PyTree) -> Scalar:
        return self.total(position)


@dataclasses.dataclass(frozen=True, eq=False)
class Density:
    """The target as warm-up and the engine see it.

    Attributes:
        fn: The log density as the user gave it.
        value_and_gradient: ℓ and g of a flat position. They are traced together, so that the
            trace also captures any data that a custom derivative uses.
    """

    fn: Callable[[PyTree], Any]
    layout: Layout
    value_and_gradient: Traced

    @classmethod
    def of(cls, fn: Any, layout: Layout) -> "Density":
        name = "logdensity_fn"
        both = jax.value_and_grad(flat_scalar(as_pytree(fn, name), layout, name))
        return cls(fn, layout, Traced.of(both, layout, name, is_differentiated=True))

    @functools.cached_property
    def for_values(self) -> Traced:
        """`value_and_gradient` on the device, for code that takes no second derivative."""
        return jax.device_put(self.value_and_gradient.for_values(), local_devices()[0])

    @property
    def sites(self) -> SumOfSites | None:
        """The density by site, if it is that of a NumPyro or PyMC model."""
        fn = getattr(self.fn, "func", self.fn)  # A sampler holds it in a Partial.
        return fn if isinstance(fn, SumOfSites) else None

    def check_start(self, points: Point) -> None:
        """Refuse starts that no chain could leave. `points` are stacked along the first axis."""
        for name, values in (
            ("position", points.position),
            ("log density", points.logdensity[:, None]),
            ("gradient of the log density", points.gradient),
        ):
            chains, coordinates = np.nonzero(~np.isfinite(values))
            if not len(chains):
                continue
            chain, coordinate = chains[0], coordinates[0]
            position = np.asarray(points.position[chain])
            place = f"{self.layout.names()[coordinate]} = {position[coordinate]:g}"
            remedy = "Start every chain inside the support, where the density is smooth."
            if name == "log density":
                place = np.array2string(position, precision=4, threshold=8)
                remedy = self._blame_sites(self.layout.unpack(position)) or remedy
            elif name != "position":
                remedy += " If it is smooth there, look for a jnp.where whose unused branch is NaN."
            raise ValueError(
                f"The {name} is not finite ({values[chain, coordinate]}) at the start of chain "
                f"{chain}, at coordinate {place}; {len(set(chains))} of {len(values)} chains "
                f"start so. {remedy}"
            )

    def _blame_sites(self, position: Any) -> str | None:
        terms = {}
        if model := self.sites:
            with contextlib.suppress(Exception):  # The plain message is better than another error.
                terms = {name: np.sum(term) for name, term in model.terms(position).items()}
        sites = [f"{name!r} ({term})" for name, term in terms.items() if not np.isfinite(term)]
        if not sites:
            return None
        return (
            f"It comes from the site {', '.join(sites[:5])}. Look for NaN among its observations "
            "and the data that it depends on, and drop or impute those; or for observations "
            "outside its support."
        )
