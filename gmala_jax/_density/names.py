"""What a model's coordinates are called, and which of them it samples."""

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gmala_jax._density.labels import label_text
from gmala_jax._density.layout import Layout

# PyMC names an unconstrained value after its variable and its transform, as in `sigma_log__`.
_TRANSFORM = re.compile(r"_(log_exp_m1|cholesky_corr|[^_]+)__(?=$|\[)")


@dataclasses.dataclass(frozen=True)
class AxisLabels:
    """A model's `dims` and `coords`. A plain density has none."""

    dims: Mapping[str, Sequence[str | None] | None] = dataclasses.field(default_factory=dict)
    coords: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)

    def names(self, layout: Layout) -> list[str]:
        """As `layout.names`, with a label in place of each index that has one: `b[slope]`."""
        names = []
        for name, shape in zip(layout.leaf_names(), layout.shapes, strict=True):
            dims = self.dims.get(name) or self.dims.get(variable_name(name)) or ()
            axes = map(self._along, itertools.chain(dims, itertools.repeat(None)), shape)
            entries = itertools.product(*axes)
            names += [f"{name}[{', '.join(entry)}]" if shape else name for entry in entries]
        return names

    def _along(self, dim: str | None, size: int) -> list[str]:
        """Indices stand in for labels that do not fit the axis, or that occur twice."""
        labels = list(map(label_text, self.coords.get(dim or "", ())))
        return labels if len(labels) == len(set(labels)) == size else list(map(str, range(size)))


def variable_name(unconstrained_name: str) -> str:
    """`sigma[0]` for `sigma_log__[0]`. NumPyro's names are the same in both spaces."""
    return _TRANSFORM.sub("", unconstrained_name)


def free_sizes(values: Layout, positions: Layout) -> list[int]:
    """For each of a model's variables, how many unconstrained coordinates it has.

    That is 0 for a deterministic. Variables are matched to the position's leaves by name, or else
    by size, as `sigma` is to `log_sigma`. If none matches, all count as sampled.
    """
    held = dict(zip(map(variable_name, positions.leaf_names()), _sizes(positions), strict=True))
    names = values.leaf_names()
    unmatched = {size for name, size in held.items() if name not in names}
    pairs = zip(names, _sizes(values), strict=True)
    sizes = [held.get(name, size if size in unmatched else 0) for name, size in pairs]
    return sizes if any(sizes) else _sizes(values)


def are_derived(values: Layout, positions: Layout) -> np.ndarray:
    """Mark each coordinate of a model's values that is computed from others, and not sampled."""
    return np.repeat(np.equal(free_sizes(values, positions), 0), _sizes(values))


def _sizes(layout: Layout) -> list[int]:
    return list(map(math.prod, layout.shapes))
