"""The error bars of a run, for series that come from anywhere."""

import math
from typing import Any

import numpy as np

from gmala_jax._density.layout import as_arrays
from gmala_jax._density.structure import map_sampled
from gmala_jax._density.types import PyTree
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.estimates import MOST_BATCHES, estimate


def asymptotic_variance(values: PyTree) -> PyTree:
    """Estimate the asymptotic variance by batch means, which need no reversibility.

    Args:
        values: An array shaped (chain, step, ...), or a pytree of them.

    Returns:
        The limit of steps × the variance of one chain's mean, shaped like one step's values.

    Examples:
        >>> values = np.random.default_rng(0).normal(size=(500, 100))
        >>> round(float(gj.asymptotic_variance(values)))
        1
    """
    return _estimate_leaves(values, "asymptotic_variance")


def ess(values: PyTree) -> PyTree:
    """Estimate the effective sample size by batch means, which need no reversibility.

    It can exceed the number of draws. It is NaN for a series that never changes.

    Args:
        values: An array shaped (chain, step, ...), or a pytree of them.

    Returns:
        The effective sample size over all chains, shaped like one step's values.

    Examples:
        >>> pairs = np.random.default_rng(0).normal(size=(5000, 50)).repeat(2, axis=1)
        >>> round(float(gj.ess(pairs)) / pairs.size, 1)
        0.5
    """
    return _estimate_leaves(values, "ess")


def _estimate_leaves(values: PyTree, field: str) -> PyTree:
    def estimate_leaf(leaf: Any) -> np.ndarray:
        return getattr(estimate(batches_of_values(np.asarray(leaf))), field).reshape(
            leaf.shape[2:]
        )[()]

    return map_sampled(estimate_leaf, as_arrays(values, "values"))


@np.errstate(all="ignore")
def batches_of_values(values: np.ndarray) -> Batches:
    """Return the `Batches` of an array shaped (chain, step, ...), measured from its first draw."""
    if values.ndim < 2 or 0 in values.shape[:2]:
        raise ValueError(
            f"`values` must be shaped (chain, step, ...), with at least one of each, but its shape "
            f"is {values.shape}. For a single chain, pass values[None]."
        )
    num_chains, num_steps, *shape = values.shape
    values = values.reshape(num_chains, num_steps, math.prod(shape)).astype(float)
    values -= values[0, 0].copy()  # So that a constant is exactly 0, however long the sums.
    starts = np.arange(0, num_steps, max(1, num_steps * num_chains // (4 * MOST_BATCHES)))
    sums = np.add.reduceat(values, starts, axis=1).transpose(1, 2, 0)
    return Batches(sums, np.diff(starts, append=num_steps), values.var(axis=(0, 1)))
