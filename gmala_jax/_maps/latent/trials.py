"""Try the map where it has no node: in the bulk, and far out where no chain has been yet."""

import numpy as np

from gmala_jax._maps.latent.conditional import Conditional
from gmala_jax._maps.latent.exploration import Copula
from gmala_jax._maps.latent.probes import probe
from gmala_jax._maps.map import History
from gmala_jax._maps.tail_check import CLIFF

_TAIL_DEPTHS = np.array([2.5, 3.1, 3.7, 4.3])
_NUM_REPEATS = 3  # Of each trial in a tail. The valid radius goes by their median error.
_NUM_AT_PEAK = 8


class Trials:
    """Places for the hyperparameters, and the error |∇log π(u) + u|² of one draw at each.

    The given places come after those of the tails, where each hyperparameter goes to each depth
    on both sides, and the others are drawn given it.
    """

    def __init__(
        self, history: History, copula: Copula, places: np.ndarray, depths: np.ndarray
    ) -> None:
        grid = np.meshgrid(
            _TAIL_DEPTHS, [-1, 1], range(places.shape[1]), range(_NUM_REPEATS), indexing="ij"
        )
        depth, sign, axis, _ = (a.ravel() for a in grid)
        far = copula.draw_given(history.rng, axis, sign * depth)
        self._history, self._num_far = history, len(far)
        self.places = np.vstack([copula.at(far), places])
        self._depths = np.append(depth, np.abs(depths).max(axis=1))
        self._errors, self._has_mass = np.zeros(len(self.places)), np.ones(len(self.places), bool)

    def run(self, conditional: Conditional) -> np.ndarray:
        """Return the indices of the places that need a node, worst first. Tails get more slack."""
        p = conditional.num_hyperparameters
        peak = np.tile(conditional.centre[conditional.order[:p]], (_NUM_AT_PEAK, 1))
        z = draw_latent(conditional, np.vstack([peak, self.places]), self._history.rng)
        x, _, score = conditional.inverse_rows(z)
        logdensity, gradient = probe(self._history, x)
        errors = np.sum((score(gradient) + z)[:, p:] ** 2, axis=1)
        errors = np.where(logdensity == -np.inf, 0, np.nan_to_num(errors, nan=np.inf))
        # What is wrong even at the peak comes from effects that are not Gaussian.
        self._errors = errors[_NUM_AT_PEAK:] - 5 * np.median(errors[:_NUM_AT_PEAK])
        needs = np.where(self._has_mass, self._errors, 0) / (1 + self._depths**2)
        return np.argsort(-needs)[: np.sum(needs > 1)]

    def discard(self, indices: np.ndarray) -> None:
        """Stop counting places that have turned out to hold no mass."""
        self._has_mass[indices] = False

    @property
    def valid_radius(self) -> float:
        """The least depth at which the map is so wrong that chains would not get in, or ∞."""
        errors = np.where(self._has_mass, self._errors, 0)[: self._num_far]
        is_cliff = np.median(errors.reshape(len(_TAIL_DEPTHS), -1, _NUM_REPEATS), axis=-1) > CLIFF
        return float(_TAIL_DEPTHS[is_cliff.any(axis=1)].min(initial=np.inf))


def draw_latent(conditional: Conditional, h: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Rows (t, u), with the t of each row of `h` and a standard normal u."""
    z = rng.normal(size=(len(h), len(conditional.order)))
    z[:, : h.shape[1]] = conditional.standardised(h)
    return z
