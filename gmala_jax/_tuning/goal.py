"""How long `sample` runs."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from gmala_jax._engine.simulation import Simulation
from gmala_jax._parts import checks
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.estimates import estimate, observed_batches
from gmala_jax._tuning.request import Request
from gmala_jax._tuning.tune import Tuned

_USUAL_TIMES = 50
_FEWEST_TIMES = 25  # A shorter run could not vouch for its own error bars.
_USUAL_ESS = 12_800
_RUNG = 1.2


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

    def extend(self, first_look: int, simulation: Simulation) -> int:
        """Return the step to go on to: this one, if the goal is met or cannot be.

        The estimates are looked at on a ladder of steps that depends neither on the goal nor on
        any pause. So a run that is resumed, or given a tighter goal, stops where a new one would.
        """
        done, look = simulation.num_steps, first_look
        while look < done:
            look = math.ceil(look * _RUNG)
        if look == done and 1 < self._missing_factor(simulation) < math.inf:
            look = math.ceil(look * _RUNG)
        return int(min(look, self.most_steps))

    def shortfall(self, simulation: Simulation) -> tuple[Diagnostic, ...]:
        if not simulation.totals().scatter[simulation.problem.rows.observed].any():
            finding = "The observable never changed, so its error bar of 0 proves nothing."
            return (Diagnostic("constant_observable", finding),)
        if self._missing_factor(simulation) <= 1:
            return ()
        if simulation.num_steps >= self.most_steps:
            finding = "The steps ran out before the wanted precision was reached."
            return (Diagnostic("out_of_steps", finding),)
        finding = "The run stopped short of the wanted precision: more steps were not helping."
        return (Diagnostic("stalled", finding),)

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


def usual_length(request: Request, tuned: Tuned) -> int:
    """The steps to take when the user names neither a number nor a precision."""
    return _length(request, tuned, max(_USUAL_TIMES, _USUAL_ESS / len(tuned.positions)), 128)


def first_look(request: Request, tuned: Tuned) -> int:
    """The steps to take before any look at the estimates."""
    return _length(request, tuned, _FEWEST_TIMES, 48)


def _length(request: Request, tuned: Tuned, num_times: float, least: int) -> int:
    most = 16 * request.options.longest * max(1, 256 // len(tuned.positions))
    return int(min(max(num_times * tuned.time, least), most))
