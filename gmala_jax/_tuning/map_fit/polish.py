"""Descend the Fisher divergence in all of a map's terms at once.

Peeling fits one coordinate at a time, so no coordinate can make up for the errors of another.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from gmala_jax._parts.learned_map import LearnedMap
from gmala_jax._parts.precision import full_precision
from gmala_jax._tuning.map_fit.divergence import misfit, to_map

_NUM_STEPS = 400
_BATCH = 128
_LEARNING_RATE = 5e-3
_HELD_OUT = 0.25
_NEGLIGIBLE = 1e-3  # A misfit below which about 98% of moves are accepted anyway.


def polished(map: LearnedMap, x: np.ndarray, g: np.ndarray, seed: int) -> LearnedMap:
    """Return the map after Adam's steps if that does better on held-out points, else as it was."""
    rng, dtype = np.random.default_rng(seed), map.centre.dtype
    held, used = np.split(rng.permutation(len(x)), [int(_HELD_OUT * len(x))])
    before = misfit(map, x[held], g[held])
    if not _NEGLIGIBLE < before < np.inf:  # It is ∞ too when no point is held out.
        return map
    rows = rng.choice(used, (_NUM_STEPS, _BATCH))
    rate = np.asarray(_LEARNING_RATE * min(before, 1.0) ** 0.5, dtype)
    with full_precision():
        candidate = _descend(map, x[rows].astype(dtype), g[rows].astype(dtype), rate)
    return candidate if misfit(candidate, x[held], g[held]) < before else map


@jax.jit
def _descend(map: LearnedMap, x: jax.Array, g: jax.Array, rate: jax.Array) -> LearnedMap:
    optimiser = optax.chain(
        optax.zero_nans(), optax.clip_by_global_norm(1.0), optax.scale_by_adam()
    )

    def loss(change: Any, x: jax.Array, g: jax.Array) -> jax.Array:
        return jnp.sqrt(1 + to_map(_changed(map, change), x, g).misfit).mean()

    def step(carry: Any, batch: Any) -> tuple[Any, None]:
        (change, state), (x, g, size) = carry, batch
        direction, state = optimiser.update(jax.grad(loss)(change, x, g), state)
        return (jax.tree.map(lambda a, b: a - size * b, change, direction), state), None

    change = jax.tree.map(jnp.zeros_like, (map.basis, map.conditionals, map.tails))
    sizes = rate * jnp.linspace(1, 0, len(x), dtype=rate.dtype)
    (change, _), _ = jax.lax.scan(step, (change, optimiser.init(change)), (x, g, sizes))
    return _changed(map, change)


def _changed(map: LearnedMap, change: Any) -> LearnedMap:
    """Terms that are zero stay so, which keeps the map triangular and sparse."""
    turn, conditionals, tails = change
    turn = turn + jnp.eye(len(turn), dtype=turn.dtype)
    return replace(
        map,
        basis=map.basis @ turn,
        dual_basis=jnp.linalg.solve(turn, map.dual_basis),
        log_volume=map.log_volume + jnp.linalg.slogdet(turn)[1],
        conditionals=jax.tree.map(
            lambda old, step: jnp.where(old == 0, old, old + step), map.conditionals, conditionals
        ),
        tails=map.tails + tails,
    )
