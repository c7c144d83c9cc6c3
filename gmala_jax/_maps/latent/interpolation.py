"""From the Gaussians at the nodes to one that is defined for all hyperparameters.

A centred effect is tied to its neighbours ever more tightly as its scale shrinks. So the error of
a weight has to vanish in a neck, as fast as the scale does. Each weight is therefore written as

    limit + scaleᵢᵃ·scaleⱼ⁻ᵇ·(a smooth function),

with the powers that predict it best at nodes that are left out. Only that function is smoothed.
"""

import itertools
from typing import NamedTuple

import numpy as np

from gmala_jax._maps.latent.basis import Smoother
from gmala_jax._maps.latent.conditional import Conditional
from gmala_jax._maps.latent.exploration import Marginal
from gmala_jax._maps.latent.laplace import Node
from gmala_jax._maps.latent.nodes import Nodes
from gmala_jax._maps.latent.triangular import stages_of

_POWERS = np.array(list(itertools.product((1, 0, 2), (0, 1))))
_MOST_FUNCTIONS = 48
_NEGLIGIBLE = 1e-3  # A sum of squared errors, in standard deviations, over all coordinates.
_SKETCH = 16  # Random sums of the columns, which stand for them all when the smoother is tuned.
_DEEPEST = 16.0  # How far a node may lie below the bulk, beyond 1 for each hyperparameter.


class Entries(NamedTuple):
    """The Gaussians, a row for each node. A last coordinate is 1, so its weights are intercepts."""

    log_scales: np.ndarray
    weights: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class _Form(NamedTuple):
    """For each weight: its powers, its limit, its smooth part, and what an error in that costs."""

    powers: np.ndarray
    limits: np.ndarray
    values: np.ndarray
    leverages: np.ndarray
    errors: np.ndarray

    def columns(self, entries: Entries) -> np.ndarray:
        """All that is to be smoothed, in units in which an error of 1 is a standard deviation."""
        return np.hstack([entries.log_scales, self.values * self.leverages])


class Interpolator:
    """It keeps the smoother's settings from one set of nodes to the next."""

    def __init__(self, nodes: Nodes, marginal: Marginal) -> None:
        self._nodes, self._settings, peak = nodes, None, nodes.peak
        hyperparameters, sparsity, _ = nodes.laplace
        self._order, self._centre = np.append(hyperparameters, sparsity.latent), peak.x
        self._unit, self._level = np.append(marginal.spreads, peak.scales), peak.height

    @property
    def lowest(self) -> float:
        """The height below which a node holds no mass to speak of."""
        return self._level - _DEEPEST - self._nodes.spreads.size

    def cover(self, heights: np.ndarray) -> None:
        """Count nodes as high as these, which chains have visited, as part of the bulk."""
        visited = np.min(heights, where=np.isfinite(heights), initial=np.inf)
        self._level = min(self._level, visited + self._nodes.spreads.size)

    def conditional(self) -> Conditional:
        nodes = [node for node in self._nodes.found if node.height > self.lowest]
        t, entries = self._entries(nodes)
        falls = np.maximum([self._level - node.height for node in nodes], 0)
        smoother = Smoother.of(t, np.exp(falls / 2), self._nodes.laplace.dtype, self._settings)
        values = _best_forms(entries, smoother).columns(entries)
        sketch = values @ self._nodes.history.rng.normal(size=(values.shape[1], _SKETCH))
        smoother = smoother.tuned_to(sketch, (1,) if self._settings is not None else (4, 2))
        self._settings, form = smoother.logs, _best_forms(entries, smoother)

        # The many columns are sums of a few functions, which are all that a step has to evaluate.
        spreads = np.sqrt(smoother.noise)[:, None]
        values = form.columns(entries) / spreads
        sizes, functions = np.linalg.eigh(values @ values.T)
        count = np.sum(np.cumsum(sizes) > _NEGLIGIBLE * np.sum(spreads**-2))
        functions = functions[:, -np.clip(count, 1, _MOST_FUNCTIONS) :]
        log_scales, shapes = ((functions / spreads).T @ a for a in (entries.log_scales, form.values))
        (own, other), (_, _, rows, columns) = form.powers, entries
        logs = np.hstack([log_scales, own * log_scales[:, rows] - other * log_scales[:, columns]])
        indices = self._order, rows, columns, stages_of(rows, columns, log_scales.shape[1])
        if DEBUG: print("interp", values.shape, count, smoother.logs, "loo", form.errors.sum(), self._level)
        basis = smoother.basis(functions * spreads)
        return Conditional(self._centre, self._unit, *map(np.int32, indices), basis, logs, shapes, form.limits)

    def _entries(self, nodes: list[Node]) -> tuple[np.ndarray, Entries]:
        """In the coordinates t and y of `Conditional`."""
        hyperparameters, sparsity, _ = self._nodes.laplace
        rows, columns, unit = sparsity.rows, sparsity.columns, self._unit[len(hyperparameters) :]
        x = np.array([node.x for node in nodes])
        t, y = np.split((x - self._centre)[:, self._order] / self._unit, [len(hyperparameters)], 1)
        weights = np.array([node.weights for node in nodes]) * unit[columns] / unit[rows]
        pulls = [np.bincount(rows, each, len(unit)) for each in weights * y[:, columns]]
        rows = np.append(rows, np.arange(len(unit)))
        columns = np.append(columns, np.full(len(unit), len(unit)))
        order, weights = np.lexsort([columns, rows]), np.hstack([weights, y - pulls])
        log_scales = np.pad(np.log([node.scales / unit for node in nodes]), ((0, 0), (0, 1)))
        return t, Entries(log_scales, weights[:, order], rows[order], columns[order])
DEBUG=0

def _best_forms(entries: Entries, smoother: Smoother) -> _Form:
    precision, shares = smoother.precision(), 1 / smoother.noise / np.sum(1 / smoother.noise)
    own, other = entries.log_scales[:, entries.rows], entries.log_scales[:, entries.columns]
    best, inverse_scales = None, np.exp(-own)
    for powers in _POWERS:
        inverse = np.exp(powers[1] * other - powers[0] * own)
        pulls = precision @ inverse
        # The limit is the one that leaves the smoothest function.
        limits = np.sum(pulls * inverse * entries.weights, 0) / np.sum(pulls * inverse, 0)
        values, leverages = (entries.weights - limits) * inverse, inverse_scales / inverse
        left_out = precision @ values / precision.diagonal()[:, None]
        errors = shares @ (left_out * leverages) ** 2
        form = _Form(np.tile(powers[:, None], len(limits)), limits, values, np.sqrt(shares @ leverages**2), errors)
        best = _Form._make(np.where(errors < best.errors, new, old) for new, old in zip(form, best, strict=True)) if best else form
    assert best is not None
    return best
