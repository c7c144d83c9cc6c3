"""When a run stops: after so many steps, at its goal, or when more steps are not helping."""

import functools
import math
from collections.abc import Callable

import numpy as np

from gmala_jax._density.circles import by_coordinate
from gmala_jax._density.model_values import ModelValues
from gmala_jax._density.names import AxisLabels, are_derived
from gmala_jax._density.over_rows import OverRows
from gmala_jax._density.tracing import Traced
from gmala_jax._engine.estimation import estimation
from gmala_jax._engine.goal import USUAL_ESS, Goal, Lengths
from gmala_jax._engine.simulation import Simulation
from gmala_jax._statistics.angles import Angles
from gmala_jax._statistics.arrays import batches_of_values
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.estimates import estimate
from gmala_jax._statistics.shortfall import Shortfall, of_convergence, of_precision

# The steps grow by this factor between looks at the estimates, so a run overshoots by at most 20%.
_LOOK_GROWTH = 1.2
# A run has stalled if its shortfall is not yet half of what it was after 1/`_SPAN` of its steps.
_SPAN = 16
_NEAR = 3  # A run whose shortfall factor is below this gets `_SPAN` times the usual patience.
# Fewer thinned draws than this could not show convergence, so the running sums are judged instead.
_ENOUGH_DRAWS = 4 * USUAL_ESS


class StoppingRule:
    """Decides when to stop, by looking at the estimates at steps that grow geometrically.

    Those steps do not depend on the goal, or on where a run was paused. So a run that is resumed,
    or given a tighter goal, stops where a new one would.

    Args:
        parameters: A model's own values. By default the parameters are the position itself.

    Attributes:
        expected_steps: How long the run will be, as far as the last look could tell.
    """

    def __init__(self, goal: Goal, lengths: Lengths, parameters: ModelValues | None = None) -> None:
        self.goal, self.lengths, self._parameters = goal, lengths, parameters
        self.expected_steps = min(lengths.first_look, lengths.most_steps)
        self._looks: dict[int, Shortfall] = {}

    @classmethod
    def after(cls, num_steps: int) -> "StoppingRule":
        return cls(Goal(num_steps), Lengths(num_steps))

    def next_stop(self, simulation: Simulation) -> int:
        """Return the step to go on to: this one, if the goal is met or cannot be."""
        done, (most_steps, look, _) = simulation.num_steps, self.lengths
        while look < done:
            look = math.ceil(look * _LOOK_GROWTH)
        if look == done and (factor := self._look(simulation).factor) > 1:
            if not self._has_stalled(simulation):
                look = math.ceil(look * _LOOK_GROWTH)
            self.expected_steps = min(done * factor, most_steps, done * 1e6)
        self.expected_steps = max(self.expected_steps, min(look, most_steps))
        return int(min(look, most_steps))

    def warnings(self, simulation: Simulation) -> tuple[Diagnostic, ...]:
        """Why the run ended short of its goal, if it did."""
        if self.lengths.first_look == math.inf:
            return ()
        observed = simulation.problem.rows.observed
        if self.goal.is_precision and not simulation.totals().scatter[observed].any():
            finding = "The observable never changed, so its error bar of 0 proves nothing."
            return (Diagnostic("constant_observable", finding),)
        factor, finding = self._look(simulation)
        if factor <= 1:
            return ()
        if simulation.num_steps >= self.lengths.most_steps:
            return (Diagnostic("out_of_steps", f"The steps ran out before the goal: {finding}."),)
        finding = (
            f"The run stopped short of its goal, since more steps were not helping: {finding}."
        )
        return (Diagnostic("stalled", finding),)

    def _look(self, simulation: Simulation) -> Shortfall:
        if (done := simulation.num_steps) not in self._looks:
            if self._judges_draws(simulation):
                shortfall = self._of_draws(simulation, 1)
            else:
                plain, choice = estimation(simulation, simulation.totals())
                shortfall = self._of_precision(simulation)((choice or plain).estimates)
            self._looks[done] = shortfall
        return self._looks[done]

    def _has_stalled(self, simulation: Simulation) -> bool:
        patience = self.lengths.patience * (_SPAN if self._look(simulation).factor < _NEAR else 1)
        if simulation.num_steps < patience:
            return False
        early = self._of_draws(simulation, _SPAN).factor
        now = (
            self._look(simulation)
            if self._judges_draws(simulation)
            else self._of_draws(simulation, 1)
        )
        # An early error bar that met the goal had not yet seen some rare event, and proves nothing.
        return early > 1 and not now.factor < early / 2

    def _judges_draws(self, simulation: Simulation) -> bool:
        draws = simulation.draws
        if self.goal.is_precision or draws is None:
            return False
        return draws.keep_every == 1 or draws.count * draws.num_chains >= _ENOUGH_DRAWS

    def _of_draws(self, simulation: Simulation, divisor: int) -> Shortfall:
        """How far from the goal the kept draws are, or the first 1/`divisor` of them."""
        assert simulation.draws is not None
        problem, draws = simulation.problem, simulation.draws.values
        positions = draws[: max(len(draws) // divisor, 1), : problem.layout.size]
        if not self._judges_draws(simulation):
            values = problem.angles.centred(_series(problem.observable, positions))
            batches = batches_of_values(values.transpose(1, 2, 0))
            return self._of_precision(simulation)(estimate(batches))
        if (model := self._parameters) is None:
            return of_convergence(_series(None, positions), lambda: problem.names, USUAL_ESS)
        angles = Angles(by_coordinate(model.periods, model.values))
        values = angles.centred(_series(model.constrain, positions))
        names = functools.partial((problem.labels or AxisLabels()).names, model.values)
        return of_convergence(values, names, USUAL_ESS, are_derived(model.values, model.positions))

    def _of_precision(self, simulation: Simulation) -> Callable[..., Shortfall]:
        problem, (_, min_ess, error) = simulation.problem, self.goal
        min_ess = min_ess if self.goal.is_precision else USUAL_ESS
        return lambda estimates: of_precision(
            estimates, lambda: problem.observed_names, problem.are_derived, min_ess, error
        )


def _series(fn: Traced | None, positions: np.ndarray) -> np.ndarray:
    """`fn` of positions shaped (draw, coordinate, chain), as (series, chain, draw)."""
    if fn is None:
        return positions.transpose(1, 2, 0)
    num_draws, size, num_chains = positions.shape
    values = OverRows(fn)(positions.transpose(2, 0, 1).reshape(-1, size))
    return values.T.reshape(-1, num_chains, num_draws)
