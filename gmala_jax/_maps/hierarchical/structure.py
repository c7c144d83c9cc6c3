"""Find the scales and locations that govern the other coordinates, from gradients alone."""

from typing import NamedTuple

import numpy as np

from gmala_jax._maps.hierarchical.probes import Probes, conditional_widths, largest, nearly_whole
from gmala_jax._maps.map import History

_NUM_PROBES = 32
_MOST_CANDIDATES, _MOST_SCALES, _MOST_LOCATIONS = 12, 8, 8
_STEP = 0.25  # Of a difference, in standard deviations.
_AGREEMENT = 0.75  # The share of probes that must agree on the sign of a slope.
# What a governor must do to the others, in Fisher information times its own variance. That is the
# factor, less 1, by which it is wider than it could move with them held still.
_LEAST_INFORMATION = 0.1
# A sum of squared partial correlations is 1 for the mean of n effects, and 1/n for each of those.
_PARENT_LIMITS = 0.2, 0.5
# Of a precision, over a standard deviation. A link function bends by less, with no whole exponent.
_LEAST_LOG_RANGE = 0.3
# Where many coordinates pull alike, whitening serves better than a few of them as locations.
_STANDING_OUT = 5


class Structure(NamedTuple):
    """Which coordinates govern, and how.

    Attributes:
        exponents: Shaped (power, scale). Precisions are sums of exp(exponents·x[scales]).
    """

    scales: list[int]
    locations: list[int]
    exponents: np.ndarray


class _Response(NamedTuple):
    """The curvatures at some probes, with one coordinate moved down and up by `distance`."""

    below: Probes
    above: Probes
    distance: float
    steps: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        """Of each log precision, for a standard deviation; 0 where the probes do not agree."""
        slopes = _finite((self.upper - self.lower) / np.abs(self.upper + self.lower)) / _STEP
        is_agreed = np.abs(np.sign(slopes).mean(axis=0)) >= 2 * _AGREEMENT - 1
        return np.median(slopes, axis=0) * is_agreed


class _Class(NamedTuple):
    """Coordinates whose precisions follow one power of a scale, and the means among them."""

    exponent: float
    members: np.ndarray
    parents: np.ndarray


def find_structure(history: History) -> Structure | None:
    """None if no coordinate is the scale of several others."""
    probes, spreads = Probes.among(history, _NUM_PROBES), history.positions.std(axis=0)
    widths = conditional_widths(history)
    scales, powers = list[int](), list[tuple[int, float]]()
    is_member, is_parent = np.zeros((2, len(widths)), bool)
    for index in _candidates(probes, widths, spreads):
        others = _without(widths, [*scales, index]) * ~is_parent
        if len(scales) < _MOST_SCALES and (
            found := _governed(probes, index, spreads[index], others)
        ):
            powers += [(len(scales), each.exponent) for each in found]
            is_member |= np.any([each.members for each in found], axis=0)
            is_parent |= np.any([each.parents for each in found], axis=0)
            scales.append(index)
    is_effect = _without(is_member & ~is_parent, scales)
    if not is_effect.any():
        return None
    exponents = np.array([exponent * np.eye(len(scales))[scale] for scale, exponent in powers])
    information = _without(_information(probes, widths * is_effect, spreads) * ~is_effect, scales)
    crowd = np.sort(information)[::-1][_MOST_LOCATIONS:].max(initial=0)
    information = information * (information > _STANDING_OUT * crowd) + is_parent
    locations = largest(_without(information, scales), _MOST_LOCATIONS, _LEAST_INFORMATION)
    return Structure(scales, locations, exponents)


def _candidates(probes: Probes, widths: np.ndarray, spreads: np.ndarray) -> list[int]:
    """The gradient of vᵀ∇²ℓ v, for random signs v, points along Σᵢ ∇log pᵢ and so at the scales."""
    steps = probes.random_steps(_STEP * widths)
    ahead, behind = probes.moved(steps).gradient, probes.moved(-steps).gradient
    usual = np.mean(np.abs((behind - ahead) * steps), axis=1, keepdims=True) / 2
    sums = spreads * np.abs(np.median(_finite((ahead + behind - 2 * probes.gradient) / usual), 0))
    information = sums**2 / 8  # If four effects share it.
    return largest(information, _MOST_CANDIDATES, _LEAST_INFORMATION)


def _governed(probes: Probes, index: int, spread: float, widths: np.ndarray) -> list[_Class]:
    """What one coordinate is the scale of."""
    response = _respond(probes, index, spread, widths)
    classes = [(_exponent(probes, response, m), m) for m in _classes(response.slopes) if m.any()]
    return [
        _Class(exponent, members, _parents(response, members))
        for exponent, members in classes
        if exponent.is_integer() or abs(exponent) * spread > _LEAST_LOG_RANGE
    ]


def _respond(probes: Probes, index: int, spread: float, widths: np.ndarray) -> _Response:
    """Both sides take the same steps, so that what the coordinate does not change cancels."""
    distance, steps = _STEP * spread, probes.random_steps(_STEP * widths)
    below, above = (
        probes.moved(s * (np.arange(len(widths)) == index)) for s in (-distance, distance)
    )
    return _Response(
        below, above, distance, steps, below.curvatures(steps), above.curvatures(steps)
    )


def _classes(slopes: np.ndarray) -> list[np.ndarray]:
    """Mark the effects whose precisions fall with a coordinate, and those whose precisions rise.

    The one that changes most does not count towards the information, for one is no hierarchy.
    """
    classes = []
    for sizes in (-slopes).clip(0), slopes.clip(0):
        information = np.sum(np.sort(sizes)[:-1] ** 2) / 2
        classes.append((sizes > 0.01 * sizes.max()) & (information > _LEAST_INFORMATION))
    return classes


def _exponent(probes: Probes, response: _Response, members: np.ndarray) -> float:
    """The c of a + b·exp(c·h), from its values at three points. It is whole for a logarithm."""
    middle = probes.curvatures(response.steps)
    ratios = ((response.upper - middle) / (middle - response.lower))[:, members]
    slopes = response.slopes[members] * _STEP / response.distance
    sign = np.sign(slopes[0])
    size = sign * np.log(np.median(_finite(ratios))) / response.distance
    return nearly_whole(sign * np.fmax(size, np.median(np.abs(slopes))))


def _parents(response: _Response, members: np.ndarray) -> np.ndarray:
    """Mark the means of centred effects, whose curvatures follow the scale as the effects' own do.

    The part of the Hessian that follows the scale has a dense row for them alone.
    """
    changes = _finite(response.upper - response.lower)
    levels = np.median(np.abs(changes[:, members]), axis=1, keepdims=True)
    own = np.abs(_finite(changes / levels).mean(axis=0))
    sizes = np.where(members, own**-0.5, 0)
    sizes /= np.max(_finite(sizes / np.abs(response.steps)))
    first, second = (
        _finite((response.above.curvatures(steps) - response.below.curvatures(steps)) / own)
        for steps in map(response.below.random_steps, [sizes, sizes])
    )
    usual = np.median((first + second)[:, members], axis=1, keepdims=True) / 2
    sums = np.mean(((first - second) / usual) ** 2, axis=0) / 2
    return members & (sums > np.clip(3 * np.median(sums[members]), *_PARENT_LIMITS))


def _information(probes: Probes, widths: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """What each coordinate does to the locations of those that have a width: its Hessian's row."""
    pulls = _finite(probes.moved(probes.random_steps(_STEP * widths)).gradient - probes.gradient)
    return np.mean((pulls * spreads / _STEP) ** 2, axis=0)


def _without(values: np.ndarray, indices: list[int]) -> np.ndarray:
    return values * ~np.isin(np.arange(len(values)), indices)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
