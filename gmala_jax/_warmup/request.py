"""The arguments that `tune` and `sample` share, checked and brought to one form."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from gmala_jax._arguments import checks
from gmala_jax._arguments.seeds import Seed
from gmala_jax._density.density import Density
from gmala_jax._density.layout import Layout, as_arrays
from gmala_jax._density.model import Model
from gmala_jax._density.over_rows import over_rows
from gmala_jax._density.reference import DEFAULT_WIDTH, Reference
from gmala_jax._density.types import PyTree
from gmala_jax._engine.checkpoints.identity import describe_layout, describe_part
from gmala_jax._engine.costs import Costs
from gmala_jax._engine.goal import AMPLE_ESS, LEAST_TIMES_A_CHAIN, USUAL_ESS, Goal
from gmala_jax._engine.workload import Problem
from gmala_jax._maps.linear.map import as_map
from gmala_jax._maps.map import Map
from gmala_jax._system.hardware import is_accelerated, local_devices
from gmala_jax._warmup.schedule import Options

METHODS = "auto", "hmc", "mala", "gmala", "ghmala"
NUM_STARTS = 16  # Enough to find a mode that attracts a quarter of all starts, 99 times in 100.
_FEW_CHAINS = 8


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
    goal: Goal
    control_variates: bool = False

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
        goal: Goal,
    ) -> Self:
        checks.require_untraced(position, key, num_chains, precondition, goal._asdict())
        model = target if isinstance(target, Model) else None
        if position is None and model is None:
            raise TypeError(
                "`initial_position` is missing. Pass one position, such as zeros. A NumPyro, PyMC "
                "or Bambi model needs none, but goes through `from_numpyro` or `from_pymc` first."
            )
        position = model.initial_position if model and position is None else position
        position = as_arrays(position, "initial_position")
        position = model._as_start(position) if model and model._as_start else position
        layout = Layout.of(position)
        density = Density.of(model.logdensity_fn if model else target, layout)
        return cls(
            Problem.of(density, observable, model=model),
            model,
            layout.pack(position, batch_axes=0),
            Seed.of(key),
            None if num_chains is None else checks.count(num_chains, "num_chains"),
            *_choices(method, precondition, learn_map),
            goal,
        )

    def with_tempering(self, tempering: Any, reference: Any) -> Self:
        if not isinstance(tempering, bool | np.bool_):
            raise TypeError(
                f"`tempering` must be True or False, not {tempering!r}. To start the ladder from a "
                "law of your own, pass that as `reference`."
            )
        if not tempering:
            if reference is not None:
                raise ValueError("`reference` is where a ladder starts, so add `tempering=True`.")
            return self
        if self.precondition is not True or self.learn_map:
            raise ValueError(
                "`tempering` fits linear coordinates to each rung, and takes no others. Leave out "
                "`precondition` and `learn_map`."
            )
        checks.require_untraced(reference)
        problem = dataclasses.replace(self.problem, reference=self._reference(reference))
        return dataclasses.replace(self, problem=problem)

    def with_controls(self, control_variates: Any) -> Self:
        control_variates = checks.flag(control_variates, "control_variates")
        if control_variates and self.problem.reference is not None:
            raise ValueError(
                "`control_variates=True` cannot be used with `tempering=True`. Between separate "
                "modes the error lies in their weights, of which gradients say nothing. Leave out "
                "`control_variates`."
            )
        return dataclasses.replace(self, control_variates=control_variates)

    def _reference(self, given: Any) -> Reference:
        layout = self.problem.layout
        if isinstance(given, str):
            if given != "prior":
                raise ValueError(f'As text, `reference` must be "prior", but it is {given!r}.')
            if self.model is None or self.model._prior is None:
                raise ValueError(
                    '`reference="prior"` needs a model from `from_numpyro` or `from_pymc`. For a '
                    "plain density, pass the prior itself, with `log_prob` and `sample` methods."
                )
            given = self.model._prior()
        if hasattr(given, "log_prob") and hasattr(given, "sample"):
            return Reference.of(layout, given)
        return Reference.normal(layout, self.position, DEFAULT_WIDTH if given is None else given)

    @property
    def num_chains(self) -> int:
        if self.given_chains or not is_accelerated(local_devices()[0]):
            return self.given_chains or _FEW_CHAINS
        work = self.costs.density.work + 100 * len(self.position)
        return 2048 if work < 1e5 else 1024 if work < 3e6 else 512

    @property
    def num_tuning_chains(self) -> int:
        """How many of the starts go on once they have reached the bulk."""
        return _FEW_CHAINS if self.num_chains <= _FEW_CHAINS else NUM_STARTS

    @functools.cached_property
    def costs(self) -> Costs:
        return Costs(self.problem.density.value_and_gradient.size, len(self.position))

    @property
    def options(self) -> Options:
        return Options(
            self.method, self.learn_map, self.precondition is True, self.control_variates
        )

    def needed_ess(self, positions: np.ndarray, gains: np.ndarray | None = None) -> float:
        """The plain ESS at which the run meets its goal, judged from some rows of positions.

        `gains` are the factors by which control variates raise the ESS of each summed series.
        """
        goal, problem = self.goal, self.problem
        ess = np.full(problem.observed.size, goal.min_ess or 0)
        if goal.max_standard_error:
            observable, rows = problem.observable, positions.astype(self.position.dtype)
            values = rows if observable is None else over_rows(observable, rows)
            variances = np.nan_to_num(problem.angles.centred(values.T).var(axis=1))
            ess = np.maximum(ess, variances / goal.max_standard_error**2)
        return float(np.max(ess if gains is None else ess / problem.angles.least(gains), initial=0))

    def wanted_ess(self, positions: np.ndarray, gains: np.ndarray | None = None) -> float:
        """The `needed_ess` that warm-up tunes for.

        It is rounded to 1000, 12,800, 164,000 and so on, and `num_steps` does not count at all. So
        extending a run mostly gives the same run as a new call would. If `method` names a Langevin
        sampler and no precision is set, it is at least `AMPLE_ESS`, to find the best settings.
        """
        goal, ess = self.goal, self.needed_ess(positions, gains)
        least = USUAL_ESS if self.method in ("auto", "hmc") or goal.is_precision else AMPLE_ESS
        ess, ratio = (
            np.clip(max(ess, LEAST_TIMES_A_CHAIN * self.num_chains), least, 1e9),
            AMPLE_ESS / USUAL_ESS,
        )
        return float(USUAL_ESS * ratio ** round(math.log(ess / USUAL_ESS, ratio)))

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
            "tempering": self.problem.reference is not None,
            "control_variates": self.control_variates,
            "initial_position": self.position,
        }


def _choices(method: Any, precondition: Any, learn_map: Any) -> tuple[str, Any, Any]:
    if not isinstance(method, str) or method.lower() not in METHODS:
        raise ValueError(f"`method` must be one of {', '.join(METHODS)}, but it is {method!r}.")
    if not isinstance(learn_map, bool | None):
        raise TypeError(
            f"`learn_map` must be True, False or None, not {type(learn_map)}. To reuse a fitted "
            "map, pass it as `precondition`."
        )
    if not isinstance(precondition, bool):
        precondition = as_map(precondition) or False
    if learn_map and precondition is not True:
        raise ValueError("`learn_map=True` fits a preconditioner, so it needs `precondition=True`.")
    return method.lower(), precondition, learn_map
