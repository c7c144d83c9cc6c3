"""Grow a leaf one term at a time, keeping only the terms that pay.

A sparse model is what extrapolates: a parabola found on a short arc holds on the whole ridge.
"""

from collections.abc import Iterator

import numpy as np

from gmala_jax._parts.learned_map import NUM_RIDGES
from gmala_jax._tuning.map_fit.leaf import (
    RIDGE_SPREAD,
    SCALE_TERMS,
    SHIFT_TERMS,
    TAILS,
    Leaf,
    Parameters,
    Ridge,
    Term,
)
from gmala_jax._tuning.map_fit.least_squares import EXACT, linearise, precision, refine, solve

_LEAST_GAIN = 0.05
_CHARGE = 4.0  # What a parameter must explain, in residuals of average size.
_ATTEMPTS = 2
# Terms that extrapolate poorly must explain more than the others to be chosen.
_PREFERENCE = {"bend": 0.6, "swell": 0.5, "gate": 0.6, "cube": 0.9, "hinge": 0.9}


def grow(leaf: Leaf, num_terms: int) -> Leaf:
    """Add up to `num_terms` terms, the most promising first."""
    for _ in range(num_terms):
        if leaf.loss < EXACT:
            break
        additions = _ranked_additions(leaf)[:_ATTEMPTS]
        trials = (refine(Leaf(leaf.split, leaf.parameters | terms)) for terms in additions)
        grown = next(
            (trial for trial in trials if trial.loss < (1 - _LEAST_GAIN) * leaf.loss), None
        )
        if grown is None:
            break
        leaf = grown
    return leaf


def prune(leaf: Leaf) -> Leaf:
    """Drop the terms that later ones have made idle."""
    for term in reversed(list(leaf.parameters)):
        if term.kind in (*SHIFT_TERMS, *SCALE_TERMS, TAILS.kind):
            allowed = leaf.loss * (1 + _LEAST_GAIN) + EXACT
            rest = {other: values for other, values in leaf.parameters.items() if other != term}
            if _loss_without(leaf, term) < allowed:
                pruned = refine(Leaf(leaf.split, rest))
                leaf = pruned if pruned.loss < allowed else leaf
    return Leaf(leaf.split, _without_idle_ridges(leaf.parameters))


def _loss_without(leaf: Leaf, term: Term) -> float:
    """Wald's prediction of the loss once the other terms have made up for `term`."""
    jacobian, prior = linearise(leaf)
    sizes = [len(block) for block in leaf.parameters.values()]
    own = np.repeat([other == term for other in leaf.parameters], sizes)
    covariance = solve(jacobian.T @ jacobian + prior, np.eye(len(own))[:, own], 1e-8)[own]
    values = leaf.parameters[term]
    return leaf.loss + float(values @ solve(covariance, values)) / len(jacobian)


def _without_idle_ridges(parameters: Parameters) -> Parameters:
    used = sorted({term.ridge for term in parameters if term.kind in SHIFT_TERMS + SCALE_TERMS})
    numbers = {-1: -1} | {old: new for new, old in enumerate(used)}
    kept = {term: values for term, values in parameters.items() if term.ridge in numbers}
    return {Term(kind, numbers[ridge]): values for (kind, ridge), values in kept.items()}


def _ranked_additions(leaf: Leaf) -> list[Parameters]:
    """The absent terms, by how much of the loss one Gauss–Newton step predicts each to remove."""
    jacobian, prior = linearise(leaf)
    projector = solve(jacobian.T @ jacobian + prior, np.eye(len(prior)), 1e-8)
    residual = leaf.weight * leaf.residual
    residual = residual - jacobian @ (projector @ (jacobian.T @ residual))
    gains = []
    for term, columns, needs in _additions(leaf):
        columns = columns * leaf.weight[:, None]
        size, overlap, slope = columns.shape[1], jacobian.T @ columns, columns.T @ residual
        curvature = columns.T @ columns - overlap.T @ projector @ overlap
        explained = slope @ solve(curvature + leaf.loss * precision(term.kind, size), slope)
        gain = (explained - _CHARGE * size * leaf.loss) * _PREFERENCE.get(term.kind, 1.0)
        if gain > 0:
            gains.append((gain, needs | {term: np.zeros(size)}))
    return [addition for _, addition in sorted(gains, key=lambda pair: -pair[0])]


def _additions(leaf: Leaf) -> Iterator[tuple[Term, np.ndarray, Parameters]]:
    """Yield each absent term, its Jacobian, and the new ridge that it needs, if any."""
    kinds, count = SHIFT_TERMS + SCALE_TERMS, len(leaf.ridges)
    for term in [TAILS, *(Term(kind, index) for index in range(count) for kind in kinds)]:
        if term not in leaf.parameters:
            yield term, leaf.jacobian(term), {}
    if count < min(NUM_RIDGES, leaf.split.r.shape[1]):
        for weights in new_ridges(leaf):
            ridge, needs = Ridge(leaf.inputs, weights), {Term("ridge", count): weights}
            for kind in ("square", "cube", "bend", "slope", "hinge"):
                yield Term(kind, count), leaf.jacobian_on(ridge, kind), needs


def new_ridges(leaf: Leaf) -> Iterator[np.ndarray]:
    """Yield the weights of standardised ridge coordinates on which the residual may depend."""
    mean = leaf.inputs[:, 1:].mean(0)
    r = leaf.inputs[:, 1:] - mean
    residual = leaf.weight**2 * leaf.residual
    pull = residual * leaf.by_shift
    gradient = leaf.marginal_gradient() * leaf.weight[:, None]
    directions = [
        _leading((r.T * (pull - pull.mean())) @ r),  # Where the shift lacks curvature.
        r.T @ (residual * leaf.by_log_scale),  # Where the scale lacks a slope.
        _leading(gradient.T @ gradient),  # Where the gradient is left steepest.
    ]
    for direction in directions[: r.shape[1] ** 2]:
        if (spread := np.std(r @ direction)) > 0:
            yield np.append(-mean @ direction, direction) * RIDGE_SPREAD / spread


def _leading(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors[:, np.abs(values).argmax()]
