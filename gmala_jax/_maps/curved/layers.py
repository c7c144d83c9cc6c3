"""A learned map on rows of NumPy arrays, arranged to take few calls.

With the linear parts solved for in advance, x = origin + v·matrix, and vᵢ = mᵢ(v) + exp(sᵢ(v))·wᵢ
holds only the curved terms. Coordinates that do not depend on one another make one layer.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from gmala_jax._maps.curved.terms import (
    PLAIN_TERMS,
    SCALE_TERMS,
    SHIFT_TERMS,
    SPLINE_TERMS,
    spline_table,
    term_with_slope,
)
from gmala_jax._maps.map import Preimage
from gmala_jax._maps.sinh_arcsinh import NUM_STRETCH_CALLS, Tails

_ROUNDING = 16  # In machine epsilons of a ridge's largest weight. A smaller one stands for 0.
_NUM_CALLS = {"square": 10, "cube": 14, "gate": 12, "slope": 2, "hinge": 8}
_NUM_SPLINE_CALLS = 28


class _Affine(NamedTuple):
    """v ↦ v·weights + offsets."""

    weights: np.ndarray
    offsets: np.ndarray

    def __call__(self, v: np.ndarray) -> np.ndarray:
        return v.dot(self.weights) + self.offsets


class _Sum(NamedTuple):
    """A sum of terms along some ridges. `owners` carries each ridge's sum to its coordinate."""

    ridges: _Affine
    terms: dict[str, Any]
    owners: np.ndarray

    def __call__(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sum for each coordinate, its derivative along each ridge, and each ridge's q."""
        q = np.tanh(p := self.ridges(v))
        (value, slope), *others = [
            term_with_slope(kind, given(v) if kind == "gate" else given, p, q)
            for kind, given in self.terms.items()
        ]
        for other in others:
            value, slope = value + other[0], slope + other[1]
        return value.dot(self.owners), slope, q

    @property
    def num_array_calls(self) -> int:
        return 10 + sum(_NUM_CALLS.get(kind, _NUM_SPLINE_CALLS) for kind in self.terms)


class _Shift(NamedTuple):
    """v ↦ v + m(v), where m reads only coordinates that it leaves alone."""

    total: _Sum

    def forward(self, v: np.ndarray) -> np.ndarray:
        return v - self.total(v)[0]

    def inverse(self, v: np.ndarray) -> Preimage:
        (shift, slope, q), (ridges, terms, owners) = self.total(v), self.total

        def score(g: np.ndarray) -> np.ndarray:
            by_shift = g.dot(owners.T)
            if "gate" in terms:
                g = g + (by_shift * q).dot(terms["gate"].weights.T)
            return g + (by_shift * slope).dot(ridges.weights.T)

        return Preimage(v + shift, np.zeros(len(v), v.dtype), score)


class _Scaling(NamedTuple):
    """v ↦ v·exp(s(v)), where s reads only coordinates that it leaves alone."""

    total: _Sum
    offset: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    def forward(self, v: np.ndarray) -> np.ndarray:
        return v * np.exp(-self._bounded(self.total(v)[0] + self.offset))

    def inverse(self, v: np.ndarray) -> Preimage:
        (total, slope, _), (ridges, _, owners) = self.total(v), self.total
        log_scale = self._bounded(unbounded := total + self.offset)
        scaled = v * (scale := np.exp(log_scale))

        def score(g: np.ndarray) -> np.ndarray:
            by_total = (g * scaled + 1) * (log_scale == unbounded)
            return g * scale + (by_total.dot(owners.T) * slope).dot(ridges.weights.T)

        return Preimage(scaled, np.add.reduce(log_scale, 1), score)

    def _bounded(self, log_scale: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(log_scale, self.lower), self.upper)


class Innovations(NamedTuple):
    """A map's curved coordinates as y = origin + basis·v, and the ridges and gates as sums of v.

    Attributes:
        log_units: The constant part of each log-scale, which `basis` takes in.
        weights: Of the ridges and of the gates, each shaped (curved, ridges, curved).
        kinds: For each kind of term, which ridges of which coordinates have it.
    """

    origin: np.ndarray
    basis: np.ndarray
    log_units: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray
    kinds: dict[str, np.ndarray]

    @classmethod
    def of(cls, conditionals: Any) -> Self:
        weights, offsets = conditionals.weights.astype(float), conditionals.offsets.astype(float)
        log_units = conditionals.log_scale.clip(*conditionals.bounds.T).astype(float)
        solved = np.eye(len(weights))
        for index, own in enumerate(weights[:, 0]):
            solved[index] += own @ solved
        origin, basis = solved @ offsets[:, 0], solved * np.exp(log_units)
        weights, offsets = (np.stack(np.split(a[:, 1:], 2, axis=1)) for a in (weights, offsets))
        sizes = (np.abs(weights) @ np.abs(basis)).max(axis=-1, keepdims=True)
        weights, offsets = weights @ basis, weights @ origin + offsets
        weights[np.abs(weights) < _ROUNDING * np.finfo(conditionals.weights.dtype).eps * sizes] = 0
        has_gate = weights[1].any(axis=-1) | (offsets[1] != 0)
        kinds = {
            kind: np.asarray(values.reshape(*has_gate.shape, -1).any(axis=2))
            for kind, values in _coefficients(conditionals).items()
        }
        return cls(origin, basis, log_units, weights, offsets, kinds | {"gate": has_gate})

    def is_used(self, kinds: tuple[str, ...] = SHIFT_TERMS + SCALE_TERMS) -> np.ndarray:
        """Which ridges of which coordinates have a term of these kinds."""
        return np.any([self.kinds[kind] for kind in kinds], axis=0)

    @property
    def depths(self) -> np.ndarray:
        """The layer of each coordinate, from 1 on. It is 0 for those with no curved term."""
        is_used = self.is_used()
        reads = ((self.weights != 0) & is_used[..., None]).any(axis=(0, 2))
        depths = np.zeros(len(reads), int)
        for index in np.flatnonzero(is_used.any(axis=1)):
            depths[index] = 1 + depths[reads[index]].max(initial=0)
        return depths


class Layers(NamedTuple):
    """The tails of some coordinates, then each layer's scaling and shift, then one linear map."""

    skewed: np.ndarray
    tails: Tails
    steps: list[_Scaling | _Shift]
    linear: _Affine
    dual: np.ndarray  # The inverse of the linear map's weights.
    log_volume: float

    @classmethod
    def of(cls, map: Any) -> Self:
        """From a `LearnedMap` with NumPy leaves."""
        parts, count, dtype = Innovations.of(map.conditionals), map.num_curved, map.centre.dtype
        depths, skewed = parts.depths, np.flatnonzero(map.tails.any(axis=0))
        layers = (_layer(map, parts, depths == depth + 1) for depth in range(depths.max()))
        steps = [step for layer in layers for step in layer]
        basis, dual = map.basis.astype(float), map.dual_basis.astype(float)
        origin = map.centre + basis[:, :count] @ parts.origin
        basis[:, :count] = basis[:, :count] @ parts.basis
        dual[:count] -= map.conditionals.weights[:, 0] @ dual[:count]
        dual[:count] *= np.exp(-parts.log_units)[:, None]
        linear = _Affine(basis.T.astype(dtype), origin.astype(dtype))
        tails, log_volume = Tails.of(map.tails[:, skewed]), map.log_volume + parts.log_units.sum()
        return cls(skewed, tails, steps, linear, dual.T.astype(dtype), float(log_volume))

    def forward(self, x: np.ndarray) -> np.ndarray:
        z = (x - self.linear.offsets).dot(self.dual)
        for step in reversed(self.steps):
            z = step.forward(z)
        if self.skewed.size:
            z[:, self.skewed], _, _ = self.tails.unstretch(z[:, self.skewed])
        return z

    def inverse(self, z: np.ndarray) -> Preimage:
        v, log_volume, rules = z, np.full(len(z), self.log_volume, z.dtype), []
        if self.skewed.size:
            v, log_slopes, rule = self.tails.stretch_columns(z, self.skewed)
            log_volume, rules = log_volume + log_slopes, [rule]
        for step in self.steps:
            v, log_scales, rule = step.inverse(v)
            log_volume, rules = log_volume + log_scales, [rule, *rules]

        def score(g: np.ndarray) -> np.ndarray:
            g = g.dot(self.linear.weights.T)
            for rule in rules:
                g = rule(g)
            return g

        return Preimage(self.linear(v), log_volume, score)

    @property
    def num_array_calls(self) -> int:
        own = [step.total.num_array_calls + 10 * isinstance(step, _Scaling) for step in self.steps]
        return 6 + NUM_STRETCH_CALLS * bool(self.skewed.size) + sum(own)


def _layer(map: Any, parts: Innovations, is_member: np.ndarray) -> Iterator[_Scaling | _Shift]:
    conditionals, dtype = map.conditionals, map.centre.dtype
    widening = np.eye(len(is_member), len(map.centre))  # From the curved coordinates to all.

    def total(kinds: tuple[str, ...], factors: np.ndarray) -> _Sum:
        is_used = parts.is_used(kinds) & is_member[:, None]
        ridges, gates = (
            _Affine((weights[is_used] @ widening).T.astype(dtype), offsets[is_used].astype(dtype))
            for weights, offsets in zip(parts.weights, parts.offsets, strict=True)
        )
        given = {kind: values[is_used] for kind, values in _coefficients(conditionals).items()}
        given |= {kind: spline_table(given[kind]) for kind in SPLINE_TERMS} | {"gate": gates}
        terms = {kind: given[kind] for kind in kinds if parts.kinds[kind][is_used].any()}
        return _Sum(
            ridges, terms, (factors[:, None] * widening)[is_used.nonzero()[0]].astype(dtype)
        )

    if parts.is_used(SCALE_TERMS)[is_member].any():
        levels = np.vstack([conditionals.log_scale, conditionals.bounds.T]) - parts.log_units
        levels = (levels * is_member @ widening).astype(dtype)
        yield _Scaling(total(SCALE_TERMS, np.ones(len(is_member))), *levels)
    if parts.is_used(SHIFT_TERMS)[is_member].any():
        yield _Shift(total(SHIFT_TERMS, np.exp(-parts.log_units)))


def _coefficients(conditionals: Any) -> dict[str, np.ndarray]:
    """The coefficients of stacked conditionals by kind, each shaped (curved, ridges, ...)."""
    stacks = *conditionals.coefficients.swapaxes(0, 1), *conditionals.splines.swapaxes(0, 1)
    return dict(zip(PLAIN_TERMS + SPLINE_TERMS, stacks, strict=True))
