"""What a run is to reach, and the lengths that the user left open."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from gmala_jax._arguments import checks
from gmala_jax._engine.costs import Costs

USUAL_ESS = 1000  # What the call with no option reaches, in the bulk and in the tails.
AMPLE_ESS = 12_800  # That call goes on towards this ESS, while the extra steps are cheap.
# A run with control variates takes steps for at least this plain ESS, so that it visits the tails.
CONTROLLED_ESS = 2000
# Going on towards `AMPLE_ESS` may add this share to the cost of a call that compiles. It is small
# because the same steps are a larger share of a repeated call, which compiles nothing.
_EXTRA_COST_SHARE = 0.04
LEAST_TIMES_A_CHAIN = 25  # Autocorrelation times. A shorter run's error bars are unreliable.
_FEWEST_STEPS = 48
_MOST_SECONDS = 1200  # The budget of the call with no option: ten minutes of two cores.
_GRADIENT_LIMITS = 2**21, 2**25  # That budget, counted in gradients, is clipped to this range.
# A run's patience is how long it goes before it can be given up as stalled.
_PATIENT_STEPS = 1024  # The least patience, in steps.
_PATIENT_TIMES = 200  # The patience wanted, in autocorrelation times.
_PATIENT_SECONDS = 1.0  # The patience wanted, in predicted seconds. The longer of the two counts.
_MOST_PATIENCE = 100_000  # In steps. A run whose `num_steps` is given always gets this much.


class Goal(NamedTuple):
    """`num_steps` after burn-in; or a precision, for which `num_steps` is the most to take.

    With none of them, the goal is that the draws pass ArviZ's checks of convergence.
    """

    num_steps: int | None
    min_ess: float | None = None
    max_standard_error: float | None = None

    @classmethod
    def of(cls, num_steps: Any, min_ess: Any, max_standard_error: Any) -> Self:
        def checked(check: Any, value: Any, name: str) -> Any:
            return None if value is None else check(value, name)

        return cls(
            checked(checks.count, num_steps, "num_steps"),
            checked(checks.positive, min_ess, "min_ess"),
            checked(checks.positive, max_standard_error, "max_standard_error"),
        )

    @property
    def is_precision(self) -> bool:
        return bool(self.min_ess or self.max_standard_error)


class Forecast(NamedTuple):
    """What warm-up expects of the run. Costs are in the unit of `Costs`.

    Attributes:
        autocorrelation_time: The slowest, in steps.
        least_steps: What a ladder needs for its round trips.
        most_steps: The cap of the call with no option.
        step_cost: Of one step of all chains.
        call_cost: Of the whole call, up to the usual ESS.
        is_controlled: Whether the estimates have control variates.
    """

    num_chains: int
    autocorrelation_time: float
    least_steps: float
    most_steps: int
    step_cost: float
    call_cost: float
    is_controlled: bool = False


class Lengths(NamedTuple):
    """The lengths that the stopping rule goes by, in steps after burn-in.

    Attributes:
        first_look: The steps to take before any look at the estimates.
        patience: The steps after which a run that makes no progress is given up.
    """

    most_steps: float
    first_look: float = math.inf
    patience: float = math.inf

    @classmethod
    def of(cls, goal: Goal, run: Forecast) -> Self:
        if goal.num_steps and not goal.is_precision:
            return cls(goal.num_steps)
        time = run.autocorrelation_time
        least = max(LEAST_TIMES_A_CHAIN * time, _FEWEST_STEPS, run.least_steps)
        if not goal.is_precision:
            ample = AMPLE_ESS * time / run.num_chains
            spare = _EXTRA_COST_SHARE * run.call_cost / run.step_cost
            least = max(2 * least, min(spare, ample))
        elif run.is_controlled:
            least = max(least, CONTROLLED_ESS * time / run.num_chains)
        # Chains that hardly move have a huge autocorrelation time, so the waits are capped.
        longest_wait = max(min(run.most_steps // 16, _MOST_PATIENCE), _FEWEST_STEPS)
        first_look = int(min(least, longest_wait))
        wait = min(max(_PATIENT_TIMES * time, _PATIENT_SECONDS / run.step_cost), longest_wait)
        # Progress is measured from a small first part of the run. However dear a step is, that
        # part needs enough draws to show how slowly the chains mix.
        patience = _MOST_PATIENCE if goal.num_steps else max(wait, _PATIENT_STEPS)
        most_steps = (goal.num_steps or math.inf) if goal.is_precision else run.most_steps
        return cls(most_steps, first_look, patience)


def most_steps(costs: Costs, num_chains: int, gradients_a_step: float) -> int:
    """The cap of the call with no option. Many chains mean an accelerator, and get more."""
    gradients = np.clip(_MOST_SECONDS / costs.gradient(), *_GRADIENT_LIMITS)
    return int(gradients / (min(num_chains, 256) * gradients_a_step))
