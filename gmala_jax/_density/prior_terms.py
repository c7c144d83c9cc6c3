"""A model's prior, variable by variable."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from gmala_jax._density.types import PyTree


class PriorTerms(NamedTuple):
    """The terms that the free variables add to the log density, Jacobians included.

    Attributes:
        variables: The variable's own name, by its key in an unconstrained position.
        evaluate: Maps such a position to the terms, by the same keys. A batch of independent
            entries has a term for each.
        draw: `draw(key, position, count, seed)` gives unconstrained draws of one variable, given
            the others, along a new first axis; or None if it cannot be drawn. A draw outside the
            range of the variable's transform is NaN.
    """

    variables: dict[str, str]
    evaluate: Callable[[PyTree], dict[str, jax.Array]]
    draw: Callable[[str, PyTree, int, int], np.ndarray | None]
