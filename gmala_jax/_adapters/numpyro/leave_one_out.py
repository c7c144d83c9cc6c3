"""The log likelihood of each observation, with the discrete latent sites z summed out.

Observations may share their z, so what leaving yᵢ out needs is p(yᵢ | the other y). That is
Z / Z₋ᵢ, where Z is the summed-out density and Z₋ᵢ is the same without yᵢ.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from gmala_jax._adapters.numpyro import discrete, internals
from gmala_jax._adapters.numpyro.sites import Site, Sites
from gmala_jax._density.types import PyTree, Scalar

# Takes an observed site's name and log p(yᵢ | z), and returns the term to use instead.
Change = Callable[[str, Array], Array]
LogSum = Callable[[Change], Scalar]
BySite = dict[str, Array]

# The depth of the floor in `_from_gradient`, as a share of −log(smallest normal float). The rest of
# the range is left for a float's digits.
_DEPTH_SHARE = 0.65
# The floor is tried this much higher too, to see whether the answer depends on it.
_TRIAL_RISE = 5.0
_IN_A_SCAN = (
    "`log_likelihood` cannot split {!r} by observation: it is in a scan whose discrete states are "
    "summed out. Compare such models by `log_normalizer`, with `tempering=True`."
)


def pointwise_log_likelihood(
    numpyro: Any,
    model: Callable[[], Any],
    sites: Sites,
    values: PyTree,
    masks: dict[str, np.ndarray],
) -> BySite:
    """log p(yᵢ | the other y, `values`), without any scale, wherever `masks` is true.

    One gradient gives all of them. An entry for which that is inaccurate, because its probability
    is near the floor or underflows, is computed again by leaving its observation out.
    """
    log_sum = functools.partial(_log_sum, numpyro, model, sites, values)
    zeros = {name: jnp.zeros(mask.shape) for name, mask in masks.items()}
    flat_zeros, by_site = ravel_pytree(zeros)
    limits = jnp.finfo(flat_zeros.dtype)
    depth, tolerance = -_DEPTH_SHARE * math.log(limits.tiny), math.sqrt(limits.eps)

    depths = jnp.array([depth, depth - _TRIAL_RISE], flat_zeros.dtype)
    from_gradient = functools.partial(_from_gradient, log_sum, zeros, tolerance)
    (found, trial), (excess, _) = jax.vmap(from_gradient)(depths)
    is_sure = (abs(found - trial) < tolerance) & (excess < tolerance)
    is_used = ravel_pytree(masks)[0].astype(bool)

    def redo_one(state: tuple[Array, Array]) -> tuple[Array, Array]:
        found, is_pending = state
        is_chosen = jnp.arange(found.size) == jnp.argmax(is_pending)
        exact = _by_leaving_out(log_sum, by_site(is_chosen.astype(found.dtype)))
        return jnp.where(is_chosen & is_pending, exact, found), is_pending & ~is_chosen

    found, _ = jax.lax.while_loop(lambda s: s[1].any(), redo_one, (found, is_used & ~is_sure))
    return by_site(found)


def _from_gradient(
    log_sum: LogSum, zeros: BySite, tolerance: float, depth: Scalar
) -> tuple[Array, Scalar]:
    """Add a floor eˢ to each p(yᵢ | z), `depth` below its best value over z.

    The slope of log Z in s is eˢ Z₋ᵢ / Z, as long as the floors add next to nothing.

    Returns:
        Each log(Z / Z₋ᵢ) in one vector, and the sum of the slopes, which bounds the share of Z
        that the floors added. Neither is finite if underflow may have spoilt it.
    """
    # NumPyro multiplies probabilities, and where two factors disagree a term can underflow that
    # matters to a slope. At this gain the backward pass then overflows, so the loss is seen.
    gain = jnp.exp(depth) / tolerance

    def with_floors(shifts: BySite) -> tuple[Scalar, BySite]:
        floors = {}

        def add_floor(name: str, log_prob: Array) -> Array:
            best = log_prob.max(tuple(range(log_prob.ndim - shifts[name].ndim)))
            floors[name] = jnp.broadcast_to(best - depth, shifts[name].shape)
            return jnp.logaddexp(log_prob, floors[name] + shifts[name])

        return gain * log_sum(add_floor), floors

    slopes, floors = (ravel_pytree(part)[0] for part in jax.grad(with_floors, has_aux=True)(zeros))
    return floors - jnp.log(slopes / gain), jnp.sum(slopes / gain)


def _by_leaving_out(log_sum: LogSum, is_left_out: BySite) -> Scalar:
    without = log_sum(lambda name, log_prob: jnp.where(is_left_out[name] > 0, 0, log_prob))
    return log_sum(lambda _, log_prob: log_prob) - without


def _log_sum(
    numpyro: Any, model: Callable[[], Any], sites: Sites, values: PyTree, change: Change
) -> Scalar:
    """log Z, with no site scaled and with the observations' terms changed."""

    class Changed(internals.messenger()):
        def process_message(self, site: Site) -> None:
            if site["type"] != "sample":
                return
            internals.drop_scale(site)
            if (name := site["name"]) in sites.observed:
                if internals.is_in_scan(site):
                    raise ValueError(_IN_A_SCAN.format(name))
                log_prob = site["fn"].log_prob(site["value"])
                site["fn"] = site["fn"].mask(False)  # The factor takes its place.
                numpyro.factor(f"_{name}", change(name, log_prob))

    seeded = numpyro.handlers.seed(model, 0)
    return internals.summed_log_density(discrete.enumerated(Changed(seeded), sites), values)
