"""What the tests of files, checkpoints, interrupts and hosts share."""

import contextlib
import dataclasses
import resource

import jax
import numpy as np


def assert_same(result, expected, ignore=("seconds",)):
    """Every field has the same structure, dtypes and bits."""
    for field in dataclasses.fields(expected):
        if field.name not in ignore:
            leaves, structure = jax.tree.flatten(getattr(result, field.name))
            expected_leaves, expected_structure = jax.tree.flatten(getattr(expected, field.name))
            assert structure == expected_structure, field.name
            for leaf, other in zip(leaves, expected_leaves, strict=True):
                np.testing.assert_array_equal(leaf, other, err_msg=field.name, strict=True)


@contextlib.contextmanager
def full_disk(num_bytes=1000):
    """The system refuses to let any file of this process grow past a size."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (num_bytes, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
