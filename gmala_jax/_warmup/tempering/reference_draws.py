"""Draws of the wide reference, from which the search for modes starts."""

import jax
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.reference import NUM_DRAW_UNIFORMS, Reference
from gmala_jax._warmup.chains import TuningChains

_draw = jax.vmap(Reference.draw, (None, 0, 0))


def reference_draws(chains: TuningChains) -> np.ndarray:
    """The finite ones among 256 to 1024 draws. A cheaper density gets more."""
    layout, rng = chains.problem.layout, chains.rng
    count = int(np.clip(0.01 / chains.request.costs.gradient(), 256, 1024))
    uniform = rng.uniform(1e-6, 1 - 1e-6, (count, NUM_DRAW_UNIFORMS))
    noise = (a.astype(layout.dtype) for a in (rng.standard_normal((count, layout.size)), uniform))
    draws = np.asarray(Compiled(_draw, chains.problem.reference)(*noise), float)
    draws = draws[np.isfinite(draws).all(axis=1)]
    if len(draws) < count / 16:
        raise ValueError(
            "Most draws of `reference` are not finite in unconstrained space, as with a very vague "
            "prior, or one that an ordering restricts. Leave `reference` out, or give another."
        )
    return draws


def spread(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Scale every other draw by ⅓ to 3 about the median. In many dimensions all lie on a shell."""
    factors = 3 ** (rng.uniform(-1, 1, len(draws)) * (np.arange(len(draws)) % 2))
    centre = np.median(draws, axis=0)
    return centre + factors[:, None] * (draws - centre)
