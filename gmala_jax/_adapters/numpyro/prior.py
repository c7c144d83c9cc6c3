"""A NumPyro model's prior in unconstrained space, as the reference of tempering or term by term."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._adapters.numpyro import internals
from gmala_jax._adapters.numpyro.sites import Site, Sites, sites_at, unwrapped
from gmala_jax._density.evaluate_once import evaluate_once
from gmala_jax._density.prior_terms import PriorTerms
from gmala_jax._density.reference import Law
from gmala_jax._density.types import PyTree, Scalar


def prior(numpyro: Any, model: Callable[[], Any], names: list[str]) -> Law:
    """The law of the sites `names`, as the model draws them: without any mask or scale."""
    handlers, distributions = numpyro.handlers, numpyro.distributions

    def sample(key: Any) -> PyTree:
        try:
            sites = handlers.trace(handlers.seed(model, key)).get_trace()
        except NotImplementedError as error:
            raise ValueError(
                "A latent site of the model cannot be drawn, as with ImproperUniform, so `reference"
                '="prior"` is no law. Give that site a proper prior, or leave `reference` out.'
            ) from error
        return {name: transform(sites[name]).inv(sites[name]["value"]) for name in names}

    def log_prob(position: PyTree) -> Scalar:
        sites = sites_at(numpyro, model, position)
        terms = (term(sites[name], z) for name, z in position.items() if jnp.size(z))
        return jnp.asarray(sum(terms))

    def transform(site: Site) -> Any:
        return distributions.biject_to(site["fn"].support)

    def term(site: Site, z: Any) -> Scalar:
        height = unwrapped(distributions, site["fn"]).log_prob(site["value"])
        return jnp.sum(height) + jnp.sum(transform(site).log_abs_det_jacobian(z, site["value"]))

    return Law(log_prob, sample)


def prior_terms(numpyro: Any, model: Callable[[], Any], sites: Sites) -> PriorTerms:
    """Return each latent site's prior term as it enters the density, with any mask or scale."""
    distributions = numpyro.distributions
    # Skip the `_unobserved` sites of `obs_mask`: their masked entries get `_pseudo_prior` instead.
    twins = {f"{name.removesuffix('_observed')}_unobserved" for name in sites.observed}
    # The flat site of `CircularReparam` has its prior in a factor.
    flat = {name for name, values in sites.angles.items() if values != [name]}
    names = [name for name in sites.start if name not in {*twins, *flat, *sites.empty}]

    def evaluate(position: PyTree) -> dict[str, Any]:
        found = sites_at(numpyro, model, position)
        return {name: by_entry(found[name], position[name]) for name in names}

    def by_entry(site: Site, z: Any) -> Any:
        law, value, scale = site["fn"], site["value"], internals.scale(site)
        while scale is None and isinstance(law, distributions.Independent):
            law = internals.base(law)
        log_jacobian = distributions.biject_to(law.support).log_abs_det_jacobian(z, value)
        return (law.log_prob(value) + log_jacobian) * (1 if scale is None else scale)

    def draw(name: str, position: PyTree, count: int, seed: int) -> np.ndarray | None:
        def one(position: PyTree, key: Any) -> Any:
            site = sites_at(numpyro, model, position)[name]
            law = site["fn"]
            value = law.sample(key, site["kwargs"].get("sample_shape", ()))
            return distributions.biject_to(law.support).inv(value)

        def many(position: PyTree, seed: Any) -> Any:
            return jax.vmap(one, (None, 0))(position, jax.random.split(jax.random.key(seed), count))

        try:
            return evaluate_once(many, position, np.asarray(seed))
        except NotImplementedError:
            return None

    return PriorTerms({name: name for name in names}, evaluate, draw)
