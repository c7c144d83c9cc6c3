"""A window as the fused loop carries it, and what one step adds to it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gmala_jax._density.namespace import as_jax
from gmala_jax._engine.steps import Record
from gmala_jax._engine.unrolling import concatenate, join
from gmala_jax._statistics.running_sums import Counts, NonfiniteGradient, Window

Value = TypeVar("Value")
_Kept = tuple[list[Array], NonfiniteGradient]


class OpenWindow(NamedTuple):
    """A `Window` whose series are held in blocks of rows, so that no step has to stack them."""

    origin: list[Array]
    sums: list[Array]
    squares: list[Array]
    nonfinite_values: Array
    counts: Counts
    example: NonfiniteGradient

    @classmethod
    def of(cls, window: Window, blocks: Sequence[slice]) -> Self:
        origin, sums, squares = ([as_jax(a[rows]) for rows in blocks] for a in window[:3])
        nonfinite_values = as_jax(window.nonfinite_values)
        return cls(origin, sums, squares, nonfinite_values, window.counts, window.example)

    def closed(self) -> Window:
        return Window._make([*map(jnp.concatenate, self[:3]), *self[3:]])

    def add(self, record: Record, series: Sequence[Array], is_first: Array) -> Self:
        """Add one step. Sums about the window's first values keep their precision in float32."""
        is_faulty = record.has_nonfinite_gradient

        def renewed(kept: _Kept) -> _Kept:
            origin, example = kept
            latest = NonfiniteGradient.at(*join(record.proposed))
            return (
                [jnp.where(is_first, new, old) for new, old in zip(values, origin, strict=True)],
                jax.tree.map(lambda new, old: jnp.where(is_faulty, new, old), latest, example),
            )

        if len(self.origin) == 1:  # A few rows, for which a branch would cost more than it saves.
            values = [jax.lax.optimization_barrier(concatenate(series))]  # Once, for its four uses.
            origin, example = renewed((self.origin, self.example))
        else:
            values = [block for block in series if len(block)]
            is_due = is_first | is_faulty.any()
            origin, example = _only_if(is_due, renewed, (self.origin, self.example))
        deviations = list(map(jnp.subtract, values, origin))
        is_nonfinite = ~jnp.isfinite(values[0][: len(self.nonfinite_values)])
        return type(self)(
            origin,
            list(map(jnp.add, self.sums, deviations)),
            [total + d * d for total, d in zip(self.squares, deviations, strict=True)],
            self.nonfinite_values + is_nonfinite.astype(jnp.int32),
            jax.tree.map(lambda n, e: n + jnp.asarray(e, n.dtype), self.counts, record.events),
            example,
        )


def _only_if(is_due: Array, update: Callable[[Value], Value], value: Value) -> Value:
    """A loop of one turn or none. Unlike `cond`, it copies nothing when it is not due."""
    return jax.lax.while_loop(
        lambda pair: pair[0], lambda pair: (jnp.asarray(False), update(pair[1])), (is_due, value)
    )[1]
