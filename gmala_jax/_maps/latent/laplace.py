"""Laplace's approximation to the latent coordinates, at one value of the hyperparameters."""

import contextlib
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU

from gmala_jax._maps.latent.probes import Task, difference_step
from gmala_jax._maps.latent.sparsity import Sparsity, factorise
from gmala_jax._maps.latent.triangular import Pattern

_MOST_NEWTON_STEPS, _MOST_HALVINGS = 20, 8
_DAMPINGS = 0, 1e-3, 0.03, 1, 30  # Shares of the diagonal, added until no pivot is too small.
_LEAST_PIVOT = 30  # In units of the last place of its diagonal entry. Less is rounding.
# Newton's method stops when a step changes the Hessian by less: the squared relative change, summed
# over its directions.
_TOLERANCE = 0.05


class Node(NamedTuple):
    """The Gaussian in which xᵢ − modeᵢ has sd `scales[i]` about Σⱼ weightsᵢⱼ·(xⱼ − modeⱼ), j > i.

    Attributes:
        x: The whole position, with the hyperparameters and the mode.
        height: The log marginal density of the hyperparameters, or −∞ if no mode was found.
        widths: The standard deviation of each latent coordinate, given all others.
    """

    x: np.ndarray
    height: float
    widths: np.ndarray
    scales: np.ndarray = np.zeros(0)
    weights: np.ndarray = np.zeros(0)

    def newton_step(self, pattern: Pattern, gradient: np.ndarray) -> np.ndarray:
        """Its covariance times `gradient`."""
        solve = pattern.solver(self.weights[None])
        return solve(self.scales**2 * solve(gradient[None], True), False)[0]


class _Point(NamedTuple):
    x: np.ndarray
    logdensity: float
    gradient: np.ndarray


class Laplace(NamedTuple):
    """What the expansions of one density share.

    Attributes:
        is_central: Whether to take central differences, as an ill-conditioned Hessian needs.
    """

    hyperparameters: np.ndarray
    sparsity: Sparsity
    dtype: np.dtype
    is_central: bool = False

    @property
    def cost(self) -> int:
        """The gradients of a node, if one Newton step finds its mode."""
        return int(self.sparsity.colours.max() + 1) * (1 + self.is_central) + 3

    def expand(self, h: np.ndarray, near: Node) -> Task[Node]:
        """Climb to the mode by Newton's method, from that of a node nearby."""
        latent, x, widths = self.sparsity.latent, near.x.copy(), near.widths
        x[self.hyperparameters] = h
        point = yield from self._visit(x)
        if np.isfinite(near.height + point.logdensity):
            step = near.newton_step(self.sparsity.factor, point.gradient[latent])
            point = yield from self._climb(point, step, 1)
        for _ in range(_MOST_NEWTON_STEPS):
            if not np.isfinite(point.logdensity + point.gradient.sum()):
                break
            precision = yield from self._precision(point, widths)
            widths = np.fmin(np.abs(precision.diagonal()) ** -0.5, 100 * widths)
            factor, damping = self._factor(precision, widths)
            if factor is None:
                break
            step = factor.solve(point.gradient[latent])
            decrement, start = step @ point.gradient[latent], point
            if decrement > _TOLERANCE**2:
                point = yield from self._climb(point, step, _MOST_HALVINGS)
                if point is start:
                    break
            # The Newton decrement left after a step tells how much the Hessian changed along it.
            step = factor.solve(point.gradient[latent])
            left = step @ point.gradient[latent]
            if point is start or left * len(latent) < _TOLERANCE * min(decrement, len(latent)):
                return self._node(point, step, widths, factor) if not damping else _failed(x, near)
        return _failed(x, near)

    def _visit(self, x: np.ndarray) -> Task[_Point]:
        x = x.astype(self.dtype).astype(float)
        logdensity, gradient = yield x[None]
        return _Point(x, logdensity[0], gradient[0])

    def _climb(self, start: _Point, step: np.ndarray, num_tries: int) -> Task[_Point]:
        """Halve the step until ℓ falls by no more than rounding."""
        latent = self.sparsity.latent
        for length in 0.5 ** np.arange(num_tries):
            x = start.x.copy()
            x[latent] += length * step
            end = yield from self._visit(x)
            rounding = _LEAST_PIVOT * np.finfo(self.dtype).eps * abs(start.logdensity)
            if end.logdensity > start.logdensity - rounding:
                return end
        return start

    def _precision(self, point: _Point, widths: np.ndarray) -> Task[sparse.csc_array]:
        mode = point.x[self.sparsity.latent]
        steps = (mode + difference_step(self.dtype) * widths).astype(self.dtype) - mode
        _, gradients = yield self.sparsity.probes(point.x, steps)
        if self.is_central:
            _, behind = yield self.sparsity.probes(point.x, -steps)
            return self.sparsity.precision(gradients - behind, 2 * steps)
        return self.sparsity.precision(gradients - point.gradient, steps)

    def _factor(
        self, precision: sparse.csc_array, widths: np.ndarray
    ) -> tuple[SuperLU | None, float]:
        least = _LEAST_PIVOT * np.finfo(self.dtype).eps * widths**-2
        for damping in _DAMPINGS if np.isfinite(precision.data).all() else ():
            damped = precision + sparse.diags_array(damping * widths**-2) if damping else precision
            with contextlib.suppress(RuntimeError):  # It is exactly singular.
                factor = factorise(sparse.csc_array(damped))
                if (factor.U.diagonal() > least).all():
                    return factor, damping
        return None, np.inf

    def _node(self, point: _Point, step: np.ndarray, widths: np.ndarray, factor: SuperLU) -> Node:
        latent, rows, columns = self.sparsity.latent, *self.sparsity.factor.entries
        x, pivots = point.x.copy(), factor.U.diagonal()
        x[latent] += step
        height = point.logdensity + (step @ point.gradient[latent] - np.log(pivots).sum()) / 2
        entries = sparse.csr_array(factor.U)[rows, columns] if len(rows) else np.zeros(0)
        return Node(x, height, widths, pivots**-0.5, -entries / pivots[rows])


def _failed(x: np.ndarray, near: Node) -> Node:
    return Node(x, -np.inf, near.widths)
