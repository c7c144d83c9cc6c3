"""The hyperparameters' own map, fitted to their positions and gradients."""

from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import optimize

from gmala_jax._density.types import Scalar, Vector
from gmala_jax._maps.curved.fit import fit_curved
from gmala_jax._maps.curved.map import LearnedMap
from gmala_jax._maps.fisher import divergence_after_whitening, fisher_divergence
from gmala_jax._maps.linear.fit import fit_linear, typical_rows
from gmala_jax._maps.linear.map import DenseMap
from gmala_jax._maps.map import History, Preimage, RowMap
from gmala_jax._maps.sinh_arcsinh import NUM_STRETCH_CALLS, Tails

# Bounds on the shift, the log width and the two tails. A tail that grew more slowly than √z would
# block chains that have yet to find its end.
_BOUNDS = np.array([(-2, 2), (-1, 2), (-0.75, 2), (-0.75, 2)])
_PENALTY = 2.0  # A ridge penalty, ÷ the number of points. It keeps tails with no points linear.
_NUDGE = 1e-7  # The step of a finite difference.
_TOLERANCE = 1e-3  # A gain in divergence that no chain would notice.
_BENT = 0.3  # The Fisher divergence above which a curved map is tried.
_CLOSER_FIT = 0.8  # The curved map is kept if it lowers the divergence to this share.


class Skewed(RowMap):
    """A linear map, then a sinh-arcsinh transform of each coordinate, for skewed tails.

    Attributes:
        tails: For each coordinate, the shift, the width and the two tails of its transform.
    """

    mixing: DenseMap
    tails: Float[Array, "4 hyperparameters"]

    def forward(self, x: Vector) -> Vector:
        return self.mixing.forward(_unstretched(self.tails, x, x)[0])

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        stretched, slopes, _ = Tails.of(self.tails[2:]).stretch(self.mixing.inverse(z)[0])
        return self.tails[0] + self.tails[1] * stretched, jnp.log(slopes).sum()

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        return self.mixing.forward_rows(_unstretched(self.on_host.tails, x, x)[0])

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        (shift, width, *_), mixing = (tails := self.on_host.tails), self.mixing
        stretched, slopes, bending = Tails.of(tails[2:]).stretch(mixing.position_rows(z))
        x, log_volume = shift + width * stretched, np.add.reduce(np.log(slopes), 1)
        return Preimage(x, log_volume, lambda g: mixing.score_rows(g * width * slopes + bending))

    @property
    def omitted_log_volume(self) -> float:
        return float(np.log(self.on_host.tails[1]).sum()) + self.mixing.log_determinant

    @property
    def num_array_calls(self) -> int:
        return NUM_STRETCH_CALLS


MarginalMap: TypeAlias = Skewed | LearnedMap


def fit_marginal(history: History, previous: MarginalMap | None) -> MarginalMap | None:
    """Fit a `Skewed` map, or a curved one if chains under a `previous` map show a bent ridge."""
    x, g = history.positions, history.gradients
    is_typical = typical_rows(x, g)
    tails: Any = _fit_tails(x[is_typical], g[is_typical])
    w, slopes = _unstretched(tails, x, g)
    mixing = fit_linear(history._replace(positions=w, gradients=slopes), None)
    if not isinstance(mixing, DenseMap):
        return None

    def divergence(map: RowMap) -> float:  # A mean that a few wild points cannot decide.
        return np.log1p(fisher_divergence(map, x, g)).mean()

    skewed = Skewed(mixing, tails)
    if previous is None or x.shape[1] == 1 or divergence(skewed) < _BENT:
        return skewed
    curved = fit_curved(history, previous if isinstance(previous, LearnedMap) else None)
    return curved if curved and divergence(curved) < _CLOSER_FIT * divergence(skewed) else skewed


def _fit_tails(h: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The transforms that leave the least Fisher divergence from some correlated Gaussian."""
    mean, spread, count = h.mean(axis=0), h.std(axis=0), 4 * h.shape[1]

    def tails(free: np.ndarray) -> np.ndarray:
        return np.array([mean + spread * free[0], spread * np.exp(free[1]), *free[2:]])

    def divergence_and_slopes(free: np.ndarray) -> tuple[float, np.ndarray]:
        trials = free[:, None] + _NUDGE * np.eye(count, count + 1, 1)  # Itself, then each nudged.
        stacked = trials.reshape(4, -1, 1, count + 1).swapaxes(1, 3)
        values = divergence_after_whitening(*_unstretched(tails(stacked), h, score))
        values += _PENALTY / len(h) * np.sum(trials**2, axis=0)
        return values[0], (values[1:] - values[0]) / _NUDGE

    options: dict[str, Any] = {
        "jac": True,
        "bounds": _BOUNDS.repeat(h.shape[1], 0),
        "tol": _TOLERANCE,
    }
    found = optimize.minimize(
        divergence_and_slopes, np.zeros(count), options={"maxiter": 30}, **options
    )
    return tails(found.x.reshape(4, -1))


def _unstretched(tails: Any, h: Any, score: Any) -> tuple[Any, Any]:
    """Hyperparameters and their gradients, before their own transforms."""
    w, slope, bending = Tails.of(tails[2:]).unstretch((h - tails[0]) / tails[1])
    return w, score * tails[1] * slope + bending
