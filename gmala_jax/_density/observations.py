"""What a model of another library knows of its data."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from gmala_jax._density.types import PyTree

ByName = dict[str, np.ndarray]
Coords = Mapping[str, Sequence[Any]]


@dataclasses.dataclass(frozen=True, eq=False)
class Observations:
    """The functions take unconstrained draws, and give arrays shaped (chain, draw, ...).

    Attributes:
        dims: The names of the axes of the data and the constants.
        replicates: `replicates(draws, seed)` gives posterior predictive data.
        constants: The values of each `pymc.Data`. If ArviZ's groups lack one, PyMC assumes that it
            changed, and draws the variables that depend on it from the prior.
        pymc_coords: A PyMC model's labels as it holds them, for the same reason.
        weighted: The sites whose weights `log_likelihood` leaves out.
        insists_on_coords: Whether ArviZ gets `pymc_coords` even where the `Model` has other labels.
    """

    data: ByName
    dims: dict[str, Any]
    log_likelihood: Callable[[PyTree], ByName]
    replicates: Callable[[PyTree, int], ByName]
    constants: ByName = dataclasses.field(default_factory=dict)
    pymc_coords: Coords | None = None
    weighted: Sequence[str] = ()
    insists_on_coords: bool = False
