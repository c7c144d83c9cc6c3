"""How far a target is from N(0, I) in a map's coordinates."""

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._parts.maps import Map
from gmala_jax._parts.types import Scalar, Vector

_BLOCK = 256  # Points go through in blocks of one size, so that no count recompiles.


def misfit(map: Map, positions: np.ndarray, gradients: np.ndarray) -> float:
    """Return the mean Fisher divergence per coordinate from N(0, I), or ∞ where it is undefined.

    That is the mean of |∇log π(z) + z|²/d, with π the target's density in the map's coordinates.
    """
    errors = pointwise_misfit(map, positions, gradients)
    return float(errors.mean()) if len(errors) else np.inf


def pointwise_misfit(map: Map, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return each point's term of `misfit`."""
    dtype = jnp.result_type(*jax.tree.leaves(map))
    positions, gradients = np.asarray(positions, dtype), np.asarray(gradients, dtype)
    count = len(positions)
    blocks = np.resize(np.arange(count), (-(-count // _BLOCK), _BLOCK))
    errors = [_block_misfit(map, positions[rows], gradients[rows]) for rows in blocks]
    errors = np.array(errors, float).ravel()[:count]
    return np.where(np.isnan(errors), np.inf, errors)


@jax.jit
def _block_misfit(map: Map, positions: jax.Array, gradients: jax.Array) -> jax.Array:
    def error(x: Vector, gradient: Vector) -> Scalar:
        z = map.forward(x)
        (_, log_volume), pull_back = jax.vjp(map.inverse, z)
        (score,) = pull_back((gradient, jnp.ones_like(log_volume)))
        return jnp.mean((score + z) ** 2)

    return jax.vmap(error)(positions, gradients)
