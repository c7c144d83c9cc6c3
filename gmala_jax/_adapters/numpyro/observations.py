"""A NumPyro model's data, their pointwise log likelihood, and replicates of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.numpyro import internals
from gmala_jax._adapters.numpyro.leave_one_out import pointwise_log_likelihood
from gmala_jax._adapters.numpyro.sites import Site, Sites, sites_at
from gmala_jax._density.observations import ByName, Observations
from gmala_jax._density.over_draws import over_draws
from gmala_jax._density.types import PyTree


def observations(numpyro: Any, model: Callable[[], Any], sites: Sites) -> Observations:
    """Entries that a mask hides are left out, which makes their site a flat list."""

    def observed_sites(position: PyTree, key: Any = 0) -> dict[str, Site]:
        trace = sites_at(numpyro, model, position, key)
        return {name: trace[name] for name in sites.observed}

    def survey(position: PyTree) -> tuple[dict[str, Any], dict[str, Any]]:
        """Each observed site's data and mask, and which sites of the likelihood have weights."""
        trace = sites_at(numpyro, model, position)
        pairs = {
            name: _data_and_mask(numpyro.distributions, trace[name]) for name in sites.observed
        }
        return pairs, {name: _has_weights(trace[name]) for name in [*pairs, *sites.discrete]}

    def pointwise(position: PyTree) -> dict[str, Any]:
        if sites.discrete:
            is_used = {name: mask for name, (_, mask) in pairs.items()}
            values = internals.constrain(numpyro.handlers.seed(model, 0), position)
            return pointwise_log_likelihood(numpyro, model, sites, values, is_used)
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

    pairs, has_weights = jax.tree.map(np.asarray, jax.jit(survey)(sites.start))
    masks = {name: mask for name, (_, mask) in pairs.items() if not mask.all()}
    return Observations(
        unmasked({name: data for name, (data, _) in pairs.items()}, 0),
        {name: sites.dims[name] for name in pairs if name in sites.dims and name not in masks},
        lambda draws: unmasked(over_draws(pointwise, draws), 2),
        replicates,
        weighted=[name for name in has_weights if has_weights[name]],
    )


def _has_weights(site: Site) -> Any:
    scale = internals.scale(site)
    return scale is not None and jnp.any(jnp.asarray(scale) != 1)


def _data_and_mask(distributions: Any, site: Site) -> tuple[Any, Any]:
    law, value, is_used = site["fn"], jnp.asarray(site["value"]), True
    shape = jnp.broadcast_shapes(law.batch_shape, value.shape[: value.ndim - law.event_dim])
    while isinstance(law, distributions.MaskedDistribution | distributions.ExpandedDistribution):
        if isinstance(law, distributions.MaskedDistribution):
            is_used = is_used & internals.mask(law)
        law = internals.base(law)
    return jnp.broadcast_to(value, shape + law.event_shape), jnp.broadcast_to(is_used, shape)
