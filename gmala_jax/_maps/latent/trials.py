"""Try the map where it has no node: in the bulk, and far out where no chain has been yet."""

from typing import NamedTuple

import numpy as np

from gmala_jax._maps.latent.conditional import Conditional
from gmala_jax._maps.latent.exploration import Marginal
from gmala_jax._maps.latent.probes import probe
from gmala_jax._maps.map import History

_TAIL_DEPTHS = np.array([2.5, 3.1, 3.7, 4.3])
_NUM_REPEATS = 3  # Of each trial in a tail. Their median counts.
_NUM_AT_PEAK = 8
_CLIFF = 200.0  # A squared error of the score at which nearly every move is refused.
DEBUG=0

class Trials(NamedTuple):
    """Values of the hyperparameters, how deep each lies, and how wrong the map is there.

    Attributes:
        errors: |∇log π(u) + u|² at one draw, less what effects that are not Gaussian explain.
    """

    places: np.ndarray
    depths: np.ndarray
    errors: np.ndarray

    def worst(self, count: int) -> np.ndarray:
        """The places that most need a node. A deep one is seldom visited, and may be more wrong."""
        needs = np.nan_to_num(self.errors / (1 + self.depths**2))
        order = np.argsort(-needs)[:count]
        return order[needs[order] > 1]

    @property
    def valid_radius(self) -> float:
        """The least depth of `tail_places` at which chains would not get in, or ∞."""
        count = len(_TAIL_DEPTHS) * 2 * self.places.shape[1] * _NUM_REPEATS
        errors = np.median(self.errors[:count].reshape(len(_TAIL_DEPTHS), -1, _NUM_REPEATS), axis=-1)
        if DEBUG: print(errors.round())
        return float(_TAIL_DEPTHS[(errors > _CLIFF).any(axis=1)].min(initial=np.inf))


def tail_places(marginal: Marginal, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each hyperparameter at each depth on both sides, and the others drawn given it."""
    axes = range(len(marginal.centre))
    grid = np.meshgrid(_TAIL_DEPTHS, [-1, 1], axes, range(_NUM_REPEATS), indexing="ij")
    depth, sign, axis, _ = (a.ravel() for a in grid)
    depths = marginal.draw_depths(rng, len(depth))
    depths += (sign * depth - depths[range(len(axis)), axis])[:, None] * marginal.correlation[axis]
    return marginal.at(depths), depth


def try_at(conditional: Conditional, history: History, places: np.ndarray, depths: np.ndarray) -> Trials:
    p = conditional.num_hyperparameters
    h = np.vstack([np.tile(conditional.centre[conditional.order[:p]], (_NUM_AT_PEAK, 1)), places])
    z = draws_given(conditional, h, history.rng)
    x, _, score = conditional.inverse_rows(z)
    errors = np.sum((score(probe(history, x)[1]) + z)[:, p:] ** 2, axis=1)
    if DEBUG: print("trial", np.median(errors[:8]).round(2), np.quantile(errors[8:],[.5,.9,.99]).round(1))
    return Trials(places, depths, errors[_NUM_AT_PEAK:] - 5 * np.median(errors[:_NUM_AT_PEAK]))


def draws_given(conditional: Conditional, h: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows (t, u), with the t of each row of `h` and a standard normal u."""
    z, p = rng.normal(size=(len(h), len(conditional.order))), h.shape[1]
    z[:, :p] = conditional.standardised(h)
    return z
