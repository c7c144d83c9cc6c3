"""The law of one coordinate given the others, as a least-squares problem.

If t = m(r) + exp(s(r))·T(z) with z ~ N(0, 1), the derivative of the log density along z is −z
at every point. That is a regression without noise, which holds in or out of equilibrium.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gmala_jax._maps.curved.terms import (
    B_SPLINE,
    NUM_KNOTS,
    SCALE_TERMS,
    SHIFT_TERMS,
    SPLINE_TERMS,
    locate,
    spline_table,
    term_value,
    term_with_slope,
)
from gmala_jax._maps.sinh_arcsinh import Tails

RIDGE_SPREAD = 1 / 3  # The standard deviation that spreads a ridge's points over its knots.
OUTLIER = 2.0  # Residuals beyond this count linearly.
_NUDGE = 1e-6  # The step of a finite difference.


class Term(NamedTuple):
    """A block of parameters, and the ridge that it belongs to, if any."""

    kind: str
    ridge: int = -1


TILT, SHIFT, SCALE, TAILS = Term("tilt"), Term("shift"), Term("scale"), Term("tails")
Parameters = dict[Term, np.ndarray]


class Split(NamedTuple):
    """Points as one coordinate t and the rest r, with the log density's gradient in each."""

    t: np.ndarray
    r: np.ndarray
    t_gradient: np.ndarray
    r_gradient: np.ndarray


class Ridge:
    """The terms along one ridge coordinate p, at every point."""

    def __init__(self, inputs: np.ndarray, weights: np.ndarray) -> None:
        self.inputs = inputs
        self.p = inputs @ weights
        self.q = np.tanh(self.p)

    def value(self, kind: str, values: np.ndarray) -> np.ndarray:
        """A term with these coefficients. That of a gate is affine in the inputs."""
        return term_value(kind, self.inputs @ values if kind == "gate" else values, self.p, self.q)

    def derivative(self, kind: str, values: np.ndarray) -> np.ndarray:
        values = spline_table(values) if kind in SPLINE_TERMS else values
        coefficient = self.inputs @ values if kind == "gate" else values
        return term_with_slope(kind, coefficient, self.p, self.q)[1]

    def features(self, kind: str) -> np.ndarray:
        """The derivative of `value` in its coefficients."""
        if kind in SPLINE_TERMS:
            return self._spline_features
        unit = self.inputs if kind == "gate" else 1
        return term_value(kind, unit, self.p[:, None], self.q[:, None])

    @cached_property
    def _spline_features(self) -> np.ndarray:
        interval, t = locate(self.q)
        features = np.zeros((NUM_KNOTS, len(t)))
        weights = B_SPLINE.T @ [np.ones_like(t), t, t * t, t * t * t]
        features[interval + np.arange(4)[:, None], np.arange(len(t))] = weights
        return features.T


class Regression:
    """A conditional law of t given r, evaluated at every point.

    Terms missing from `parameters` are zero. The tilt turns the direction along which t moves:
    what is held fixed is r − t·tilt.
    """

    def __init__(self, split: Split, parameters: Parameters) -> None:
        self.split, self.parameters = split, parameters
        t, r, t_gradient, r_gradient = split
        self.inputs = np.ones((len(t), 1 + r.shape[1]), order="F")
        np.subtract(r.T, parameters[TILT][:, None] * t, out=self.inputs.T[1:])
        self.gradient = t_gradient + r_gradient @ parameters[TILT]
        self.ridges = [Ridge(self.inputs, weights) for weights in self.ridge_weights]
        self.shift = self.inputs @ parameters[SHIFT] + self._total(SHIFT_TERMS)
        self.log_scale = parameters[SCALE] + self._total(SCALE_TERMS)
        self.scale = np.exp(self.log_scale)
        self.w = (t - self.shift) / self.scale
        self.residual, self._w_slope = self._residual(self.w, parameters.get(TAILS))
        self._size = np.sqrt(1 + (self.residual / OUTLIER) ** 2)
        loss = 2 * float(self.residual @ (self.residual / (1 + self._size))) / len(t)
        self.loss = loss if math.isfinite(loss) else math.inf

    @property
    def ridge_weights(self) -> list[np.ndarray]:
        return [values for term, values in self.parameters.items() if term.kind == "ridge"]

    @cached_property
    def weight(self) -> np.ndarray:
        """Row weights under which least squares descends the pseudo-Huber loss."""
        return 1 / np.sqrt(self._size)

    @cached_property
    def by_shift(self) -> np.ndarray:
        """The derivative of the residual in m."""
        tails = self.parameters.get(TAILS)
        if tails is None:
            return -1 / self.scale
        return (self.residual - self._residual(self.w + _NUDGE, tails)[0]) / _NUDGE / self.scale

    @cached_property
    def by_log_scale(self) -> np.ndarray:
        """The derivative of the residual in s."""
        return self.scale * (self._w_slope * self.gradient + self.by_shift * self.w)

    @cached_property
    def _by_ridges(self) -> np.ndarray:
        return self._through_p(self.by_shift, self.by_log_scale)

    def jacobian(self, term: Term) -> np.ndarray:
        """The derivative of the residual in the parameters of `term`, present or not."""
        match term.kind:
            case "shift":
                return self.by_shift[:, None] * self.inputs
            case "scale":
                return self.by_log_scale[:, None]
            case "tilt":
                by_r = self._through_r(self.by_shift, self._by_ridges)
                by_gradient = (self._w_slope * self.scale)[:, None]
                return by_gradient * self.split.r_gradient - self.split.t[:, None] * by_r
            case "tails":
                tails = self.parameters.get(TAILS, np.zeros(2))
                nudged = [self._residual(self.w, tails + step)[0] for step in _NUDGE * np.eye(2)]
                return (nudged - self.residual).T / _NUDGE
            case "ridge":
                return self._by_ridges[term.ridge][:, None] * self.inputs
            case _:
                return self.jacobian_on(self.ridges[term.ridge], term.kind)

    def jacobian_on(self, ridge: Ridge, kind: str) -> np.ndarray:
        factor = self.by_shift if kind in SHIFT_TERMS else self.by_log_scale
        return factor[:, None] * ridge.features(kind)

    def marginal_gradient(self) -> np.ndarray:
        """The gradient in r with z held fixed: that of r's own law, if the fit is exact."""
        by_log_scale = self.gradient * self.scale * self.w + 1
        by_ridges = self._through_p(self.gradient, by_log_scale)
        return self.split.r_gradient + self._through_r(self.gradient, by_ridges)

    def _residual(self, w: np.ndarray, tails: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        z, slope, bending = (w, np.ones(1), 0.0) if tails is None else Tails.of(tails).unstretch(w)
        return slope * self.scale * self.gradient + bending + z, slope

    def _total(self, kinds: tuple[str, ...]) -> np.ndarray:
        total = np.zeros_like(self.gradient)
        for (kind, ridge), values in self.parameters.items():
            if kind in kinds:
                total += self.ridges[ridge].value(kind, values)
        return total

    def _through_p(self, by_shift: np.ndarray, by_log_scale: np.ndarray) -> np.ndarray:
        """The chain rule from m and s back to each ridge coordinate."""
        totals = np.zeros((len(self.ridges), len(by_shift)))
        for (kind, ridge), values in self.parameters.items():
            if kind in SHIFT_TERMS + SCALE_TERMS:
                factor = by_shift if kind in SHIFT_TERMS else by_log_scale
                totals[ridge] += factor * self.ridges[ridge].derivative(kind, values)
        return totals

    def _through_r(self, by_shift: np.ndarray, by_ridges: np.ndarray) -> np.ndarray:
        """The chain rule from m and the ridge coordinates back to r."""
        paths = [(by_shift, self.parameters[SHIFT])]
        for index, weights in enumerate(self.ridge_weights):
            paths.append((by_ridges[index], weights))
            if (gate := self.parameters.get(Term("gate", index))) is not None:
                paths.append((by_shift * self.ridges[index].q, gate))
        factors, directions = map(np.array, zip(*paths, strict=True))
        return (directions[:, 1:].T @ factors).T
