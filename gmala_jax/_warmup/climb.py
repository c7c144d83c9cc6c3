"""L-BFGS from every superchain at once, for chains that are far below the bulk."""

from typing import Any

import jax
import numpy as np
import optax

from gmala_jax._maps.linear.fit import LinearMap, bases
from gmala_jax._statistics.estimates import NUM_SUPERCHAINS
from gmala_jax._warmup.starts import superchains
from gmala_jax._warmup.trials import TuningChains

_MOST_ITERATIONS = 60  # Then the coordinates are fitted again, which helps more.
_PATIENCE = 5  # The iterations over which a gain is judged.
_LONGEST_STEP = 4.0  # In steps of L-BFGS.
_GROWTH = 3.0  # A coordinate may move this many times as far as it ever has.
_LBFGS = optax.scale_by_lbfgs(memory_size=8)


def climb(chains: TuningChains, map: LinearMap) -> np.ndarray:
    """Return a higher position for every chain.

    Each superchain climbs from its best chain, and its chains serve as the points of the line
    search. It stops once it gains little: a hierarchical model has no mode, only a narrow neck.
    """
    blocks, (basis, dual_basis) = superchains(chains.num_chains), bases(map)
    firsts = np.searchsorted(blocks, np.arange(NUM_SUPERCHAINS))
    ladder = np.arange(len(blocks)) - firsts[blocks]
    lengths = 2.0 ** (-ladder * 12 / max(6, len(blocks) / NUM_SUPERCHAINS))

    def best_of(positions: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, height, gradient, _ = chains.evaluate(positions).original
        height = np.where(np.isfinite(height + gradient.sum(axis=1)), height, -np.inf)
        best = np.lexsort((-height, blocks))[firsts]
        return x[best], height[best], gradient[best]

    x, height, gradient = best_of(chains.positions)
    heights, length = [height], np.ones(NUM_SUPERCHAINS)
    radius = np.ones(x.shape)  # No coordinate is tried further away than this.
    is_climbing = np.ones(NUM_SUPERCHAINS, bool)
    shapes = jax.eval_shape(jax.vmap(_LBFGS.init), x)
    state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), shapes)
    for _ in range(_MOST_ITERATIONS):
        score, z = gradient @ basis, (x - map.centre) @ dual_basis.T
        step, state = _descent(*(a.astype(x.dtype) for a in (-score, z)), state)
        step = np.where(np.isfinite(step), step, score)
        step = step * np.sign(np.sum(step * score, axis=1, keepdims=True)) @ basis.T
        step = _LONGEST_STEP * length[:, None] * step
        excess = np.maximum(1, np.abs(step / radius).max(axis=1))
        tried = best_of(x[blocks] + lengths[:, None] * (step / excess[:, None])[blocks])
        is_higher = is_climbing & (tried[1] > height)
        wider = np.where(is_higher[:, None], _GROWTH * np.abs(tried[0] - x), 0)
        is_widening, radius = (wider > 2 * radius).any(axis=1), np.maximum(radius, wider)
        x, gradient = (
            np.where(is_higher[:, None], *p) for p in ((tried[0], x), (tried[2], gradient))
        )
        height, length = (
            np.where(is_higher, tried[1], height),
            np.where(is_higher, 1, length / 1000),
        )
        heights.append(height)
        if len(heights) > _PATIENCE:
            is_climbing &= is_widening | (height - heights[-1 - _PATIENCE] > 1 + x.shape[1] / 2)
        if not is_climbing.any():
            break
    return x[blocks]


@jax.jit
def _descent(gradients: Any, positions: Any, state: Any) -> Any:
    def update(gradient: Any, position: Any, state: Any) -> Any:
        return _LBFGS.update(gradient, state, position)

    return jax.vmap(update)(gradients, positions, state)
