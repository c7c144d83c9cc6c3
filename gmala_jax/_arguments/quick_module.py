"""A base for modules whose methods are called at every step on the host."""

from typing import TYPE_CHECKING

import equinox as eqx


class QuickModule(eqx.Module):
    """Its bound methods are Python's own.

    Equinox makes a pytree of each, so that it can cross `jax.jit`. That takes as long as a whole
    substep in NumPy.
    """

    if not TYPE_CHECKING:
        __getattribute__ = object.__getattribute__
