"""The arguments that `tune` and `sample` share, checked and brought to one form."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gmala_jax._engine.devices import is_accelerated, local_devices
from gmala_jax._engine.workload import Problem
from gmala_jax._parts import checks
from gmala_jax._parts.density import Density
from gmala_jax._parts.layout import Layout, as_arrays
from gmala_jax._parts.maps import as_map
from gmala_jax._parts.model import Model
from gmala_jax._parts.seeds import Seed
from gmala_jax._parts.types import PyTree
from gmala_jax._tuning.strategy import Options
from gmala_jax._tuning.whitening import LARGEST_DENSE

_METHODS = "auto", "mala", "gmala", "ghmala"
# Rough operations that one trial of warm-up may take on a CPU.
_TRIAL_BUDGET = 4e9
_TRIALS_PER_SEARCH = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for. `position` is flat, and `density` works on flat vectors."""

    logdensity_fn: Callable[[PyTree], Any]
    density: Density
    model: Model | None
    position: np.ndarray
    problem: Problem
    has_observable: bool
    num_chains: int
    options: Options
    seed: Seed

    @classmethod
    def of(
        cls,
        target: Any,
        position: PyTree,
        key: Any,
        observable: Callable[[PyTree], PyTree] | None,
        method: str,
        num_chains: int | None,
        precondition: Any,
        learn_map: bool | None,
    ) -> Self:
        model = target if isinstance(target, Model) else None
        logdensity_fn: Any = target if model is None else model.logdensity_fn
        if position is None and model is None:
            raise TypeError("`initial_position` is missing. Pass one position, such as zeros.")
        position = model.initial_position if model and position is None else position
        position = as_arrays(position, "initial_position")
        layout = Layout.of(position)
        density = Density.of(logdensity_fn, layout)
        problem = Problem.of(layout, observable, model=model)
        work = density.value_and_gradient.size.work + 100 * layout.size
        accelerated = is_accelerated(local_devices()[0])
        default = (256 if work < 1e5 else 128 if work < 3e6 else 64) * (8 if accelerated else 1)
        longest = int(np.clip(_TRIAL_BUDGET / (work * min(default, 256)), 256, 4096))
        budget = max(_TRIALS_PER_SEARCH * _TRIAL_BUDGET / (work * 256), 8 * longest)
        return cls(
            logdensity_fn,
            density,
            model,
            layout.pack(position, batch_axes=0),
            problem,
            observable is not None,
            default if num_chains is None else checks.count(num_chains, "num_chains"),
            Options(*_choices(method, precondition, learn_map, layout.size), longest, budget),
            Seed.of(key),
        )


def _choices(method: Any, precondition: Any, learn_map: Any, size: int) -> tuple[str, Any, Any]:
    if not isinstance(method, str) or method.lower() not in _METHODS:
        raise ValueError(f"`method` must be one of {', '.join(_METHODS)}, but it is {method!r}.")
    if not isinstance(learn_map, bool | None):
        raise TypeError(
            f"`learn_map` must be True, False or None, not {type(learn_map)}. To reuse a fitted "
            "map, pass it as `precondition`."
        )
    if not isinstance(precondition, bool):
        precondition = as_map(precondition) or False
    if learn_map and precondition is not True:
        raise ValueError("`learn_map=True` fits a preconditioner, so it needs `precondition=True`.")
    if learn_map and size > LARGEST_DENSE:
        raise ValueError(
            f"`learn_map=True` serves up to {LARGEST_DENSE} coordinates, and a position has "
            f"{size}. Leave it out."
        )
    return method.lower(), precondition, learn_map
