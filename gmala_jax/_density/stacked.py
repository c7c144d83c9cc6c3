"""Many positions, stacked along a leading axis of each leaf, as the rows of one array."""

import numpy as np

from gmala_jax._density.layout import Layout, as_arrays
from gmala_jax._density.structure import sampled_leaves, with_shared_carried
from gmala_jax._density.types import PyTree


def flatten_stacked(positions: PyTree, row: str = "chain") -> tuple[Layout, np.ndarray]:
    """Return the layout of one position, and all of them shaped (row, coordinate).

    `row` is what an error calls one entry of the leading axis.
    """
    positions = as_arrays(positions, "positions")
    shapes = [leaf.shape for leaf in sampled_leaves(positions)]
    if len({shape[:1] for shape in shapes}) > 1 or () in shapes or shapes[0][0] == 0:
        raise ValueError(
            f"Every leaf of `positions` needs a leading axis of the same one or more {row}s, but "
            f"the shapes are {', '.join(map(str, shapes[:8]))}. Stack one position for each {row}."
        )
    positions = with_shared_carried(positions, shapes[0][0])
    layout = Layout.of(positions, batch_axes=1)
    return layout, layout.pack(positions)
