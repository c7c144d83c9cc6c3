"""How long `sample` runs."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from gmala_jax._engine.simulation import Simulation
from gmala_jax._parts import checks
from gmala_jax._statistics.estimates import estimate, observed_batches
from gmala_jax._tuning.request import Request
from gmala_jax._tuning.tune import Tuned

_USUAL_TIMES = 50
_FEWEST_TIMES = 25  # A shorter run could not vouch for its own error bars.
_USUAL_ESS = 12_800


@dataclasses.dataclass(frozen=True)
class Goal:
    """A precision to reach, within `most_steps`."""

    min_ess: float
    max_standard_error: float
    most_steps: float

    @classmethod
    def of(cls, min_ess: Any, max_standard_error: Any, num_steps: int | None) -> Self | None:
        if min_ess is None and max_standard_error is None:
            return None
        error = max_standard_error
        return cls(
            0.0 if min_ess is None else float(checks.positive(min_ess, "min_ess")),
            math.inf if error is None else float(checks.positive(error, "max_standard_error")),
            num_steps or math.inf,
        )

    def extend(self, simulation: Simulation) -> int:
        """Return the step to go on to: this one, if the goal is met or cannot be."""
        factor, done = self._missing_factor(simulation), simulation.num_steps
        if not 1 < factor < math.inf:
            return done
        return int(min(math.ceil(done * min(1.1 * factor, 8)), self.most_steps))

    def shortfall(self, simulation: Simulation) -> tuple[str, ...]:
        if self._missing_factor(simulation) <= 1:
            return ()
        if simulation.num_steps >= self.most_steps:
            return ("`num_steps` ran out before the wanted precision was reached. Raise it.",)
        return (
            "The run stopped short of the wanted precision, because more steps were not bringing "
            "it nearer. Mend what the other warnings name first.",
        )

    @np.errstate(all="ignore")
    def _missing_factor(self, simulation: Simulation) -> float:
        """How many times longer the run must be; infinite if the chains do not mix."""
        ledger = simulation.totals()
        offset = np.asarray(simulation.ensemble.workload.anchors.observed)
        estimates = estimate(observed_batches(ledger, simulation.problem.rows, offset))
        ess = np.where(estimates.standard_deviation == 0, np.inf, estimates.ess).min()
        error = estimates.standard_error.max()
        factor = max(self.min_ess / ess, (error / self.max_standard_error) ** 2)
        # Chains that never meet keep the ESS near their number however long they run.
        is_hopeless = ess < 3 * ledger.num_chains and ledger.num_steps > 100_000
        return math.inf if factor > 1 and is_hopeless else float(factor)


def first_length(request: Request, tuned: Tuned, goal: Goal | None, num_steps: int | None) -> int:
    """The steps to take before any look at the estimates."""
    if goal is None and num_steps is not None:
        return num_steps
    if goal is None:
        times = max(_USUAL_TIMES, _USUAL_ESS / request.num_chains)
    else:
        times = max(_FEWEST_TIMES, goal.min_ess / request.num_chains / 2)
    most = 16 * request.options.longest * max(1, 256 // request.num_chains)
    return int(min(max(times * tuned.time, 128 if goal is None else 48), most, num_steps or most))
