"""From the few chains of warm-up to as many as the run has, which start as copies of them."""

import numpy as np
from scipy import special

from gmala_jax._engine.goal import most_steps
from gmala_jax._statistics.run_record import FALSE_ALARM_RATE
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.starts import far_apart
from gmala_jax._warmup.tuned import Tuned

# A batch lasts about one autocorrelation time. Copies that are still alike after this many are left
# for the run's nested R-hat to show.
_MOST_BATCHES = 20
_FEWEST_BATCHES = 3


def fan_out(few: TuningChains, tuned: Tuned) -> Tuned:
    """Run until the copies of one chain are no more alike than those of different ones."""
    x, count = tuned.positions, few.request.num_chains
    if count == len(x):
        return tuned
    if count < len(x):
        standard = (x / (x.std(axis=0) + np.finfo(x.dtype).tiny)).reshape(len(x), -1)
        return tuned._replace(positions=x[far_apart(standard, count)])
    # Copies are neighbours, so that nested R-hat compares the chains that they came from.
    origins = np.arange(count) * len(x) // count
    chains = TuningChains(few.request, tuned._replace(positions=x[origins]), few.show)
    chains.use(tuned.settings, x[origins])
    # A ladder's hot rungs remember for longer.
    time = max(tuned.autocorrelation_time, tuned.trip_time / 5)
    longest = most_steps(few.request.costs, count, tuned.settings.step_cost) / _MOST_BATCHES
    length = int(np.ceil(min(time, longest)))
    for batch in range(1, _MOST_BATCHES + 1):
        totals = chains.advance(length)
        if batch >= _FEWEST_BATCHES and _have_decorrelated(np.sum(totals.sums, axis=0), origins):
            # Run half as long again: a likeness too slight for the test can still bias a long run.
            chains.advance(length * batch // 2)
            break
    return chains.tuned()


def _have_decorrelated(values: np.ndarray, origins: np.ndarray) -> bool:
    """Whether no series shows an effect of a chain's origin, by the F test of a one-way ANOVA.

    `values` are shaped (series, chain).
    """
    sizes, values = np.bincount(origins), values - values.mean(axis=1, keepdims=True)
    degrees = len(sizes) - 1, len(origins) - len(sizes)
    between = (values @ np.eye(len(sizes))[origins]) ** 2 @ (1 / sizes)
    ratios = between / ((values**2).sum(axis=1) - between) * degrees[1] / degrees[0]
    return not (ratios > special.fdtri(*degrees, 1 - 10 * FALSE_ALARM_RATE / len(values))).any()
