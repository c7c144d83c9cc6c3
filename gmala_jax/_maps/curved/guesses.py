"""First guesses at a regression, in closed form.

Gauss–Newton steps from a straight fit seldom reach a thin ridge or a deep funnel. But once the
ridge coordinates and the shape of s are given, t + exp(2s)·∂ₜlog π = m(r) is a linear regression.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gmala_jax._maps.curved.growth import new_ridges
from gmala_jax._maps.curved.least_squares import EPSILON, joint_precision, solve
from gmala_jax._maps.curved.regression import (
    RIDGE_SPREAD,
    SCALE,
    SHIFT,
    TAILS,
    TILT,
    Parameters,
    Regression,
    Ridge,
    Split,
    Term,
)
from gmala_jax._maps.curved.terms import SCALE_TERMS, SHIFT_TERMS

_PRIOR_WEIGHT = 1e-3  # The weight of the priors, which here only settle what the points leave open.


class Sketch(NamedTuple):
    """The form of a fit, by its values at the points, so that it holds in any coordinates."""

    terms: list[Term]
    ridges: list[np.ndarray]
    log_scale: np.ndarray | float = 0.0  # Up to a constant.
    tails: np.ndarray | None = None


def straight_fit(split: Split) -> Regression:
    """The best Gaussian conditional with a linear mean."""
    return fit_sketch(split, Sketch([], []))


def curved_fits(straight: Regression) -> Iterator[Regression]:
    """Yield a funnel, and a parabola and a free curve along each likely ridge."""
    split, inputs = straight.split, straight.inputs
    if not split.r.size:
        return
    # The gradient is −z·exp(−s), so its logarithm shows s through a noise of constant size.
    log_scale = inputs @ _regress(inputs, -np.log(np.abs(split.t_gradient) + EPSILON))
    yield fit_sketch(split, Sketch([Term("slope", 0)], [log_scale - log_scale.mean()], log_scale))
    for weights in new_ridges(straight):
        for kind in ("square", "shift_spline"):
            yield fit_sketch(split, Sketch([Term(kind, 0)], [inputs @ weights]))


def fit_sketch(split: Split, sketch: Sketch) -> Regression:
    """Fit the terms of `sketch` as if the conditional law were Gaussian."""
    inputs = np.column_stack([np.ones_like(split.t), split.r])
    parameters = {TILT: np.zeros(split.r.shape[1])}
    scale_features, shift_features = {SCALE: inputs[:, :1]}, {SHIFT: inputs}
    for index, values in enumerate(sketch.ridges):
        weights = _regress(inputs, values)
        weights *= RIDGE_SPREAD / np.sqrt(np.mean((inputs @ weights) ** 2) + EPSILON)
        parameters[Term("ridge", index)], ridge = weights, Ridge(inputs, weights)
        for features, kinds in ((scale_features, SCALE_TERMS), (shift_features, SHIFT_TERMS)):
            terms = [Term(kind, index) for kind in kinds if Term(kind, index) in sketch.terms]
            features |= {term: ridge.features(term.kind) for term in terms}

    ones = np.ones((len(inputs), 1))
    scales, log_scale = _regress_terms(
        scale_features, ones, ones * np.reshape(sketch.log_scale, (-1, 1))
    )
    scale = np.exp(log_scale)
    targets = np.column_stack([split.t, split.t_gradient * scale[:, 0] ** 2])
    shifts, fitted = _regress_terms(shift_features, scale.mean() / scale, targets)
    spread, gradient_spread = ((targets - fitted) / scale).std(0) + EPSILON
    variance = spread / gradient_spread

    parameters |= {term: values @ [1, variance] for term, values in shifts.items()}
    parameters |= {term: values[:, 0] for term, values in scales.items()}
    parameters[SCALE] = parameters[SCALE] + np.log(variance) / 2
    tails = {} if sketch.tails is None else {TAILS: sketch.tails}
    return Regression(split, parameters | tails)


def _regress(inputs: np.ndarray, values: np.ndarray) -> np.ndarray:
    return solve(inputs.T @ inputs, inputs.T @ values)


def _regress_terms(
    features: Parameters, weight: np.ndarray, targets: np.ndarray
) -> tuple[Parameters, np.ndarray]:
    """Return the coefficients of each term, and the fitted values."""
    design = np.hstack(list(features.values()))
    sizes = {term: block.shape[1] for term, block in features.items()}
    prior = joint_precision(tuple((term.kind, size) for term, size in sizes.items()))
    weighted = design.T * weight.T**2
    fits = solve(weighted @ design + _PRIOR_WEIGHT * prior, weighted @ targets)
    blocks = np.split(fits, np.cumsum(list(sizes.values()))[:-1])
    return dict(zip(features, blocks, strict=True)), design @ fits
