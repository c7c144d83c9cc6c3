"""A PyMC model's data, their pointwise log likelihood, and replicates of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gmala_jax._adapters.pymc import internals
from gmala_jax._adapters.pymc.graphs import to_jax, with_data_frozen
from gmala_jax._density.observations import ByName, Coords, Observations
from gmala_jax._density.over_draws import over_draws
from gmala_jax._density.types import PyTree


def observations(pymc: Any, model: Any, coords: Coords) -> Callable[[], Observations]:
    """Return a function that makes the `Observations`, with the data as they are now.

    A later `set_data` does not change them. The graphs are translated only when they are used.
    """
    from pytensor.graph.replace import clone_replace

    names = [variable.name for variable in model.observed_RVs]
    data, constants = (
        {name: np.array(value) for name, value in find(model).items()}
        for find in (internals.observed_data, internals.constant_data)
    )
    given = {variable: variable.type() for variable in model.free_RVs}
    logps, new_data, free_values = [], [], []
    if names:
        logps = with_data_frozen(model.logp(model.observed_RVs, sum=False))
        new_data = with_data_frozen(clone_replace(model.observed_RVs, given))
        free_values = with_data_frozen(model.replace_rvs_by_values(model.free_RVs))

    def log_likelihood(draws: PyTree) -> ByName:
        return dict(zip(names, over_draws(to_jax(model, logps), draws), strict=True))

    def replicates(draws: PyTree, seed: int) -> ByName:
        options = {"random_seed": seed, "on_unused_input": "ignore", "allow_input_downcast": True}
        draw = pymc.compile(list(given.values()), new_data, **options)
        # The result's own values will not do: Bambi's lack the offsets, and move the intercept.
        free = over_draws(to_jax(model, free_values), draws)
        shape = free[0].shape[:2]
        rows = [draw(*(v[index] for v in free)) for index in np.ndindex(shape)]
        columns = (np.reshape(c, shape + np.shape(c[0])) for c in zip(*rows, strict=True))
        return dict(zip(names, columns, strict=True))

    dims = {k: list(v) for k, v in model.named_vars_to_dims.items() if k in data | constants}
    return lambda: Observations(data, dims, log_likelihood, replicates, constants, coords)
