"""A model's constrained values at flat positions, from one trace and one compiled program."""

import dataclasses
import functools
from typing import Self

import jax.numpy as jnp
import numpy as np

from gmala_jax._density.circles import periods_of
from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model
from gmala_jax._density.over_draws import over_draws
from gmala_jax._density.over_rows import OverRows
from gmala_jax._density.tracing import Traced, trace
from gmala_jax._density.types import PyTree


@dataclasses.dataclass(frozen=True, eq=False)
class ModelValues:
    """`model.constrain` between flat vectors.

    Attributes:
        positions: The layout of what `constrain` takes.
        values: The layout of what it returns.
    """

    model: Model
    positions: Layout
    constrain: Traced
    values: Layout

    @classmethod
    def of(cls, model: Model, positions: Layout) -> Self:
        traced = trace(model.constrain, positions, "constrain", is_differentiated=False)
        return cls(model, positions, *traced)

    @property
    def periods(self) -> dict[str, float]:
        """The period of each value that is an angle, by name."""
        return periods_of(self.model.constrain, self.positions)

    @functools.cached_property
    def of_rows(self) -> OverRows:
        return OverRows(self.constrain)

    def of_draws(self, draws: PyTree) -> PyTree:
        """Constrain draws shaped (chain, draw, ...). Each leaf keeps the dtype from the model."""
        positions = self.positions.pack(draws, batch_axes=2)
        rows = self.of_rows(positions.reshape(-1, self.positions.size))
        flat = self.values.unpack(rows.reshape(*positions.shape[:2], self.values.size))
        pairs = list(zip(self.values.structure.leaves(flat), self.values.leaf_dtypes, strict=True))
        if not all(_is_exact(leaf, dtype) for leaf, dtype in pairs):
            return over_draws(self.model.constrain, draws)
        return self.values.structure.unflatten(a.astype(dtype, copy=False) for a, dtype in pairs)


def _is_exact(floats: np.ndarray, dtype: np.dtype) -> bool:
    """Whether values of `dtype` lost no digit on becoming these floats."""
    if jnp.issubdtype(dtype, jnp.floating):
        return dtype.itemsize <= floats.itemsize
    return bool(np.all(np.abs(floats) < 2 / np.finfo(floats.dtype).eps))
