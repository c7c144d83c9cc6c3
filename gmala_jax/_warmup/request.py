"""The arguments that `tune` and `sample` share, checked and brought to one form."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gmala_jax._arguments import checks
from gmala_jax._arguments.seeds import Seed
from gmala_jax._density.density import Density
from gmala_jax._density.layout import Layout, as_arrays
from gmala_jax._density.model import Model
from gmala_jax._density.types import PyTree
from gmala_jax._engine.checkpoints.identity import describe_layout, describe_part
from gmala_jax._engine.workload import Problem
from gmala_jax._maps.linear.fit import LARGEST_DENSE
from gmala_jax._maps.linear.map import as_map
from gmala_jax._maps.map import Map
from gmala_jax._system.hardware import is_accelerated, local_devices

_METHODS = "auto", "mala", "gmala", "ghmala"
# Rough operations that one trial of warm-up may take on a CPU: about a second.
_TRIAL_BUDGET = 4e9
_TRIALS_PER_SEARCH = 8


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """What the user asked for.

    Attributes:
        position: The start, flat.
        given_chains: None for the default, which depends on the device.
        precondition: A map to keep, or whether to fit one.
    """

    problem: Problem
    model: Model | None
    position: np.ndarray
    seed: Seed
    given_chains: int | None
    method: str
    precondition: Map | bool
    learn_map: bool | None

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
        if position is None and model is None:
            raise TypeError("`initial_position` is missing. Pass one position, such as zeros.")
        position = model.initial_position if model and position is None else position
        position = as_arrays(position, "initial_position")
        layout = Layout.of(position)
        density = Density.of(model.logdensity_fn if model else target, layout)
        return cls(
            Problem.of(density, observable, model=model),
            model,
            layout.pack(position, batch_axes=0),
            Seed.of(key),
            None if num_chains is None else checks.count(num_chains, "num_chains"),
            *_choices(method, precondition, learn_map, layout.size),
        )

    @property
    def num_chains(self) -> int:
        return self.given_chains or self._usual_chains

    @property
    def longest_trial(self) -> int:
        return int(np.clip(_TRIAL_BUDGET / (self._work * min(self._usual_chains, 256)), 256, 4096))

    @property
    def longest_run(self) -> int:
        """The most steps that `sample` takes unless it is told how many, or a precision."""
        return 16 * self.longest_trial * max(1, 256 // self.num_chains)

    @property
    def search_budget(self) -> float:
        """The gradients a chain after which one sampler's search ends."""
        return _TRIALS_PER_SEARCH * max(_TRIAL_BUDGET / (self._work * 256), self.longest_trial)

    def describe(self) -> dict[str, Any]:
        """What a checkpoint and the other processes must agree with."""
        return {
            "function": "sample",
            **describe_layout(self.problem.layout),
            "num_chains": self.given_chains,
            "key": self.seed.words,
            "method": self.method,
            "precondition": describe_part(self.precondition),
            "learn_map": self.learn_map,
            "initial_position": self.position,
        }

    @functools.cached_property
    def _work(self) -> int:
        return self.problem.density.value_and_gradient.size.work + 100 * len(self.position)

    @property
    def _usual_chains(self) -> int:
        on_cpu = 256 if self._work < 1e5 else 128 if self._work < 3e6 else 64
        return on_cpu * (8 if is_accelerated(local_devices()[0]) else 1)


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
