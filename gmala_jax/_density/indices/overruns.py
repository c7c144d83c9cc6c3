"""Indices past the end of an array, which NumPy would refuse and JAX does not.

JAX reads the last entry in their place, and drops what is written there. So two groups merge, and
the gradient no longer belongs to the density. Only indices that come from the data are checked:
one that depends on the position has no one value.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.indices.disturbance import disturbed
from gmala_jax._density.indices.on_host import are_indices_safe
from gmala_jax._density.indices.ranges import INDEXING, index_ranges, indexed_axes
from gmala_jax._density.indices.source import Expression, expression_of, has_no_mode
from gmala_jax._density.program import equations
from gmala_jax._density.tracing import Traced
from gmala_jax._density.types import Vector
from gmala_jax._system import jax_internals

# A coefficient of zero hides the wrong data that it multiplies, so points near the start are tried.
_PROBE_RADII = 0, 1e-3, 0.05, 0.5, 0.5
# A small change can vanish in the rounding of a large ℓ, and a large one can overflow.
_DISTURBANCES = 1.0, 1e6


class Overrun(NamedTuple):
    """The indices along one axis run from `lowest` to `highest`, and it has `size` entries."""

    lowest: int
    highest: int
    size: int
    expression: Expression | None

    def describe(self, subject: str) -> str:
        # JAX has added the size to a negative index.
        index = self.highest if self.highest >= self.size else self.lowest - self.size
        place = f", in {self.expression}" if self.expression else ""
        escape = " If you mean that index, say what should happen, as in x.at[i].get(mode='clip')."
        if self.expression and self.expression.is_in_library:
            place = escape = ""  # The user neither wrote that line nor can give it a mode.
        return (
            f"{subject} uses the index {index} on an axis of size {self.size}{place}. JAX would "
            f"take another entry for it, or none, so groups merge or are lost. {self._remedy}"
            f"{escape}"
        )

    @property
    def _remedy(self) -> str:
        if self.highest < self.size:
            return "If that is a code for a missing value, drop those rows."
        if (self.lowest, self.highest) == (1, self.size):
            return f"The indices run from 1 to {self.size} and Python counts from 0, so subtract 1."
        return (
            f"The indices run from {self.lowest} to {self.highest}, and must lie from 0 to "
            f"{self.size - 1}: either the codes have gaps, or the array is too short. Renumber "
            "them with np.unique(codes, return_inverse=True)[1], or give the array "
            f"{self.highest + 1} entries."
        )


def find_overrun(fn: Traced, position: np.ndarray) -> Overrun | None:
    """The first overrun that has no explicit `mode`, and on which `fn` depends near `position`."""
    fn = fn.for_values()
    if are_indices_safe(fn.program.jaxpr, fn.data):
        return None
    for overrun, numbers in _overruns(fn).items():
        if _matters(fn, frozenset(numbers), position):
            return overrun
    return None


def _overruns(fn: Traced) -> dict[Overrun, list[int]]:
    """Each overrun, with the places in `_indexing(fn)` of the operations that make it.

    A loop in Python makes many operations of one expression.
    """
    found: dict[Overrun, list[int]] = {}
    operations = _indexing(fn)
    for number, ranges in jax.device_get(Compiled(_ranges_by_number, fn)()).items():
        for lowest, highest, size in _outside(operations[number], ranges):
            if has_no_mode(operations[number]):
                overrun = Overrun(lowest, highest, size, expression_of(operations[number]))
                found.setdefault(overrun, []).append(number)
    return found


def _indexing(fn: Traced) -> list[Any]:
    return [e for e in equations(fn.program.jaxpr) if e.primitive.name in INDEXING]


def _ranges_by_number(fn: Traced) -> dict[int, list[jax.Array]]:
    ranges = index_ranges(fn.program.jaxpr, [*fn.data, None])
    return {n: ranges[id(e)] for n, e in enumerate(_indexing(fn)) if id(e) in ranges}


def _outside(operation: Any, ranges: list[np.ndarray]) -> Iterator[tuple[int, int, int]]:
    shape = operation.invars[0].aval.shape
    for axis, (lowest, highest) in zip(indexed_axes(operation), ranges, strict=True):
        if lowest < 0 or highest >= shape[axis]:
            yield int(lowest), int(highest), shape[axis]


def _matters(fn: Traced, numbers: frozenset[int], position: np.ndarray) -> bool:
    """Whether `fn` changes when these operations give other values. Behind a mask it does not."""
    offsets = np.random.default_rng(0).uniform(-1, 1, (len(_PROBE_RADII), len(position)))
    probes = (position + np.array(_PROBE_RADII)[:, None] * offsets).astype(position.dtype)
    plain, slightly, greatly = map(np.asarray, Compiled(_values, fn, numbers)(probes))
    is_finite, rounding = np.isfinite(plain), 100 * np.finfo(plain.dtype).eps
    has_changed = ~np.isclose(slightly, plain, rounding, 0)
    has_changed |= np.isfinite(greatly) & ~np.isclose(greatly, plain, rounding, 0)
    return bool(has_changed[is_finite].any() or not is_finite.any())


def _values(fn: Traced, numbers: frozenset[int], probes: jax.Array) -> list[jax.Array]:
    """`fn` at the probes: first undisturbed, and then under each of the `_DISTURBANCES`."""
    chosen = {id(operation) for n, operation in enumerate(_indexing(fn)) if n in numbers}

    def value(jaxpr: Any, x: Vector) -> jax.Array:
        return jax_internals.evaluate(jaxpr, *fn.data, x)[0]

    plain = fn.program.jaxpr
    programs = plain, *(disturbed(plain, chosen, size) for size in _DISTURBANCES)
    return [jax.lax.map(functools.partial(value, jaxpr), probes) for jaxpr in programs]
