"""When a run stops: after so many steps, or at a precision."""

import dataclasses
import math
from typing import Any, Self

import numpy as np

from gmala_jax._arguments import checks
from gmala_jax._engine.simulation import Simulation
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.estimates import estimate, observed_batches

# Lengths in autocorrelation times, each with its least number of steps.
_USUAL_LENGTH = 50, 128
_FIRST_LOOK = 25, 48  # A shorter run could not vouch for its own error bars.
_USUAL_ESS = 12_800  # What the usual length gives 256 chains. Fewer chains run longer for it.
# Each look at the estimates comes this much later, so a run overshoots by no more.
_LOOK_GROWTH = 1.2


@dataclasses.dataclass(frozen=True)
class Goal:
    """`num_steps` after burn-in; or a precision, for which `num_steps` is the most to take.

    Attributes:
        first_look: The steps to take before any look at the estimates.
    """

    num_steps: int | None
    min_ess: float | None = None
    max_standard_error: float | None = None
    first_look: int = 1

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

    def with_default_lengths(self, time: float, num_chains: int, most_steps: int) -> Self:
        """Fill in the lengths that the user left open, from an autocorrelation time in steps."""

        def length(num_times: float, least: int) -> int:
            return int(min(max(num_times * time, least), most_steps))

        if self.is_precision:
            return dataclasses.replace(self, first_look=length(*_FIRST_LOOK))
        usual = max(length(*_USUAL_LENGTH), length(_USUAL_ESS / num_chains, 0))
        return dataclasses.replace(self, num_steps=self.num_steps or usual)

    def next_stop(self, simulation: Simulation) -> int:
        """Return the step to go on to: this one, if the goal is met or cannot be.

        The estimates are looked at on a ladder of steps that depends neither on the goal nor on
        any pause. So a run that is resumed, or given a tighter goal, stops where a new one would.
        """
        done, look = simulation.num_steps, self.first_look if self.is_precision else math.inf
        while look < done:
            look = math.ceil(look * _LOOK_GROWTH)
        if look == done and 1 < self._missing_factor(simulation) < math.inf:
            look = math.ceil(look * _LOOK_GROWTH)
        return int(min(look, self.num_steps or math.inf))

    def shortfall(self, simulation: Simulation) -> tuple[Diagnostic, ...]:
        if not self.is_precision:
            return ()
        if not simulation.totals().scatter[simulation.problem.rows.observed].any():
            finding = "The observable never changed, so its error bar of 0 proves nothing."
            return (Diagnostic("constant_observable", finding),)
        if self._missing_factor(simulation) <= 1:
            return ()
        if simulation.num_steps >= (self.num_steps or math.inf):
            finding = "The steps ran out before the wanted precision was reached."
            return (Diagnostic("out_of_steps", finding),)
        finding = "The run stopped short of the wanted precision: more steps were not helping."
        return (Diagnostic("stalled", finding),)

    @np.errstate(all="ignore")
    def _missing_factor(self, simulation: Simulation) -> float:
        """How many times longer the run must be; infinite if the chains do not mix."""
        totals = simulation.totals()
        offset = np.asarray(simulation.ensemble.workload.offsets.observed)
        estimates = estimate(observed_batches(totals, simulation.problem.rows, offset))
        ess = np.where(estimates.standard_deviation == 0, np.inf, estimates.ess).min()
        error = estimates.standard_error.max() / (self.max_standard_error or math.inf)
        factor = max((self.min_ess or 0) / ess, error**2)
        # Chains that never meet keep the ESS near their number however long they run.
        is_hopeless = ess < 3 * totals.num_chains and totals.num_steps > 100_000
        return math.inf if factor > 1 and is_hopeless else float(factor)
