"""How far a target is from N(0, I) in a map's coordinates."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._parts.density import Point
from gmala_jax._parts.dynamics import in_coordinates
from gmala_jax._parts.maps import Map
from gmala_jax._parts.types import Vector

_BLOCK = 256  # Points go through in blocks of one size, so that no count recompiles.


class Mapped(NamedTuple):
    """Points in a map's coordinates: z, log|det ∂x/∂z| and the gradient of the log density."""

    z: Any
    log_volume: Any
    score: Any

    @property
    def misfit(self) -> Any:
        return ((self.score + self.z) ** 2).mean(-1)


def misfit(map: Map, positions: np.ndarray, gradients: np.ndarray) -> float:
    """Return the mean Fisher divergence per coordinate from N(0, I), or ∞ where it is undefined.

    That is the mean of |∇log π(z) + z|²/d, with π the target's density in the map's coordinates.
    """
    return float(pointwise_misfit(map, positions, gradients).mean()) if len(positions) else np.inf


def pointwise_misfit(map: Map, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Return each point's term of `misfit`."""
    with np.errstate(all="ignore"):
        errors = in_blocks(to_map, map, positions, gradients).misfit
    return np.where(np.isnan(errors), np.inf, errors)


@jax.jit
def to_map(map: Map, positions: jax.Array, gradients: jax.Array) -> Mapped:
    def one(x: Vector, gradient: Vector) -> Mapped:
        # Where ℓ is taken as 0, the mapped log density is the log volume.
        return Mapped(*in_coordinates(map, Point(x, jnp.zeros((), x.dtype), gradient))[:3])

    return jax.vmap(one)(positions, gradients)


def in_blocks(fn: Any, map: Map, *tables: np.ndarray) -> Any:
    """Return `fn(map, *tables)` in float64 NumPy arrays, for a compiled `fn` that works by rows."""
    dtype, count = jnp.result_type(*jax.tree.leaves(map)), len(tables[0])
    tables = tuple(np.asarray(table, dtype) for table in tables)
    blocks = np.resize(np.arange(count), (-(-count // _BLOCK), _BLOCK))
    results = [fn(map, *(table[rows] for table in tables)) for rows in blocks]
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *results)
