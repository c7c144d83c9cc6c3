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
_CLIFF = 200.0  # A squared error of the score at which nearly every move is refused.


class _Party(NamedTuple):
    """Scouts, one a row. The height is the log density of z, and the score is its gradient."""

    x: np.ndarray
    gradient: np.ndarray
    z: np.ndarray
    height: np.ndarray
    score: np.ndarray


class Survey(NamedTuple):
    """Points to fit to, far out along the map's coordinates.

    Attributes:
        reach: In standard deviations, how far out three scouts had met density on which the map is
            so wrong that chains would not get in. Infinite if they never had.
    """

    positions: np.ndarray
    gradients: np.ndarray
    reach: float


def scout(
    map: LearnedMap,
    positions: np.ndarray,
    evaluate: Callable[[np.ndarray], tuple[Any, Any]],
    *,
    seed: int = 0,
) -> Survey:
    """Send a scout from each position along a random axis, then another where those met trouble.

    Without them a thin ridge leaves the map at about three standard deviations, and chains seldom
    get past that point. `evaluate` takes as many positions as were given, and returns their log
    densities and gradients.
    """

    def visit(x: np.ndarray) -> _Party:
        x = np.asarray(x, map.centre.dtype)
        logdensity, gradient = jax.device_get(evaluate(x))
        z, log_volume, score = in_blocks(to_map, map, x, gradient)
        return _Party(x, gradient, z, (logdensity + log_volume)[:, None], score)

    rng, (count, dimension) = np.random.default_rng(seed), positions.shape
    axes, num_ways = np.arange(dimension), 2 * map.tails.shape[1]  # Up and down each bent axis.
    interest, surveys = np.ones(num_ways), []
    with np.errstate(all="ignore"):
        home = visit(positions)
        for nearest in 0, 2:
            ways = rng.choice(num_ways, count, p=interest / interest.sum())
            distances = rng.uniform(nearest, _REACH, count)
            moved, ends = ways[:, None] // 2, np.where(ways % 2, distances, -distances)[:, None]
            aim = np.where(axes == moved, ends, home.z)
            party = _climb(lambda z: visit(in_blocks(_from_map, map, z)), aim, is_free=axes > moved)
            predicted = home.height + (_dot(home.z, home.z) - _dot(aim, aim)) / 2
            is_kept = (party.height > predicted - _DEEPEST)[:, 0]
            errors = _dot(party.score + party.z, party.score + party.z)[:, 0]
            trouble = np.where(is_kept, np.fmin(errors, 10), 10)
            interest = np.bincount(ways, trouble, num_ways) + 0.1
            # A scout that is low but still on a steep slope has lost a ridge, not met a wall.
            slopes = np.where(axes > moved, party.score + aim, 0)
            is_cliff = np.where(is_kept, errors, _dot(slopes, slopes)[:, 0]) > _CLIFF
            cliffs = distances[is_cliff & np.isfinite(party.height[:, 0])]
            surveys.append((party.x[is_kept], party.gradient[is_kept], cliffs))
    x, gradients, cliffs = (np.concatenate(parts) for parts in zip(*surveys, strict=True))
    return Survey(x, gradients, float(np.sort([*cliffs, *[np.inf] * 3])[2]))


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
