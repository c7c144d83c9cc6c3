"""Solve for the parameters of a fit whose terms are given."""

from functools import cache, lru_cache
from itertools import accumulate, pairwise

import numpy as np

from gmala_jax._maps.curved.regression import Regression
from gmala_jax._maps.curved.terms import SPLINE_TERMS

EXACT = 1e-5  # A loss below which there is nothing left to gain.
EPSILON = 1e-12
# Prior precisions, highest for what extrapolates worst. Those of splines are on their roughness.
_PRECISIONS = {
    "shift": 0, "scale": 0, "tilt": 1, "tails": 10, "shift_spline": 10, "scale_spline": 100
}  # fmt: skip
_USUAL_PRECISION = 0.1
_LEAST_DAMPING = 1e-10


def refine(
    fit: Regression, max_steps: int = 15, damping: float = 1e-4, idle_gain: float = 0.02
) -> Regression:
    """Solve for the terms present, by damped Gauss–Newton steps.

    They stop once a step removes no more than the share `idle_gain` of the objective.
    """
    for _ in range(max_steps):
        if fit.loss < EXACT**2:
            break
        stepped, gain, damping = _step(fit, damping)
        fit = stepped
        if gain <= idle_gain:
            break
    return fit


def exact_if_possible(fit: Regression) -> Regression:
    """Return an exact fit with the same terms if there is one nearby, and otherwise `fit`.

    On a long thin ridge the loss has a narrow valley, where each step gains so little that `refine`
    stops early. The loss that it leaves would be taken for a missing term, and a spline would be
    added that fails beyond the points. So these steps go on for as long as they gain at all.
    """
    trial = refine(fit, max_steps=30, damping=_LEAST_DAMPING, idle_gain=0)
    return trial if trial.loss < EXACT else fit


def _step(fit: Regression, damping: float) -> tuple[Regression, float, float]:
    """Return the fit after one step, the share of the objective it removed, and a new damping."""
    jacobian, prior = linearise(fit)
    values = np.concatenate(list(fit.parameters.values()))
    count = len(jacobian)
    curvature = jacobian.T @ jacobian + prior
    slope = jacobian.T @ (fit.weight * fit.residual) + prior @ values
    objective = count * fit.loss + values @ prior @ values
    ends = pairwise(accumulate(map(len, fit.parameters.values()), initial=0))
    blocks = {term: slice(*pair) for term, pair in zip(fit.parameters, ends, strict=True)}
    for _ in range(6):
        moved = values - solve(curvature, slope, damping)
        trial = Regression(fit.split, {term: moved[block] for term, block in blocks.items()})
        gain = 1 - (count * trial.loss + moved @ prior @ moved) / objective
        if gain > 0:
            return trial, float(gain), max(damping / 10, _LEAST_DAMPING)
        damping *= 10
    return fit, 0.0, damping


def linearise(fit: Regression) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted Jacobian and the prior precision of all the terms present."""
    jacobian = np.concatenate([fit.jacobian(term).T for term in fit.parameters])
    jacobian *= fit.weight
    sizes = tuple((term.kind, len(values)) for term, values in fit.parameters.items())
    return jacobian.T, fit.loss * joint_precision(sizes)


@lru_cache(maxsize=64)
def joint_precision(sizes: tuple[tuple[str, int], ...]) -> np.ndarray:
    """The `precision` of several terms, given the kind and the size of each."""
    count = sum(size for _, size in sizes)
    joint, start = np.zeros((count, count)), 0
    for kind, size in sizes:
        joint[start : start + size, start : start + size] = precision(kind, size)
        start += size
    return joint


@cache
def precision(kind: str, size: int) -> np.ndarray:
    """A precision, in units of the loss, so that it fades as the fit becomes exact."""
    identity, weight = np.eye(size), _PRECISIONS.get(kind, _USUAL_PRECISION)
    if kind not in SPLINE_TERMS:
        return weight * identity
    first, second = np.diff(identity, axis=0), np.diff(identity, 2, axis=0)
    return weight * (0.01 * identity + first.T @ first + 10 * second.T @ second)


def solve(matrix: np.ndarray, right: np.ndarray, damping: float = EPSILON) -> np.ndarray:
    damped = matrix.copy()
    damped.flat[:: len(damped) + 1] += damping * np.abs(matrix.diagonal()) + EPSILON
    return np.linalg.solve(damped, right)
