"""Rounding is told from a change, wherever the target lies and however narrow it is."""

import numpy as np
import pytest

from gmala_jax._density.same_values import are_the_same, lines_through


@pytest.mark.parametrize(
    ("dtype", "centre", "width"),
    [(np.float32, 0, 1), (np.float32, 1000, 0.1), (np.float32, 2000, 0.5), (np.float64, 1.7e9, 1)],
)
def test_the_curvature_of_a_narrow_target_is_not_taken_for_rounding(dtype, centre, width):
    def student(x):
        return -2.5 * np.log1p(((x - dtype(centre)) / dtype(width)) ** 2 / 4)

    points = (centre + width * np.random.default_rng(0).normal(size=(8, 1))).astype(dtype)
    new = student(lines_through(points))
    assert are_the_same(student(points.astype(float)).astype(dtype), new)
    assert not are_the_same(student(points) + dtype(0.1), new)
