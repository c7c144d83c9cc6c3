"""Second derivatives from differences of gradients, which every density has."""

from typing import NamedTuple, Self

import numpy as np
from scipy.stats import median_abs_deviation

from gmala_jax._maps.map import History

_NEARLY_WHOLE = 0.1


class Probes(NamedTuple):
    """Points, one a row, in float64. `history` can ask the density for more."""

    history: History
    x: np.ndarray
    logdensity: np.ndarray
    gradient: np.ndarray

    @classmethod
    def at(cls, history: History, x: np.ndarray) -> Self:
        return cls(history, *(np.asarray(a, float) for a in history.evaluate(x)[:3]))

    @classmethod
    def among(cls, history: History, count: int) -> Self:
        """At some of the history's own positions."""
        x = history.positions
        return cls.at(history, x[history.rng.choice(len(x), count, replace=len(x) < count)])

    def moved(self, steps: np.ndarray) -> Self:
        return self.at(self.history, self.x + steps)

    def random_steps(self, sizes: np.ndarray) -> np.ndarray:
        return sizes * self.history.rng.choice([-1.0, 1.0], self.x.shape)

    def curvatures(self, steps: np.ndarray) -> np.ndarray:
        """The diagonal of −∇²ℓ, plus the rest of each row with the random signs of `steps`.

        It is not finite where a step is 0, or is lost in rounding.
        """
        there = self.moved(steps)
        return (self.gradient - there.gradient) / (there.x - self.x)


def nearly_whole(exponent: float) -> float:
    """Round an exponent that differs from a whole number by no more than the probes' error."""
    whole = np.round(exponent)
    return float(whole if abs(exponent - whole) < _NEARLY_WHOLE * abs(exponent) else exponent)


def conditional_widths(history: History) -> np.ndarray:
    """Standard deviations given all other coordinates, unswayed by the few points in a neck."""
    slopes = median_abs_deviation(history.gradients, scale="normal")  # pyright: ignore[reportArgumentType]
    return np.fmin(1 / slopes, history.positions.std(axis=0))


def largest(values: np.ndarray, count: int, floor: float) -> list[int]:
    """The indices of up to `count` values above `floor`, the largest first."""
    order = np.argsort(-values)[:count]
    return order[values[order] > floor].tolist()
