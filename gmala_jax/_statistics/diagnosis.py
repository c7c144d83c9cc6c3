"""The reasons not to trust a run, each as a sentence with its remedy."""

import dataclasses

import numpy as np

from gmala_jax._statistics.estimates import Batches, Estimates
from gmala_jax._statistics.ledger import Ledger
from gmala_jax._statistics.series import Series


@dataclasses.dataclass(frozen=True)
class Evidence:
    """All that is known of a run.

    Attributes:
        rows: Where each group of series lies in the ledger.
        observed: The observable's batches.
        estimates: The observable's estimates.
        observed_names: A name for each coordinate of the observable.
        monitored_names: A name for each monitored coordinate.
        logdensity: The user's log density at the last state of each chain, in the chains' dtype.
    """

    ledger: Ledger
    rows: Series
    observed: Batches
    estimates: Estimates
    observed_names: list[str]
    monitored_names: list[str]
    logdensity: np.ndarray


def diagnose(evidence: Evidence) -> tuple[str, ...]:
    ledger = evidence.ledger
    rate = ledger.counts.solver_failures.mean() / ledger.num_steps
    if rate > 0.1:
        return (f"The solver failed in {rate:.0%} of the steps. Lower the step size or the skew.",)
    return ()
