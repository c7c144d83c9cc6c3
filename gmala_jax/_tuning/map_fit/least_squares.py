"""Solve for the parameters of a leaf whose terms are given."""

from functools import cache

import numpy as np

from gmala_jax._tuning.map_fit.leaf import SPLINE_TERMS, Leaf

EXACT = 1e-5  # A loss below which there is nothing left to gain.
TINY = 1e-12


def refine(leaf: Leaf, max_steps: int = 15) -> Leaf:
    """Solve for the terms present, by damped Gauss–Newton steps."""
    damping = 1e-4
    for _ in range(max_steps):
        if leaf.loss < EXACT**2:
            break
        stepped, gain, damping = _step(leaf, damping)
        leaf = stepped
        if gain < 0.02:
            break
    return leaf


def _step(leaf: Leaf, damping: float) -> tuple[Leaf, float, float]:
    """Return the leaf after one step, the share of the objective it removed, and a new damping."""
    jacobian, prior = linearise(leaf)
    values = np.concatenate(list(leaf.parameters.values()))
    count = len(jacobian)
    curvature = jacobian.T @ jacobian + prior
    slope = jacobian.T @ (leaf.weight * leaf.residual) + prior @ values
    objective = count * leaf.loss + values @ prior @ values
    ends = np.cumsum([len(block) for block in leaf.parameters.values()])[:-1]
    for _ in range(6):
        moved = values - solve(curvature, slope, damping)
        trial = Leaf(leaf.split, dict(zip(leaf.parameters, np.split(moved, ends), strict=True)))
        gain = 1 - (count * trial.loss + moved @ prior @ moved) / objective
        if gain > 0:
            return trial, float(gain), max(damping / 10, 1e-10)
        damping *= 10
    return leaf, 0.0, damping


def linearise(leaf: Leaf) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted Jacobian and the prior precision of all the terms present."""
    jacobian = np.vstack([leaf.jacobian(term).T for term in leaf.parameters]) * leaf.weight
    prior, start = np.zeros((len(jacobian), len(jacobian))), 0
    for term, values in leaf.parameters.items():
        block = slice(start, start + len(values))
        prior[block, block] = leaf.loss * precision(term.kind, len(values))
        start = block.stop
    return jacobian.T, prior


@cache
def precision(kind: str, size: int) -> np.ndarray:
    """A precision, in units of the loss, so that it fades as the fit becomes exact."""
    identity = np.eye(size)
    if kind not in SPLINE_TERMS:
        return identity * {"tails": 10.0, "tilt": 1.0, "shift": 0.0, "scale": 0.0}.get(kind, 0.1)
    first, second = np.diff(identity, axis=0), np.diff(identity, 2, axis=0)
    roughness = 0.01 * identity + first.T @ first + 10 * second.T @ second
    return roughness * (10.0 if kind == "bend" else 100.0)


def solve(matrix: np.ndarray, right: np.ndarray, damping: float = TINY) -> np.ndarray:
    diagonal = np.abs(matrix.diagonal())
    return np.linalg.solve(matrix + np.diag(damping * diagonal + TINY), right)
