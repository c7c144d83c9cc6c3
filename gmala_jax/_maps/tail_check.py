"""Check a curved map in the tails, which a few thousand draws never reach."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gmala_jax._maps.map import FittedMap, History

_NUM_PROBES = 256  # Ten or so for each curved axis.
_FARTHEST = 5.0  # In standard deviations: one draw in two million lies beyond.
_NUM_CLIMBS = 4  # Steps back onto the ridge. One is enough if only the map's shift is off.
_DEEPEST = 4.0  # A probe that ends further below the map's prediction has lost the ridge.
CLIFF = 200.0  # A squared error of the score at which nearly every move is refused.


class _Probes(NamedTuple):
    """Points, one a row. The height is the log density of z, and the score is its gradient."""

    x: np.ndarray
    gradient: np.ndarray
    z: np.ndarray
    height: np.ndarray
    score: np.ndarray


class TailCheck(NamedTuple):
    """Points to fit to, far out along the map's coordinates.

    Attributes:
        distances: How far out each point was sent, in standard deviations.
        valid_radius: In standard deviations, how far out three probes met density on which
            the map is so wrong that chains would not get in. Infinite if they never did.
    """

    positions: np.ndarray
    gradients: np.ndarray
    distances: np.ndarray
    valid_radius: float


def check_tails(
    map: FittedMap, history: History, count: int = _NUM_PROBES, earlier: TailCheck | None = None
) -> TailCheck:
    """Send `count` probes out along random axes, then as many again where those met trouble.

    Without them the map loses a thin ridge at about three standard deviations, and chains seldom
    get past that point. The points of an `earlier` map's check still count where this map fails at
    them too: a fit to a cliff can stretch z so that the cliff only seems further out.
    """

    def visit(x: np.ndarray) -> _Probes:
        x = np.asarray(x, map.centre.dtype)
        _, logdensity, gradient, _ = jax.device_get(history.evaluate(x))
        z, log_volume, score = map.transform_rows(x.astype(float), gradient.astype(float))
        return _Probes(x, gradient, z, (logdensity + log_volume)[:, None], score)

    rng, positions = history.rng, history.positions
    if not map.num_curved:
        return TailCheck(positions[:0], positions[:0], np.empty(0), map.valid_radius)
    axes, num_ways = np.arange(len(map.centre)), 2 * map.num_curved  # Up and down each curved axis.
    weights, passes = np.ones(num_ways), []
    with np.errstate(all="ignore"):
        home = visit(positions[rng.choice(len(positions), count, replace=len(positions) < count)])
        for nearest in 0, 2:
            ways = rng.choice(num_ways, count, p=weights / weights.sum())
            distances = rng.uniform(nearest, _FARTHEST, count)
            moved, ends = ways[:, None] // 2, np.where(ways % 2, distances, -distances)[:, None]
            aim = np.where(axes == moved, ends, home.z)
            probes = _climb(lambda z: visit(map.inverse_rows(z).x), aim, is_free=axes > moved)
            predicted = home.height + (_dot(home.z, home.z) - _dot(aim, aim)) / 2
            is_kept = (probes.height > predicted - _DEEPEST)[:, 0]
            errors = _dot(probes.score + probes.z, probes.score + probes.z)[:, 0]
            trouble = np.where(is_kept, np.fmin(errors, 10), 10)
            weights = np.bincount(ways, trouble, num_ways) + 0.1
            # A probe that is low but still on a steep slope has lost a ridge, not met a cliff.
            slopes = np.where(axes > moved, probes.score + aim, 0)
            is_cliff = np.where(is_kept, errors, _dot(slopes, slopes)[:, 0]) > CLIFF
            cliffs = distances[is_cliff & np.isfinite(probes.height[:, 0])]
            passes.append((probes.x[is_kept], probes.gradient[is_kept], distances[is_kept], cliffs))
        if earlier is not None:
            z, _, score = map.transform_rows(earlier.positions, earlier.gradients)
            x, gradients, distances = (
                a[_dot(score + z, score + z)[:, 0] > CLIFF] for a in earlier[:3]
            )
            passes.append((x, gradients, distances, distances))
    x, gradients, distances, cliffs = (np.concatenate(parts) for parts in zip(*passes, strict=True))
    return TailCheck(x, gradients, distances, float(np.sort([*cliffs, *[np.inf] * 3])[2]))


def _climb(visit: Callable[[np.ndarray], _Probes], aim: np.ndarray, is_free: np.ndarray) -> _Probes:
    """Go to `aim`, then back onto the ridge, by ascent of height + aim·z in the free coordinates.

    At the top the score is −aim, as the map predicts.
    """
    probes, step = visit(aim), np.ones((len(aim), 1))
    for _ in range(_NUM_CLIMBS):
        slope = np.where(is_free, probes.score + aim, 0)
        trial = visit(probes.z + step * slope)
        is_higher = trial.height - probes.height + step * _dot(aim, slope) > 0
        secant = step * _dot(slope, slope) / _dot(slope, probes.score - trial.score)
        step = np.where(secant > 0, np.minimum(secant, 4 * step), step / 4)
        probes = _Probes(*(np.where(is_higher, *pair) for pair in zip(trial, probes, strict=True)))
    return probes


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(1, keepdims=True)
