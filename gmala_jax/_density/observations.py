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
        replicates: Draws new data, from the model's own values of the draws too, and a seed.
        constants: PyMC's `Data`. Without them it would take a prior that uses one for changed, and
            predict from that prior.
        pymc_coords: A PyMC model's labels as it holds them, for the same reason.
        weighted: The sites whose weights `log_likelihood` leaves out.
        insists_on_coords: Whether ArviZ gets `pymc_coords` even where the `Model` has other labels.
    """

    data: ByName
    dims: dict[str, Any]
    log_likelihood: Callable[[PyTree], ByName]
    replicates: Callable[[PyTree, PyTree, int], ByName]
    constants: ByName = dataclasses.field(default_factory=dict)
    pymc_coords: Coords | None = None
    weighted: Sequence[str] = ()
    insists_on_coords: bool = False
