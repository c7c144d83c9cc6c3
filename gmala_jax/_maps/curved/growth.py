"""Grow a regression one term at a time, keeping only the terms that pay.

A sparse model is what extrapolates: a parabola found on a short arc holds on the whole ridge.
"""

from collections.abc import Iterator

import numpy as np

from gmala_jax._maps.curved.least_squares import EXACT, linearise, precision, refine, solve
from gmala_jax._maps.curved.map import NUM_RIDGES
from gmala_jax._maps.curved.regression import (
    RIDGE_SPREAD,
    TAILS,
    Parameters,
    Regression,
    Ridge,
    Term,
)
from gmala_jax._maps.curved.terms import SCALE_TERMS, SHIFT_TERMS

_LEAST_GAIN = 0.05  # The share of the loss that a term must remove.
_PENALTY = 4.0  # What a parameter must explain, in residuals of average size.
_ATTEMPTS = 2  # The ranking is linearised, so the runner-up gets a try too.
# Terms that extrapolate poorly must explain more than the others to be chosen.
_PREFERENCE = {"shift_spline": 0.6, "scale_spline": 0.5, "gate": 0.6, "cube": 0.9, "hinge": 0.9}


def grow(fit: Regression, num_terms: int) -> Regression:
    """Add up to `num_terms` terms, the most promising first."""
    for _ in range(num_terms):
        if fit.loss < EXACT:
            break
        additions = _ranked_additions(fit)[:_ATTEMPTS]
        trials = (refine(Regression(fit.split, fit.parameters | terms)) for terms in additions)
        grown = next((trial for trial in trials if trial.loss < (1 - _LEAST_GAIN) * fit.loss), None)
        if grown is None:
            break
        fit = grown
    return fit


def prune(fit: Regression) -> Regression:
    """Drop the terms that later ones have made idle."""
    for term in reversed(list(fit.parameters)):
        if term.kind in (*SHIFT_TERMS, *SCALE_TERMS, TAILS.kind):
            rest = {other: values for other, values in fit.parameters.items() if other != term}
            pruned = refine(Regression(fit.split, rest))
            fit = pruned if pruned.loss < fit.loss * (1 + _LEAST_GAIN) + EXACT else fit
    return Regression(fit.split, _without_idle_ridges(fit.parameters))


def _without_idle_ridges(parameters: Parameters) -> Parameters:
    used = sorted({term.ridge for term in parameters if term.kind in SHIFT_TERMS + SCALE_TERMS})
    numbers = {-1: -1} | {old: new for new, old in enumerate(used)}
    kept = {term: values for term, values in parameters.items() if term.ridge in numbers}
    return {Term(kind, numbers[ridge]): values for (kind, ridge), values in kept.items()}


def _ranked_additions(fit: Regression) -> list[Parameters]:
    """The absent terms, by how much of the loss one Gauss–Newton step predicts each to remove."""
    jacobian, prior = linearise(fit)
    projector = solve(jacobian.T @ jacobian + prior, np.eye(len(prior)), 1e-8)
    residual = fit.weight * fit.residual
    residual = residual - jacobian @ (projector @ (jacobian.T @ residual))
    gains = []
    for term, columns, needs in _additions(fit):
        columns = columns * fit.weight[:, None]
        size, overlap, slope = columns.shape[1], jacobian.T @ columns, columns.T @ residual
        curvature = columns.T @ columns - overlap.T @ projector @ overlap
        explained = slope @ solve(curvature + fit.loss * precision(term.kind, size), slope)
        gain = (explained - _PENALTY * size * fit.loss) * _PREFERENCE.get(term.kind, 1.0)
        if gain > 0:
            gains.append((gain, needs | {term: np.zeros(size)}))
    return [addition for _, addition in sorted(gains, key=lambda pair: -pair[0])]


def _additions(fit: Regression) -> Iterator[tuple[Term, np.ndarray, Parameters]]:
    """Yield each absent term, its Jacobian, and the new ridge that it needs, if any."""
    kinds, count = SHIFT_TERMS + SCALE_TERMS, len(fit.ridges)
    for term in [TAILS, *(Term(kind, index) for index in range(count) for kind in kinds)]:
        if term not in fit.parameters:
            yield term, fit.jacobian(term), {}
    if count < min(NUM_RIDGES, fit.split.r.shape[1]):
        for weights in new_ridges(fit):
            ridge, needs = Ridge(fit.inputs, weights), {Term("ridge", count): weights}
            for kind in ("square", "cube", "shift_spline", "slope", "hinge"):
                yield Term(kind, count), fit.jacobian_on(ridge, kind), needs


def new_ridges(fit: Regression) -> Iterator[np.ndarray]:
    """Yield the weights of standardised ridge coordinates on which the residual may depend."""
    mean = fit.inputs[:, 1:].mean(0)
    r = fit.inputs[:, 1:] - mean
    residual = fit.weight**2 * fit.residual
    pull = residual * fit.by_shift
    gradient = fit.marginal_gradient() * fit.weight[:, None]
    directions = [
        _leading((r.T * (pull - pull.mean())) @ r),  # Where the shift lacks curvature.
        r.T @ (residual * fit.by_log_scale),  # Where the scale lacks a slope.
        _leading(gradient.T @ gradient),  # Where the gradient is left steepest.
    ]
    for direction in directions[: r.shape[1] ** 2]:
        if (spread := np.std(r @ direction)) > 0:
            yield np.append(-mean @ direction, direction) * RIDGE_SPREAD / spread


def _leading(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, np.abs(values).argmax()]
