"""A simulation's estimates so far, as its stopping rule and its result both take them."""

import numpy as np

from gmala_jax._controls.choice import Choice, Estimator, choose
from gmala_jax._engine.simulation import Simulation
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.estimates import batches_of, estimate, observed_batches
from gmala_jax._statistics.running_sums import RunningSums


def estimation(simulation: Simulation, totals: RunningSums) -> tuple[Estimator, Choice | None]:
    """The plain estimates and, if the run has controls, the `Choice` that is reported instead."""
    problem, controls = simulation.problem, simulation.controls

    def estimator(summed: Batches) -> Estimator:
        observed = problem.angles.linearised(summed)
        return Estimator(problem.angles.circular(estimate(observed), summed), observed)

    offset = np.asarray(simulation.ensemble.workload.offsets.observed)
    plain = estimator(observed_batches(totals, problem.rows, offset))
    if controls is None:
        return plain, None
    controlled = estimator(batches_of(totals, problem.rows.controlled))
    return plain, choose(plain, controlled, controls, totals.counts, problem.layout.dtype)
