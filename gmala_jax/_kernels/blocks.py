"""The two blocks of coordinates that a leapfrog step moves in turn."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._kernels.skews import DenseSkew, PlaneRotations, Skew


def first_block(skew: Skew) -> Bool[np.ndarray | Array, " d"]:
    """Mark a block A such that J couples A only with the rest, if there is one."""
    if isinstance(skew, DenseSkew):
        return Compiled(_two_colouring)(skew.matrix != 0)
    assert isinstance(skew, PlaneRotations)
    return skew.partners >= np.arange(len(skew.partners), dtype=np.int32)


def couples_within(skew: Skew, in_first: np.ndarray) -> bool:
    """Whether J couples two coordinates of the same block."""
    if isinstance(skew, DenseSkew):
        return bool(np.asarray(skew.matrix)[in_first[:, None] == in_first].any())
    assert isinstance(skew, PlaneRotations)
    return bool(np.asarray(skew.weights)[in_first == in_first[skew.partners]].any())


def _two_colouring(is_coupled: Bool[Array, "d d"]) -> Bool[Array, " d"]:
    """Mark the coordinates at an even distance from the lowest one that they are connected to."""
    size = len(is_coupled)

    def spread(pair: tuple[Array, Array]) -> tuple[Array, Array]:
        labels = pair[0]  # Twice the lowest index reached, plus the parity of the path to it.
        offered = jnp.where(is_coupled, labels[None, :] ^ 1, 2 * size).min(axis=1)
        return jnp.minimum(labels, offered), labels

    start = 2 * jnp.arange(size)
    labels, _ = jax.lax.while_loop(lambda p: jnp.any(p[0] != p[1]), spread, (start, start - 1))
    return labels % 2 == 0
