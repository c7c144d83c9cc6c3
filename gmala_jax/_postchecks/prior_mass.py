"""Whether a model's prior integrates to 1, which makes its normalizer a marginal likelihood.

A transform can cut a prior down, as an ordering does, and a library can get a constant wrong. So
each variable's prior is integrated, with the others held at one draw.
"""

import math

import numpy as np

from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model
from gmala_jax._postchecks.integration import Mixture, lower_bound, upper_bound
from gmala_jax._postchecks.prior_entries import Entry, prior_entries
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.run_record import listed

_TOLERANCE = 0.01  # In the log of a mass, or as a share of the draws.
_UNBOUNDED = 5.0  # A log mass beyond this may only show how far out the proposal went.


@np.errstate(all="ignore")
def prior_mass(
    model: Model, layout: Layout, position: np.ndarray, rng: np.random.Generator
) -> Diagnostic | None:
    """Warn of the variables whose prior has, beyond doubt, another mass than 1."""
    findings: dict[str, str] = {}
    for entry in prior_entries(model, layout, position, rng):
        if entry.variable not in findings and (fault := _mass_problem(entry, rng)):
            findings[entry.variable] = f"{entry.variable} ({fault})"
    if not findings:
        return None
    return Diagnostic(
        "prior_mass",
        f"The prior does not integrate to 1 in {listed(list(findings.values()))}. Unless a "
        "potential or a factor makes up for that, the log normalizer is not the marginal "
        "likelihood, and gives a wrong Bayes factor. The usual causes are a flat prior, and a "
        "transform that orders a variable or cuts its range.",
    )


def _mass_problem(entry: Entry, rng: np.random.Generator) -> str | None:
    """Say what is wrong with the entry's mass, if anything."""
    draws = np.zeros((0, len(entry.centre))) if entry.draws is None else entry.draws
    is_outside = np.isnan(draws).any(axis=1)  # The transform has no coordinates for such a value.
    if is_outside.sum() > _TOLERANCE * len(draws):
        return f"its transform leaves out about {is_outside.mean():.0%} of it"
    usable = draws[entry.is_resolved(draws)]
    fitted, held_out = np.array_split(usable, 2)
    can_fit = len(fitted) > 2 * len(entry.centre) + 10
    proposal = Mixture.fitted(fitted) if can_fit else Mixture.around(entry.centre)
    if (mass := lower_bound(entry.logdensity, proposal.widened(), rng)).limit > _TOLERANCE:
        is_vast = mass.estimate > _UNBOUNDED
        return "its mass is large, and may be infinite" if is_vast else _in_words(mass.estimate)
    if can_fit:  # The bound is on the mass within the limits, so divide by the draws' share there.
        mass = upper_bound(entry.logdensity, proposal, held_out)
        if mass.limit - (log_share := math.log(len(usable) / len(draws))) < -_TOLERANCE:
            return _in_words(mass.estimate - log_share)
    return None


def _in_words(log_mass: float) -> str:
    return f"the log of its mass is about {log_mass:.1f}"
