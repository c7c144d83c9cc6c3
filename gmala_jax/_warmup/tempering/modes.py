"""A Gaussian for each mode, and the reference that they make together."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from scipy import special

from gmala_jax._density.density import are_finite
from gmala_jax._kernels.tempering.ladder import Mixture
from gmala_jax._maps.linear.fit import fit_linear, unit_map
from gmala_jax._maps.linear.map import DenseMap, LowRankMap
from gmala_jax._maps.map import History

_MOST_FITS = 8  # Of one mode's Gaussian.
_NUM_LAPLACE_FITS = 2  # This many first Gaussians give Laplace's estimate of the mass.
_MOST_POINTS = 1088  # The most that one fit draws, or that a refit requires.
_APART = 3.0  # In standard deviations. Summits that are nearer belong to one mode.
# This share of the weight is spread evenly, so that a mode of understated mass is still proposed.
_EVEN_SHARE = 0.1
# The weights of a Gaussian's three widths in the `Mixture`, by whether the fit is good.
_WIDTH_SHARES = {True: (0.98, 0.01, 0.01), False: (0.5, 0.25, 0.25)}


class Mode(eqx.Module):
    """A Gaussian, as the image of N(0, I) under `map`, and the summit that led to it.

    Attributes:
        log_mass: By importance sampling, which understates it where the Gaussian fits badly.
        most_log_mass: An upper estimate. It is `log_mass` if the Gaussian fits well, and otherwise
            the higher of that and Laplace's estimate.
    """

    map: DenseMap | LowRankMap
    log_mass: float
    most_log_mass: float
    summit: np.ndarray
    height: float

    def logdensity(self, x: np.ndarray) -> np.ndarray:
        """The log density of the Gaussian, scaled to the mode's mass."""
        return self.log_mass + _log_normal(self.map, x)

    def explains(self, summits: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Mark the summits that belong to this mode. A near but higher one is a mode of its own."""
        return (_distances(self.map, summits, self.summit) < _APART) & (heights < self.height + 1)

    def covers(self, other: "Mode") -> bool:
        """Whether this one's draws could stand for the other's, as where two overlap on a ridge."""
        centre = np.asarray(other.map.centre)[None]
        return bool(self.logdensity(centre) > other.logdensity(centre) - 1)

    def is_twin_of(self, other: "Mode") -> bool:
        centres: Any = self.map.centre[None], other.map.centre
        is_near = all(_distances(mode.map, *centres)[0] < _APART for mode in (self, other))
        log_ratio = self.map.log_determinant - other.map.log_determinant
        return is_near and abs(log_ratio) < len(self.summit) / 2


def fit_mode(
    summit: np.ndarray, height: float, width: float | np.ndarray, history: History
) -> Mode:
    """Fit a Gaussian to the gradients at its own draws, again and again, and keep the best.

    The result is exact on a Gaussian mode, and on a flat or skewed one better than the Hessian's.
    The best has the highest evidence lower bound. A start that is no summit has a `height` of −∞.
    """
    map, d, bounds, laplace = unit_map(summit, width), len(summit), [-math.inf], -math.inf
    mode = Mode(map, -math.inf, -math.inf, summit, height)
    for count in range(_MOST_FITS):
        if count < _NUM_LAPLACE_FITS:
            laplace = max(laplace, height - _log_normal(map, np.asarray(map.centre)[None])[0])
        noise = history.rng.standard_normal((min(2 * d + 16, _MOST_POINTS // 2), d))
        points = history.evaluate(map.position_rows(np.vstack([noise, -noise])))
        x, logdensity, g = (np.asarray(a, float) for a in points[:3])
        if not (is_inside := are_finite(logdensity, g)).any():
            break
        log_weights = (logdensity - _log_normal(map, x))[is_inside]
        bounds.append(log_weights.mean() + np.log(is_inside.mean()))
        if bounds[-1] == max(bounds):
            log_mass = float(special.logsumexp(log_weights) - np.log(len(x)))
            is_sure = is_inside.all() and log_mass - bounds[-1] < 1 and count > 0
            mode = Mode(map, log_mass, log_mass if is_sure else -math.inf, summit, height)
        rows = {"positions": x[is_inside], "gradients": g[is_inside]}
        map = _refitted(map, history._replace(**rows, has_edge=not is_inside.all()))
        has_left = _distances(map, summit[None], map.centre)[0] > _APART * math.sqrt(d + 3)
        if abs(bounds[-1] - bounds[-2]) < 0.05 * math.sqrt(d) or (has_left and height > -math.inf):
            break
    if mode.most_log_mass > -math.inf:
        return mode
    return dataclasses.replace(mode, most_log_mass=float(max(mode.log_mass, laplace)))


def refit(modes: Sequence[Mode], history: History) -> tuple[Mode, ...]:
    """Refit each mode to the target's draws that it owns, and move its mass towards their share."""
    x, g = history.positions, history.gradients
    indices = owners(modes, x)
    total, refitted = special.logsumexp([mode.log_mass for mode in modes]), []
    for index, mode in enumerate(modes):
        map, is_own = mode.map, indices == index
        if len(np.unique(x[is_own], axis=0)) >= min(10 * x.shape[1] + 40, _MOST_POINTS):
            new = _refitted(map, history._replace(positions=x[is_own], gradients=g[is_own]))
            gain = np.mean(_log_normal(new, x[is_own]) - _log_normal(map, x[is_own]))
            map = new if gain > 0 else map
        log_mass = np.logaddexp(mode.log_mass, total + np.log(is_own.mean())) - math.log(2)
        refitted.append(dataclasses.replace(mode, map=map, log_mass=float(log_mass)))
    return tuple(refitted)


def owners(modes: Sequence[Mode], x: np.ndarray) -> np.ndarray:
    """The index of the mode that each row belongs to."""
    return np.argmax([mode.logdensity(x) for mode in modes], axis=0)


def shares(modes: Sequence[Mode]) -> np.ndarray:
    return special.softmax(np.nan_to_num([mode.log_mass for mode in modes]))


def most_shares(modes: Sequence[Mode]) -> np.ndarray:
    """An upper estimate of each mode's share: its `most_log_mass` over the estimated total."""
    most = np.nan_to_num([max(mode.most_log_mass, mode.log_mass) for mode in modes])
    total = special.logsumexp(np.nan_to_num([mode.log_mass for mode in modes]))
    return np.exp(np.minimum(most - total, 0))


def proposed_shares(modes: Sequence[Mode]) -> np.ndarray:
    return (1 - _EVEN_SHARE) * shares(modes) + _EVEN_SHARE / len(modes)


def mixture(modes: Sequence[Mode], is_good_fit: bool = True) -> Mixture:
    weights = np.outer(proposed_shares(modes), _WIDTH_SHARES[is_good_fit])
    maps = jax.tree.map(lambda *parts: np.stack(parts), *(mode.map for mode in modes))
    logs: Any = np.log(weights), np.array([mode.map.log_determinant for mode in modes])
    return Mixture(maps, *logs)


def _refitted(map: Any, history: History) -> Any:
    """A linear fit, centred by a Newton step from the points' mean: exact on a Gaussian."""
    fitted = fit_linear(history, map)
    if fitted is None or history.has_edge:
        return fitted or map
    score = fitted.score_rows(history.gradients.mean(axis=0, keepdims=True))
    return dataclasses.replace(fitted, centre=fitted.position_rows(score)[0])


def _log_normal(map: Any, x: np.ndarray) -> np.ndarray:
    constant = map.log_determinant + x.shape[1] * math.log(2 * math.pi) / 2
    return -(_distances(map, x, map.centre) ** 2) / 2 - constant


def _distances(map: Any, rows: np.ndarray, point: np.ndarray) -> np.ndarray:
    return np.linalg.norm(map.forward_rows(rows - point + map.centre), axis=1)
