"""A NumPyro model's data, their pointwise log likelihood, and replicates of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.numpyro import discrete, internals
from gmala_jax._adapters.numpyro.sites import Sites
from gmala_jax._density.observations import ByName, Observations
from gmala_jax._density.over_draws import over_draws
from gmala_jax._density.types import PyTree


def observations(numpyro: Any, model: Callable[[], Any], sites: Sites) -> Observations:
    """Entries that a mask hides are left out, which makes their site a flat list."""
    handlers = numpyro.handlers

    def latent(position: PyTree) -> PyTree:
        return internals.constrain(handlers.seed(model, 0), position)

    def observed_sites(position: PyTree, key: Any = 0) -> dict[str, Any]:
        given = handlers.substitute(handlers.seed(model, key), data=latent(position))
        trace = handlers.trace(given).get_trace()
        return {name: trace[name] for name in sites.observed}

    def data_and_masks(position: PyTree) -> dict[str, Any]:
        found = observed_sites(position)
        return {name: _data_and_mask(numpyro.distributions, site) for name, site in found.items()}

    def pointwise(position: PyTree) -> dict[str, Any]:
        if sites.discrete:
            shapes = {name: mask.shape for name, (_, mask) in pairs.items()}
            seeded, values = handlers.seed(model, 0), latent(position)
            return discrete.pointwise_log_likelihood(numpyro, seeded, sites, values, shapes)
        found = observed_sites(position)
        return {name: site["fn"].log_prob(site["value"]) for name, site in found.items()}

    def replicate(position: PyTree, key: Any) -> dict[str, Any]:
        model_key, *keys = jax.random.split(key, 1 + len(pairs))
        found = observed_sites(position, model_key)
        laws = {name: site["fn"].expand(pairs[name][1].shape) for name, site in found.items()}
        return {name: laws[name].sample(own) for name, own in zip(laws, keys, strict=True)}

    def replicates(draws: PyTree, _: PyTree, seed: int) -> ByName:
        shape = *next(iter(draws.values())).shape[:2], 2
        keys = np.random.default_rng(seed).integers(2**32, size=shape, dtype=np.uint32)
        return unmasked(over_draws(replicate, draws, keys), 2)

    def unmasked(values: ByName, num_axes: int) -> ByName:
        every = (slice(None),) * num_axes
        return {k: v[*every, masks[k]] if k in masks else v for k, v in values.items()}

    pairs = jax.tree.map(np.asarray, jax.jit(data_and_masks)(sites.start))
    masks = {name: mask for name, (_, mask) in pairs.items() if not mask.all()}
    return Observations(
        unmasked({name: data for name, (data, _) in pairs.items()}, 0),
        {name: sites.dims[name] for name in pairs if name in sites.dims and name not in masks},
        lambda draws: unmasked(over_draws(pointwise, draws), 2),
        replicates,
    )


def _data_and_mask(distributions: Any, site: dict[str, Any]) -> tuple[Any, Any]:
    law, value, is_used = site["fn"], jnp.asarray(site["value"]), True
    shape = jnp.broadcast_shapes(law.batch_shape, value.shape[: value.ndim - law.event_dim])
    while isinstance(law, distributions.MaskedDistribution | distributions.ExpandedDistribution):
        if isinstance(law, distributions.MaskedDistribution):
            is_used = is_used & internals.mask(law)
        law = internals.base(law)
    return jnp.broadcast_to(value, shape + law.event_shape), jnp.broadcast_to(is_used, shape)
