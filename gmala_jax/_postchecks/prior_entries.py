"""The independent entries of a model's prior, each as a density of its own few coordinates."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model
from gmala_jax._density.over_rows import over_rows
from gmala_jax._density.prior_terms import PriorTerms
from gmala_jax._density.tracing import Traced, trace
from gmala_jax._density.types import Vector

_LARGEST_ENTRY = 128  # Coordinates. Importance sampling can tell nothing of a larger one.
_NUM_DRAWS = 2048
_MOST_NUMBERS = 2**22  # In the positions of one call.
# A log or a logit is integrated until its constrained value is eps to this power from its bound.
_BOUND_EXPONENT = 0.8


class Entry(NamedTuple):
    """One entry of a variable, with the rest of the position held where it is.

    Attributes:
        centre: Its coordinates in that position.
        limits: How far out each coordinate counts. Further out its value may round to a bound,
            where a library's density is wrong.
        draws: Exact draws from its prior, as rows, or None if the library cannot draw them.
    """

    variable: str
    centre: np.ndarray
    limits: np.ndarray
    draws: np.ndarray | None
    term: Callable[[np.ndarray], np.ndarray]

    def is_resolved(self, rows: np.ndarray) -> np.ndarray:
        return np.asarray((np.abs(rows) < self.limits).all(axis=1))

    def logdensity(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self.is_resolved(rows), self.term(rows), -np.inf)


def prior_entries(
    model: Model, layout: Layout, position: np.ndarray, rng: np.random.Generator
) -> Iterator[Entry]:
    """A variable's first and last entries, which stand for the rest."""
    assert model._prior_terms is not None
    prior, values = model._prior_terms(), layout.unpack(position)
    terms, sizes = _end_terms(prior, layout)
    constrain, _ = trace(model.constrain, layout, "model", is_differentiated=False)
    places = layout.unpack(np.arange(layout.size))
    for number, (key, size) in enumerate(sizes.items()):
        if size > _LARGEST_ENTRY:
            continue
        by_entry = np.reshape(places[key], (-1, size))
        draws = prior.draw(key, values, _NUM_DRAWS, int(rng.integers(2**31)))
        draws = None if draws is None else np.asarray(draws, float).reshape(-1, *by_entry.shape)
        for end in range(min(len(by_entry), 2)):  # The indices 0 and −1.
            own = by_entry[-end]
            yield Entry(
                prior.variables[key],
                position[own].astype(float),
                np.array(
                    [_coordinate_limit(constrain, position, coordinate) for coordinate in own]
                ),
                None if draws is None else draws[:, -end],
                functools.partial(_term, terms, 2 * number + end, position, own),
            )


def _end_terms(prior: PriorTerms, layout: Layout) -> tuple[Traced, dict[str, int]]:
    """Each variable's first and last terms, as one vector; and the size of its entries."""
    sizes: dict[str, int] = {}

    def end_terms(x: Vector) -> Vector:
        position, ends = layout.unflatten(x), []
        for key, terms in prior.evaluate(position).items():
            is_by_entry = terms.shape == position[key].shape[: terms.ndim]
            terms = jnp.ravel(terms if is_by_entry else terms.sum())
            sizes[key] = position[key].size // len(terms)
            ends += [terms[0], terms[-1]]
        return jnp.array(ends)

    return Traced.of(end_terms, layout, "model", is_differentiated=False), sizes


def _term(
    terms: Traced, index: int, position: np.ndarray, coordinates: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    def at(some: np.ndarray) -> np.ndarray:
        positions = np.tile(position, (len(some), 1))
        positions[:, coordinates] = some
        return over_rows(terms, positions)[:, index]

    parts = np.array_split(rows, len(rows) * len(position) // _MOST_NUMBERS + 1)
    return np.concatenate(list(map(at, parts)), dtype=float)


def _coordinate_limit(constrain: Traced, position: np.ndarray, coordinate: int) -> float:
    """How far from 0 a coordinate is integrated: without limit, unless it is a log or a logit.

    It is taken for one of those if, far below 0, it no longer changes any constrained value.
    """
    far = np.tile(position, (2, 1))
    far[:, coordinate] = -1e4, -2e4
    has_bound = np.array_equal(*over_rows(constrain, far, most_at_once=2), equal_nan=True)
    return -_BOUND_EXPONENT * math.log(np.finfo(position.dtype).eps) if has_bound else math.inf
