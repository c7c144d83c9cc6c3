"""Solve for the parameters of a fit whose terms are given."""

from functools import cache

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


def refine(fit: Regression, max_steps: int = 15) -> Regression:
    """Solve for the terms present, by damped Gauss–Newton steps."""
    damping = 1e-4
    for _ in range(max_steps):
        if fit.loss < EXACT**2:
            break
        stepped, gain, damping = _step(fit, damping)
        fit = stepped
        if gain < 0.02:
            break
    return fit


def _step(fit: Regression, damping: float) -> tuple[Regression, float, float]:
    """Return the fit after one step, the share of the objective it removed, and a new damping."""
    jacobian, prior = linearise(fit)
    values = np.concatenate(list(fit.parameters.values()))
    count = len(jacobian)
    curvature = jacobian.T @ jacobian + prior
    slope = jacobian.T @ (fit.weight * fit.residual) + prior @ values
    objective = count * fit.loss + values @ prior @ values
    ends = np.cumsum([len(block) for block in fit.parameters.values()])[:-1]
    for _ in range(6):
        moved = values - solve(curvature, slope, damping)
        trial = Regression(fit.split, dict(zip(fit.parameters, np.split(moved, ends), strict=True)))
        gain = 1 - (count * trial.loss + moved @ prior @ moved) / objective
        if gain > 0:
            return trial, float(gain), max(damping / 10, 1e-10)
        damping *= 10
    return fit, 0.0, damping


def linearise(fit: Regression) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted Jacobian and the prior precision of all the terms present."""
    jacobian = np.vstack([fit.jacobian(term).T for term in fit.parameters]) * fit.weight
    prior, start = np.zeros((len(jacobian), len(jacobian))), 0
    for term, values in fit.parameters.items():
        block = slice(start, start + len(values))
        prior[block, block] = fit.loss * precision(term.kind, len(values))
        start = block.stop
    return jacobian.T, prior


@cache
def precision(kind: str, size: int) -> np.ndarray:
    """A precision, in units of the loss, so that it fades as the fit becomes exact."""
    identity, weight = np.eye(size), _PRECISIONS.get(kind, _USUAL_PRECISION)
    if kind not in SPLINE_TERMS:
        return weight * identity
    first, second = np.diff(identity, axis=0), np.diff(identity, 2, axis=0)
    return weight * (0.01 * identity + first.T @ first + 10 * second.T @ second)


def solve(matrix: np.ndarray, right: np.ndarray, damping: float = EPSILON) -> np.ndarray:
    diagonal = np.abs(matrix.diagonal())
    return np.linalg.solve(matrix + np.diag(damping * diagonal + EPSILON), right)
