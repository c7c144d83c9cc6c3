"""A density that comes with its own parameters."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gmala_jax._parts.types import PyTree, Scalar


@dataclasses.dataclass(frozen=True)
class Model:
    """A log density on unconstrained space, with the way back to the parameters' own values.

    Attributes:
        logdensity_fn: The log density of one unconstrained position, Jacobian included.
        initial_position: An unconstrained position to start from.
        constrain: Maps one unconstrained position to the values that users see.
        dims: The names of each parameter's axes, for ArviZ.
        coords: The labels along each named axis, for ArviZ.
    """

    logdensity_fn: Callable[[PyTree], Scalar]
    initial_position: PyTree
    constrain: Callable[[PyTree], PyTree]
    dims: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)
    coords: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
