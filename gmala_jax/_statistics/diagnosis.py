"""The reasons not to trust a run, in the order in which to mend them."""

import dataclasses

import numpy as np

from gmala_jax._statistics import mixing, stationarity
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.rounding import coarse_density
from gmala_jax._statistics.run_record import RunRecord, listed
from gmala_jax._statistics.running_sums import NonfiniteGradient


@np.errstate(all="ignore")
def diagnose(record: RunRecord) -> tuple[Diagnostic, ...]:
    """Return the warnings. Where `or` joins checks, the first is a cause and hides its symptoms."""
    if cause := stationarity.runaway(record):
        warnings = [cause]
    elif cause := mixing.frozen(record):
        warnings = [coarse_density(record.logdensity), cause]
    else:
        # Judge the parameters alone first. Derived values could be named in their place, and
        # many of them would weaken each test through the Bonferroni correction.
        bias, spread = _bias_and_spread(dataclasses.replace(record, watches_derived=False))
        if not (bias or spread) and record.are_derived.any():
            bias, spread = _bias_and_spread(record)
        warnings = [coarse_density(record.logdensity), bias, spread]
    warnings += [_solver_failures(record), _bad_weights(record) or _nonfinite_values(record)]
    return tuple(filter(None, [nonfinite_gradient(record.totals.example, record.names), *warnings]))


def nonfinite_gradient(example: NonfiniteGradient | None, names: list[str]) -> Diagnostic | None:
    if example is None:
        return None
    at_fault = np.flatnonzero(example.coordinates)
    in_order = [*at_fault, *np.flatnonzero(~example.coordinates)]
    point = listed([f"{names[i]} = {example.position[i]:.6g}" for i in in_order], most=8)
    return Diagnostic(
        "nonfinite_gradient",
        f"The gradient is NaN or infinite in {listed([names[i] for i in at_fault])} where the log "
        f"density is finite, for example at {point}. Chains cross such places only by a random "
        "walk, and may miss mass there. The usual cause is a jnp.where, or a library's switch, "
        "whose unused branch is NaN or overflows.",
    )


def _bias_and_spread(record: RunRecord) -> tuple[Diagnostic | None, Diagnostic | None]:
    """Return a warning of bias and a warning of poor mixing. Either may be None."""
    spread = (
        mixing.stuck_chains(record) or mixing.separate_modes(record) or mixing.too_short(record)
    )
    bias = stationarity.drift(record) or stationarity.late_arrival(record)
    if not (spread or bias):  # These two tests need batches that are long and alike.
        bias = mixing.high_rhat(record) or stationarity.broken_identity(record)
    return bias, spread


def _solver_failures(record: RunRecord) -> Diagnostic | None:
    rate = record.totals.counts.solver_failures.mean() / record.totals.num_steps
    if rate <= 0.1:
        return None
    return Diagnostic(
        "solver_failures",
        f"The solver failed in {rate:.0%} of the steps. The chain is still exact, but each failure "
        "wastes a step and turns it around.",
    )


def _bad_weights(record: RunRecord) -> Diagnostic | None:
    weights = record.batches(record.rows.weight)
    if not len(weights.variance):
        return None
    mean = record.totals.mean[record.rows.weight][0]
    share = 1 / (1 + weights.variance[0] / mean**2)  # Kish's effective share of the draws.
    if share >= 0.01:
        return None
    finding = f"only {100 * share:.2g}% of the draws count"
    return Diagnostic(
        "degenerate_weights",
        "The importance weights are degenerate: "
        f"{finding if share > 0 else 'they overflow, are NaN or are all zero'}, so the means and "
        "their error bars are unreliable.",
    )


def _nonfinite_values(record: RunRecord) -> Diagnostic | None:
    counts = record.totals.nonfinite_values[: len(record.observed_names)]
    num_draws = record.observed.num_draws
    items = [
        f"{record.observed_names[i]} in {100 * counts[i] / num_draws:.3g}% of the draws"
        for i in np.flatnonzero(counts)
    ]
    if not items:
        return None
    subject = "A deterministic" if record.are_derived[counts > 0].all() else "The observable"
    return Diagnostic(
        "nonfinite_observable",
        f"{subject} is NaN or infinite, and so is its mean: {listed(items)}.",
    )
