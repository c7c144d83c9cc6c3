"""A hierarchy's coordinates, at the rows where they are finite."""

import numpy as np

from gmala_jax._maps.map import RowMap


def to_hierarchy(hierarchy: RowMap, x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    z, _, score = hierarchy.transform_rows(x, g)
    is_finite = np.isfinite(z + score).all(axis=1)
    return z[is_finite], score[is_finite]
