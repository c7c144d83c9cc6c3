"""The Fisher divergence of a target from N(0, I), and the linear map that makes it least.

The linear fit is that of Seyboldt, Carlson and Carpenter (2026), arXiv:2603.18845.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.density import Point
from gmala_jax._density.over_rows import equal_blocks
from gmala_jax._density.types import Vector
from gmala_jax._maps.map import Map, in_coordinates

_BLOCK = 256  # Points go through in blocks of one size, so that no count recompiles.


class Mapped(NamedTuple):
    """Points in a map's coordinates: z, log|det ∂x/∂z| and the gradient of the log density."""

    z: Any
    log_volume: Any
    score: Any


@np.errstate(all="ignore")
def fisher_divergence(map: Map, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """|∇log π(z) + z|²/d at each point, with π in the map's coordinates; ∞ where undefined."""
    z, _, score = in_blocks(to_map, map, positions, gradients)
    errors = ((score + z) ** 2).mean(-1)
    return np.where(np.isnan(errors), np.inf, errors)


def fisher_whitening(x: np.ndarray, g: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """The W for which rows Wx and their gradients W⁻ᵀg have the same covariance.

    For a Gaussian that is exact whitening from any d + 1 points, in equilibrium or not. A `ridge`,
    added to both covariances, leaves alone the directions that neither cloud spans.
    """
    spread = covariance(x) + ridge * np.eye(x.shape[1])
    stiffness = covariance(g @ matrix_power(spread, 1 / 2)) + ridge * spread
    return matrix_power(stiffness, 1 / 4) @ matrix_power(spread, -1 / 2)


def covariance(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(0)
    return centred.T @ centred / len(rows)


def matrix_power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-14 * values.max(initial=0))  # Smaller ones are rounding.
    return vectors * values**exponent @ vectors.T


def to_map(map: Map, positions: jax.Array, gradients: jax.Array) -> Mapped:
    def one(x: Vector, gradient: Vector) -> Mapped:
        # Where ℓ is taken as 0, the mapped log density is the log volume.
        return Mapped(*in_coordinates(map, Point(x, jnp.zeros((), x.dtype), gradient))[:3])

    return jax.vmap(one)(positions, gradients)


def in_blocks(fn: Any, map: Map, *tables: np.ndarray) -> Any:
    """Return `fn(map, *tables)` in float64 NumPy arrays, for a JAX function that works by rows."""
    dtype, count = jnp.result_type(*jax.tree.leaves(map)), len(tables[0])
    tables = tuple(np.asarray(table, dtype) for table in tables)
    blocks = equal_blocks(count, _BLOCK)
    compiled = Compiled(fn, map)
    results = [compiled(*(table[rows] for table in tables)) for rows in blocks]
    return jax.tree.map(lambda *parts: np.concatenate(parts, dtype=float)[:count], *results)
