"""From the Gaussians at the nodes to one that is defined for all hyperparameters.

A centred effect is tied to its neighbours ever more tightly as its scale shrinks. So the error of
a weight has to vanish in a neck, as fast as the scale does. Each weight is therefore written as

    limit + scaleᵢᵃ·scaleⱼ⁻ᵇ·shape,

with the powers a and b that do best in leave-one-out cross-validation. Only the shape is smoothed.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np

from gmala_jax._maps.latent.conditional import Conditional
from gmala_jax._maps.latent.laplace import Node
from gmala_jax._maps.latent.nodes import Nodes
from gmala_jax._maps.latent.smoother import Smoother
from gmala_jax._maps.latent.triangular import Pattern, stages_of

_POWERS = np.array(list(itertools.product((1, 0, 2), (0, 1))))
_DEEPEST = 16.0  # A node's height may be this far below the bulk's, plus 1 for each hyperparameter.
_SKETCH = 16  # The smoother is tuned on this many random sums of the columns, in place of them all.
_MOST_FUNCTIONS = 48
_NEGLIGIBLE = 1e-3  # A sum of squared errors over all coordinates, in standard deviations.


class _Entries(NamedTuple):
    """The Gaussians of `Conditional`, a row for each node."""

    scales: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    columns: np.ndarray

    @property
    def pattern(self) -> Pattern:
        return Pattern(self.rows, self.columns, self.scales.shape[1])

    def sensitivities(self, rng: np.random.Generator) -> np.ndarray:
        """What a squared error in each weight costs: the mean of (wⱼ/scaleᵢ)², from a few draws."""
        solve = self.pattern.solver(self.weights)
        noise = rng.normal(size=(4, self.scales.shape[1] - 1))
        squares = np.mean([solve(self.scales * np.append(u, 1), False) ** 2 for u in noise], axis=0)
        return squares[:, self.columns] / self.scales[:, self.rows] ** 2


class _Forms(NamedTuple):
    """How each weight is written.

    Attributes:
        smoothed: The log scales and the shapes, in units in which an error of 1 is serious.
    """

    powers: np.ndarray
    limits: np.ndarray
    shapes: np.ndarray
    smoothed: np.ndarray


class Interpolator:
    """Builds a `Conditional` from the nodes. Its units and the smoother's settings carry over."""

    def __init__(self, nodes: Nodes) -> None:
        (hyperparameters, sparsity, *_), peak = nodes.laplace, nodes.peak
        self._nodes, self._settings, self._bulk_height = nodes, None, peak.height
        self._order, self._centre = np.append(hyperparameters, sparsity.latent), peak.x
        self._unit = np.append(2 * nodes.spreads, peak.scales)

    @property
    def lowest(self) -> float:
        """The height below which a node holds no mass to speak of."""
        return self._bulk_height - _DEEPEST - len(self._nodes.spreads)

    def cover(self, heights: np.ndarray) -> None:
        """Count these heights, at which chains have been, as part of the bulk."""
        visited = np.min(heights, where=np.isfinite(heights), initial=np.inf)
        self._bulk_height = min(self._bulk_height, visited + len(self._nodes.spreads))

    def conditional(self) -> Conditional:
        nodes = [node for node in self._nodes.found if node.height > self.lowest]
        (t, entries), rng = self._entries(nodes), self._nodes.history.rng
        anchors = _anchor(entries, self._nodes.laplace.sparsity.num_dense)
        sensitivities = entries.sensitivities(rng)
        falls = np.maximum([self._bulk_height - node.height for node in nodes], 0)
        smoother = Smoother(t, np.exp(falls / 2), self._nodes.laplace.dtype, self._settings)
        forms = _best_forms(entries, sensitivities, smoother)
        sums = rng.normal(size=(forms.smoothed.shape[1], _SKETCH))
        smoother.tune(forms.smoothed @ sums, (4, 2) if self._settings is None else (1,))
        if self._settings is None:
            forms = _best_forms(entries, sensitivities, smoother)
        self._settings = smoother.settings

        functions, duals = _principal_functions(forms.smoothed, smoother.noise)
        log_scales = duals @ np.log(entries.scales)
        (a, b), rows, columns = forms.powers, entries.rows, entries.columns
        stages = stages_of(rows, columns, log_scales.shape[1])
        fields: list[Any] = [
            self._centre,
            self._unit,
            *(indices.astype(np.int32) for indices in (self._order, rows, columns, stages)),
            *smoother.basis(functions),
            np.hstack([log_scales, a * log_scales[:, rows] - b * log_scales[:, columns]]),
            duals @ forms.shapes,
            forms.limits,
            anchors,
        ]
        return Conditional(*fields)

    def _entries(self, nodes: list[Node]) -> tuple[np.ndarray, _Entries]:
        """The nodes' t, and their Gaussians of y, with the intercepts as one more column."""
        hyperparameters, sparsity, *_ = self._nodes.laplace
        (rows, columns), unit = sparsity.factor.entries, self._unit[len(hyperparameters) :]
        x, size = np.array([node.x for node in nodes]), len(unit)
        t, y = np.split((x - self._centre)[:, self._order] / self._unit, [len(hyperparameters)], 1)
        weights = np.array([node.weights for node in nodes]) * unit[columns] / unit[rows]
        intercepts = y - [np.bincount(rows, pulls, size) for pulls in weights * y[:, columns]]
        rows, columns = np.append(rows, np.arange(size)), np.append(columns, np.full(size, size))
        order = np.lexsort([columns, rows])
        weights = np.hstack([weights, intercepts])[:, order]
        scales = np.array([np.append(node.scales / unit, 1) for node in nodes])
        return t, _Entries(scales, weights, rows[order], columns[order])


def _anchor(entries: _Entries, num_dense: int) -> np.ndarray:
    """Return the anchors, and change the weights in place from those of y to those of w.

    An effect's anchor is its mean given the dense coordinates, at the node of its least scale.
    A centred effect less its anchor goes to 0 in its neck, so weights on it may grow like 1/scale.
    """
    (scales, weights, rows, columns), pattern = entries, entries.pattern
    first = scales.shape[1] - 1 - num_dense
    deepest, own = np.unique(scales[:, :first].argmin(axis=0), return_inverse=True)
    solve = pattern.solver(weights[deepest] * (rows < first))
    units = np.eye(num_dense + 1, scales.shape[1], first)
    means = np.array([solve(np.tile(each, (len(deepest), 1)), False) for each in units])
    anchors = means[:, own, range(first)].T
    gaps = pattern.matrix(weights) @ np.tile(
        np.vstack([anchors, units[:, first:]]), (len(scales), 1)
    )
    gaps = gaps.reshape(*scales.shape, -1)[:, :first]
    weights[:, (rows < first) & (columns >= first)] = -gaps.reshape(len(scales), -1)
    return anchors


def _best_forms(entries: _Entries, sensitivities: np.ndarray, smoother: Smoother) -> _Forms:
    precision, shares = smoother.precision(), 1 / smoother.noise / np.sum(1 / smoother.noise)
    own, other = entries.scales[:, entries.rows], entries.scales[:, entries.columns]
    findings = []
    for a, b in _POWERS.tolist():
        divisors = other**b / own**a
        shapes, pulls = entries.weights * divisors, precision @ divisors
        # The limit is the one that leaves the smoothest shape.
        limits = np.einsum("ne,ne->e", pulls, shapes) / np.einsum("ne,ne->e", pulls, divisors)
        shapes -= limits * divisors
        costs = sensitivities / divisors**2
        left_out = precision / precision.diagonal()[:, None] @ shapes
        findings.append((limits, shares @ costs, shares @ (left_out**2 * costs)))
    limits, costs, errors = np.swapaxes(findings, 0, 1)
    best = np.nan_to_num(errors, nan=np.inf).argmin(axis=0), np.arange(errors.shape[1])
    a, b = powers = _POWERS[best[0]].T
    shapes = (entries.weights - limits[best]) * other**b / own**a
    smoothed = np.hstack([np.log(entries.scales), shapes * np.sqrt(costs[best])])
    return _Forms(powers, limits[best], shapes, smoothed)


def _principal_functions(values: np.ndarray, noise: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a few principal components F and their duals D, such that `values` ≈ F·D·`values`."""
    spreads = np.sqrt(noise)[:, None]
    sizes, functions = np.linalg.eigh((values / spreads) @ (values / spreads).T)
    count = np.sum(np.cumsum(sizes) > _NEGLIGIBLE * np.sum(1 / noise))
    functions = functions[:, -min(max(int(count), 1), _MOST_FUNCTIONS) :]
    return functions * spreads, (functions / spreads).T
