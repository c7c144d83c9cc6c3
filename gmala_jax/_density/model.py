"""A log density on unconstrained space, with its transform to constrained values."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from gmala_jax._density.labels import labels_to_json
from gmala_jax._density.observations import Observations
from gmala_jax._density.prior_terms import PriorTerms
from gmala_jax._density.reference import Law
from gmala_jax._density.tracing import as_pytree
from gmala_jax._density.types import PyTree, Scalar


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A log density on unconstrained space, with the way back to the parameters' own values.

    Attributes:
        logdensity_fn: The log density of one unconstrained position, Jacobian included.
        initial_position: An unconstrained position to start from.
        constrain: Maps one unconstrained position to the values that users see.
        dims: The names of each parameter's axes, or None for an axis without one.
        coords: The labels along each named axis, for summaries, plots, warnings and ArviZ. They
            are kept as JSON values, so that a result can be saved: dates as ISO 8601 timestamps,
            other objects as text.

    Examples:
        >>> model = gj.Model(lambda z: z - jnp.exp(z), 0.0, lambda z: {"wait": jnp.exp(z)})
        >>> round(float(gj.sample(model).mean["wait"]))
        1
    """

    logdensity_fn: Callable[[PyTree], Scalar]
    initial_position: PyTree
    constrain: Callable[[PyTree], PyTree]
    dims: Mapping[str, Sequence[str | None]] = dataclasses.field(default_factory=dict)
    coords: Mapping[str, Sequence[Any]] = dataclasses.field(default_factory=dict)
    _: dataclasses.KW_ONLY
    _prior: Callable[[], Law] | None = dataclasses.field(default=None, repr=False)
    _prior_terms: Callable[[], PriorTerms] | None = dataclasses.field(default=None, repr=False)
    _observations: Callable[[], Observations] | None = dataclasses.field(default=None, repr=False)
    # A model holds each angle as a point of the plane. This gives the same model with one number
    # for each angle.
    _on_line: Callable[[], "Model"] | None = dataclasses.field(default=None, repr=False)
    # This turns a start that has one number for each angle into one that has points.
    _as_start: Callable[[PyTree], PyTree] | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        dims = {name: [v] if isinstance(v, str) else list(v) for name, v in self.dims.items()}
        coords = {dim: labels_to_json(labels) for dim, labels in self.coords.items()}
        object.__setattr__(self, "dims", dims)
        object.__setattr__(self, "coords", coords)


@dataclasses.dataclass(frozen=True, eq=False)
class OwnValues:
    """`model.constrain` as an observable for `run`, which then names values as the model does."""

    model: Model

    def __call__(self, position: PyTree) -> PyTree:
        return self.model.constrain(position)


def observable_of_position(
    model: Model | None, observable: Callable[[PyTree], PyTree] | None
) -> Callable[[PyTree], PyTree] | None:
    """Return the observable as a function of an unconstrained position.

    A model's observable takes the constrained values, and is those values by default.
    """
    if model is None:
        return observable
    if observable is None:
        return model.constrain
    fn = as_pytree(observable, "observable")
    return lambda position: fn(model.constrain(position))
