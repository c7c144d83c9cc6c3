"""A NumPyro model's data, their pointwise log likelihood, and replicates of them."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.numpyro import internals
from gmala_jax._adapters.numpyro.leave_one_out import pointwise_log_likelihood
from gmala_jax._adapters.numpyro.sites import Site, Sites, sites_at
from gmala_jax._density.evaluate_once import evaluate_once
from gmala_jax._density.observations import ByName, Observations
from gmala_jax._density.over_draws import over_draws
from gmala_jax._density.types import PyTree


def observations(numpyro: Any, model: Callable[[], Any], sites: Sites) -> Observations:
    """Return the model's `Observations`. A masked site becomes a vector of its unmasked entries."""

    def observed_sites(position: PyTree, key: Any = 0) -> dict[str, Site]:
        trace = sites_at(numpyro, model, position, key)
        return {name: trace[name] for name in sites.observed}

    def survey(position: PyTree) -> tuple[dict[str, _Observed], dict[str, Any]]:
        """The observed sites, and the weights of each site of the likelihood that has any."""
        trace = sites_at(numpyro, model, position)
        seen = {name: _Observed.of(numpyro.distributions, trace[name]) for name in sites.observed}
        return seen, {name: internals.scale(trace[name]) for name in [*seen, *sites.discrete]}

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

    def replicates(draws: PyTree, seed: int) -> ByName:
        shape = *next(iter(draws.values())).shape[:2], 2
        keys = np.random.default_rng(seed).integers(2**32, size=shape, dtype=np.uint32)
        return unmasked(over_draws(replicate, draws, keys), 2)

    def unmasked(values: ByName, num_axes: int) -> ByName:
        every = (slice(None),) * num_axes
        return {k: v[*every, masks[k]] if k in masks else v for k, v in values.items()}

    seen, scales = evaluate_once(survey, sites.start)
    pairs = {name: site.data_and_mask() for name, site in seen.items()}
    masks = {name: mask for name, (_, mask) in pairs.items() if not mask.all()}
    return Observations(
        unmasked({name: data for name, (data, _) in pairs.items()}, 0),
        {name: sites.dims[name] for name in pairs if name in sites.dims and name not in masks},
        lambda draws: unmasked(over_draws(pointwise, draws), 2),
        replicates,
        weighted=[
            name for name, w in scales.items() if w is not None and np.any(np.not_equal(w, 1))
        ],
    )


class _Observed(eqx.Module):
    """A site's arrays as the model gave them. Returned unchanged, they need no compiling."""

    value: Any
    masks: list[Any]
    batch_shape: tuple[int, ...] = eqx.field(static=True)
    event_shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, distributions: Any, site: Site) -> "_Observed":
        law, value, masks = site["fn"], site["value"], []
        masked, expanded = distributions.MaskedDistribution, distributions.ExpandedDistribution
        while isinstance(law, masked | expanded):
            if isinstance(law, masked):
                masks.append(internals.mask(law))
            law = internals.base(law)
        value = jnp.asarray(value) if isinstance(value, list | tuple) else value
        return cls(value, masks, site["fn"].batch_shape, law.event_shape)

    def data_and_mask(self) -> tuple[np.ndarray, np.ndarray]:
        own_shape = self.value.shape[: self.value.ndim - len(self.event_shape)]
        shape = np.broadcast_shapes(self.batch_shape, own_shape)
        is_used = functools.reduce(np.bitwise_and, self.masks, np.ones(shape, bool))
        return np.broadcast_to(self.value, shape + self.event_shape), is_used
