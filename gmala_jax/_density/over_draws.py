"""A function of one position, applied to every draw."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmala_jax._density.over_rows import OverRows
from gmala_jax._density.precision import full_precision
from gmala_jax._density.structure import Structure, computed_as_floats
from gmala_jax._density.tracing import Traced
from gmala_jax._density.types import PyTree


def over_draws(fn: Callable[..., PyTree], *draws: PyTree) -> PyTree:
    """Map `fn` over arrays shaped (chain, draw, ...), a block at a time to bound the memory."""
    given, returned = Structure.of(draws), list[Structure]()

    def on_leaves(*leaves: Any) -> list[Any]:
        value = computed_as_floats(fn(*given.unflatten(leaves)))
        returned.append(Structure.of(value))
        return returned[-1].leaves(value)

    leaves = list(map(np.asarray, given.leaves(draws)))
    num_chains, num_draws = leaves[0].shape[:2]
    with full_precision():
        closed = jax.make_jaxpr(on_leaves)(*(np.zeros(a.shape[2:], a.dtype) for a in leaves))
    rows = [leaf.reshape(num_chains * num_draws, *leaf.shape[2:]) for leaf in leaves]
    values = OverRows(Traced.from_jaxpr(closed)).of_several(rows)
    return returned[-1].unflatten(v.reshape(num_chains, num_draws, *v.shape[1:]) for v in values)
