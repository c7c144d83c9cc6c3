"""The reasons not to trust a run, each as a sentence with its remedy."""

import numpy as np

from gmala_jax._statistics import mixing, stationarity
from gmala_jax._statistics.evidence import Evidence, listed


@np.errstate(all="ignore")
def diagnose(evidence: Evidence) -> tuple[str, ...]:
    """Return the warnings. Where `or` joins checks, the first is a cause and hides its symptoms."""
    if cause := stationarity.runaway(evidence):
        warnings = [cause]
    elif cause := mixing.frozen(evidence):
        warnings = [_rounding(evidence), cause]
    else:
        spread = (
            mixing.stuck_chains(evidence)
            or mixing.separate_modes(evidence)
            or mixing.too_short(evidence)
        )
        bias = stationarity.drift(evidence) or stationarity.late_arrival(evidence)
        if not (spread or bias):  # These two tests need batches that are long and alike.
            bias = mixing.high_rhat(evidence) or stationarity.broken_identity(evidence)
        warnings = [_rounding(evidence), bias, spread]
    warnings += [_solver_failures(evidence), _bad_weights(evidence) or _nonfinite_values(evidence)]
    return tuple(filter(None, warnings))


def _rounding(evidence: Evidence) -> str | None:
    dtype, size = evidence.logdensity.dtype, np.median(np.abs(evidence.logdensity))
    error = np.finfo(dtype).eps * size
    if not error > 0.03:
        return None
    remedy = "Drop its constant terms"
    if dtype != np.float64:
        remedy += (
            ', or enable x64 with jax.config.update("jax_enable_x64", True) and start from float64 '
            "positions"
        )
    return (
        f"Rounding swamps the acceptance ratio: the log density is about {size:.2g} in size, which "
        f"{dtype} holds only to {error:.2g}. {remedy}."
    )


def _solver_failures(evidence: Evidence) -> str | None:
    rate = evidence.ledger.counts.solver_failures.mean() / evidence.ledger.num_steps
    if rate <= 0.1:
        return None
    return (
        f"The solver failed in {rate:.0%} of the steps. The chain is still exact, but each failure "
        "wastes a step and turns it around. Lower h * alpha, the product of `step_size` and the "
        "strength of `skew`, or allow the solver more iterations."
    )


def _bad_weights(evidence: Evidence) -> str | None:
    weights = evidence.batches(evidence.rows.weight)
    if not len(weights.variance):
        return None
    mean = evidence.ledger.mean[evidence.rows.weight][0]
    share = 1 / (1 + weights.variance[0] / mean**2)  # Kish's effective share of the draws.
    if share >= 0.01:
        return None
    finding = f"only {100 * share:.2g}% of the draws count"
    return (
        "The importance weights are degenerate: "
        f"{finding if share > 0 else 'they overflow, are NaN or are all zero'}, so the means and "
        "their error bars are unreliable. Check `log_weight`, and sample a density that is closer "
        "to the weighted one and has heavier tails."
    )


def _nonfinite_values(evidence: Evidence) -> str | None:
    counts, num_draws = evidence.ledger.nonfinite_values, evidence.observed.num_draws
    items = [
        f"{evidence.observed_names[i]} in {100 * counts[i] / num_draws:.3g}% of the draws"
        for i in np.flatnonzero(counts)
    ]
    if not items:
        return None
    return (
        f"The observable is NaN or infinite, and so is its mean: {listed(items)}. Make "
        "`observable` finite wherever the density is positive, for example with jnp.where."
    )
