"""Find the few coordinates that move the Hessian of the others, from third derivatives.

For random moves v and w, ∇(vᵀ∇²ℓ w) tells how each coordinate changes the Hessian. Its square, over
one conditional standard deviation, is that coordinate's influence. A scale's is about 2, times the
square of its share in the precision of its effects.
"""

import numpy as np

from gmala_jax._maps.latent.probes import difference_step, probe
from gmala_jax._maps.map import History

_MOST_HYPERPARAMETERS = 12
_NUM_PROBES = 48
# Effects that are not Gaussian all have a little influence. A hyperparameter has to stand out from
# that background, which is taken to be the influence of this rank.
_BACKGROUND_RANK = 16


def find_hyperparameters(history: History, widths: np.ndarray) -> np.ndarray:
    """Take the most influential coordinates, hold them still, and look again."""
    is_free, most = np.ones(len(widths), bool), min(_MOST_HYPERPARAMETERS, len(widths) // 3)
    noise = _noise(history)
    while True:
        influence = _local_influence(history, widths * is_free) * widths**2
        leading, free = _standing_out(influence, is_free, least=0.01, margin=5), influence * is_free
        if not len(leading) and free.max() > noise:
            leading = _weak_hyperparameter(history, is_free, widths, strongest=free.argmax())
        if not len(leading := leading[: most - np.sum(~is_free)]):
            # The mean of centred effects has influence only for as long as their scale moves.
            return np.flatnonzero(~is_free & (influence > noise))
        is_free[leading] = False


def _weak_hyperparameter(
    history: History, is_free: np.ndarray, widths: np.ndarray, strongest: np.intp
) -> np.ndarray:
    """Return the index of at most one hyperparameter that `_local_influence` missed.

    Either the rest is Gaussian once it is held still, or it changes the curvature along directions
    that the data hardly constrain.
    """
    without = is_free & (np.arange(len(widths)) != strongest)
    if _joint_influence(history, without, widths).max() < _noise(history):
        return np.array([strongest])
    influence = _joint_influence(history, is_free, widths)
    # Chains that lie much wider than the target give every coordinate more influence than a scale.
    is_meaningful = _background(influence, is_free) < 1
    return _standing_out(influence, is_free, least=0.3, margin=10)[: int(is_meaningful)]


def _noise(history: History) -> float:
    """The influence that rounding can fake. Where none is larger, all that is left is Gaussian."""
    rounding = 1000 * float(np.finfo(history.dtype).eps) / difference_step(history.dtype) ** 2
    return max(rounding**2, 1e-6)


def _standing_out(
    influence: np.ndarray, is_free: np.ndarray, least: float, margin: float
) -> np.ndarray:
    """The free coordinates whose influence is well above the background, strongest first."""
    influence, background = influence * is_free, _background(influence, is_free)
    limit = max(least, margin * background, background**0.5, influence.max() / 10)
    return np.argsort(-influence)[: np.sum(influence > limit)]


def _background(influence: np.ndarray, is_free: np.ndarray) -> float:
    return np.sort(influence[is_free])[-1 - min(_BACKGROUND_RANK, is_free.sum() // 2)]


def _local_influence(history: History, widths: np.ndarray) -> np.ndarray:
    """Each coordinate's influence under independent moves of the others. It needs no mixed chain.

    A coordinate is read only where it is held still, so its own skewness does not count. Nor does
    its influence on a single partner, which is held still in most probes too.
    """
    rng, shape = history.rng, (_NUM_PROBES, len(widths))
    is_still = rng.permuted(np.indices(shape)[0] % 3 > 0, axis=0)
    changes = _third_derivatives(history, *widths * ~is_still * rng.choice([-1, 1], (2, *shape)))
    return 6 * np.median(changes.T[is_still.T].reshape(len(widths), -1) ** 2, axis=1)


def _joint_influence(history: History, is_free: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Each coordinate's influence under moves like the chains' own spread.

    Those go far along directions that the data hardly constrain, where a scale sets the curvature.
    """
    x = history.positions
    moves = x[history.rng.choice(len(x), (2, _NUM_PROBES // 2))] - x.mean(axis=0)
    changes = _third_derivatives(history, *moves * is_free) * widths * is_free
    return 2 * np.median(changes**2, axis=0)


def _third_derivatives(history: History, v: np.ndarray, w: np.ndarray) -> np.ndarray:
    """∇(vᵀ∇²ℓ w) for each pair of rows, each at one of the chains' points."""
    rows, step = history.rng.choice(len(history.positions), len(v)), difference_step(history.dtype)
    first, second, both = (
        probe(history, history.positions[rows] + step * a)[1] for a in (v, w, v + w)
    )
    return np.nan_to_num(both - first - second + history.gradients[rows]) / step**2
