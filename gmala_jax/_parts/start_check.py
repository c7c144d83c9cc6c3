"""Refuse starts that no chain could leave."""

import contextlib
from typing import Any

import numpy as np

from gmala_jax._parts.density import Point, SumOfSites
from gmala_jax._parts.layout import Layout


def check_start(points: Point, layout: Layout, logdensity_fn: Any) -> None:
    """`points` are stacked along the first axis, and `logdensity_fn` is as the user gave it."""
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
        place = f"{layout.names()[coordinate]} = {position[coordinate]:g}"
        remedy = "Start every chain inside the support, where the density is smooth."
        if name == "log density":
            place = np.array2string(position, precision=4, threshold=8)
            remedy = _blame_sites(logdensity_fn, layout.unpack(position)) or remedy
        elif name != "position":
            remedy += " If it is smooth there, look for a jnp.where whose unused branch is NaN."
        raise ValueError(
            f"The {name} is not finite ({values[chain, coordinate]}) at the start of chain "
            f"{chain}, at coordinate {place}; {len(set(chains))} of {len(values)} chains start "
            f"so. {remedy}"
        )


def _blame_sites(logdensity_fn: Any, position: Any) -> str | None:
    model = getattr(logdensity_fn, "func", logdensity_fn)  # A sampler holds it in a Partial.
    sites = []
    if isinstance(model, SumOfSites):
        with contextlib.suppress(Exception):  # The plain message is better than another error.
            terms = {name: np.sum(term) for name, term in model.terms(position).items()}
            sites = [f"{name!r} ({term})" for name, term in terms.items() if not np.isfinite(term)]
    if not sites:
        return None
    return (
        f"It comes from the site {', '.join(sites[:5])}. Look for NaN among its observations and "
        "the data that it depends on, and drop or impute those; or for observations outside its "
        "support."
    )
