"""Probe the tails, which a few thousand draws never reach."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from gmala_jax._parts.learned_map import LearnedMap
from gmala_jax._tuning.map_fit.divergence import in_blocks, to_map

_REACH = 5.0  # In standard deviations: one draw in two million lies beyond.
_NUM_CLIMBS = 4
_DEEPEST = 4.0  # A scout that ends further below the map's prediction has lost the ridge.


class _Party(NamedTuple):
    """Scouts, one a row. The height is the log density of z, and the score is its gradient."""

    x: np.ndarray
    gradient: np.ndarray
    z: np.ndarray
    height: np.ndarray
    score: np.ndarray


def scout(
    map: LearnedMap,
    positions: np.ndarray,
    evaluate: Callable[[np.ndarray], tuple[Any, Any]],
    *,
    seed: int = 0,
) -> tuple[np.ndarray, np.ndarray]:
    """Return more positions and gradients to fit to, far out along the map's coordinates.

    Without them a thin ridge leaves the map at about three standard deviations, and chains seldom
    get past that point. Each of the n `positions` sends one scout. `evaluate` is called six times,
    always on n positions, and returns their log densities and gradients.
    """

    def visit(x: np.ndarray) -> _Party:
        x = np.asarray(x, map.centre.dtype)
        logdensity, gradient = jax.device_get(evaluate(x))
        z, log_volume, score = in_blocks(to_map, map, x, gradient)
        return _Party(x, gradient, z, (logdensity + log_volume)[:, None], score)

    rng, (count, dimension) = np.random.default_rng(seed), positions.shape
    moved, axes = rng.integers(map.tails.shape[1], size=(count, 1)), np.arange(dimension)
    with np.errstate(all="ignore"):
        home = visit(positions)
        aim = np.where(axes == moved, rng.uniform(-_REACH, _REACH, (count, 1)), home.z)
        party = _climb(lambda z: visit(in_blocks(_from_map, map, z)), aim, is_free=axes > moved)
        predicted = home.height + (_dot(home.z, home.z) - _dot(aim, aim)) / 2
        is_kept = (party.height > predicted - _DEEPEST)[:, 0]
    return party.x[is_kept], party.gradient[is_kept]


def _climb(visit: Callable[[np.ndarray], _Party], aim: np.ndarray, is_free: np.ndarray) -> _Party:
    """Go to `aim`, then back onto the ridge, by ascent of height + aim·z in the free coordinates.

    At the top the score is −aim, as the map predicts. If only its shift is off, one step is enough.
    """
    party, step = visit(aim), np.ones((len(aim), 1))
    for _ in range(_NUM_CLIMBS):
        slope = np.where(is_free, party.score + aim, 0)
        trial = visit(party.z + step * slope)
        is_higher = trial.height - party.height + step * _dot(aim, slope) > 0
        secant = step * _dot(slope, slope) / _dot(slope, party.score - trial.score)
        step = np.where(secant > 0, np.minimum(secant, 4 * step), step / 4)
        party = _Party(*(np.where(is_higher, *pair) for pair in zip(trial, party, strict=True)))
    return party


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(1, keepdims=True)


@jax.jit
def _from_map(map: LearnedMap, z: jax.Array) -> jax.Array:
    return jax.vmap(map.inverse)(z)[0]
