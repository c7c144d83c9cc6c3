"""A comparison as text, for `compare` and for the commands."""

import math
from collections.abc import Iterator, Mapping

from gmala_jax._experiments import tables
from gmala_jax._experiments.agreement import disagreement
from gmala_jax._experiments.measurement import UNITS, Measurement, cost_of_step, gain, slowest
from gmala_jax._results.text import paragraphs, size, table

Runs = Mapping[str, Measurement]
_MOST_COORDINATES = 10


def report(runs: Runs, is_partial: bool, title: str = "", exact_mean: float | None = None) -> str:
    if not runs:
        return "Interrupted before the first estimate, so there is no partial result."
    first, baseline = next(iter(runs.items()))
    shown = slowest(baseline, _MOST_COORDINATES)
    notes = [
        "A variance is a mean's squared error times the steps, gradients or seconds that it took. "
        f"A gain is {first}'s variance over the sampler's."
    ]
    if any(run.estimates[i].is_too_short for run in runs.values() for i in shown):
        notes.append(tables.TOO_SHORT_NOTE)
    if len(shown) < len(baseline.estimates):
        notes.append(
            f"These are the {len(shown)} slowest of {len(baseline.estimates):,} coordinates."
        )
    notes += [f"Warning ({name}): {text}" for name, run in runs.items() for text in run.warnings]
    if finding := disagreement(runs):
        notes.append(f"Warning: {finding}")
    elif len(runs) > 1:
        caveat = ", but mind the warnings" * any(run.warnings for run in runs.values())
        notes.append(f"The means agree within their error bars{caveat}.")
    if is_partial:
        notes.append("The comparison was interrupted, so it is partial.")
    parts = _samplers(runs), _variances(runs, shown), _gains(runs, shown, exact_mean)
    return "\n\n".join([paragraphs([_heading(title, baseline)]), *parts, paragraphs(notes)])


def _heading(title: str, run: Measurement) -> str:
    settings = run.settings
    burn_in = f" after {settings['burn_in']:,} of burn-in" if settings["burn_in"] else ""
    return (
        f"{title}{': ' * bool(title)}{size(run.num_chains, run.num_steps)}{burn_in}, "
        f"{settings['dtype']} on {settings['device']}, seed {settings['seed']}."
    )


def _samplers(runs: Runs) -> str:
    rates = "rejection\nrate", "hybrid\nrejection", "solver\nfailures"
    rows = [["", "scheme", "preconditioner", "h", "alpha", *rates, "gradients\na step", "seconds"]]
    for name, run in runs.items():
        settings = run.settings
        rows.append(
            [
                name,
                settings.get("proposal") or settings.get("integrator") or "",
                settings["preconditioner"] or "",
                *(f"{settings[k]:.3g}" if settings.get(k) else "" for k in ("step_size", "alpha")),
                tables.percent(run.rejection_rate),
                tables.percent(run.hybrid_rejection_rate),
                tables.percent(run.solver_failure_rate) if run.solver_failure_rate else "",
                tables.gradients(run),
                tables.number(run.seconds, 2),
            ]
        )
    return table(rows, 3)


def _variances(runs: Runs, shown: list[int]) -> str:
    headings = ((f"variance\na {unit}", "its 95%\ninterval") for unit in UNITS)
    rows = [["", "", *(heading for pair in headings for heading in pair)]]
    for labels, run, index in _rows(runs, shown):
        estimate, cells = run.estimates[index], []
        for cost in (cost_of_step(run, unit) for unit in UNITS):
            bounds = cost * estimate.variance_low, cost * estimate.variance_high
            cells.append(tables.UNKNOWN if math.isnan(cost) else tables.variance(estimate, cost))
            cells.append(tables.interval(*bounds))
        rows.append([*labels, *cells])
    return table(rows, 2)


def _gains(runs: Runs, shown: list[int], exact_mean: float | None) -> str:
    baseline = next(iter(runs.values()))
    gains = "gain\na step", "its 95%\ninterval", "gain a\ngradient", "gain a\nsecond"
    rows = [["", "", "mean", "exact", *gains]]
    for labels, run, index in _rows(runs, shown):
        own = gain(run, baseline, index)
        is_counted = not math.isnan(run.num_gradients + baseline.num_gradients)
        rows.append(
            [
                *labels,
                tables.mean_and_error(run.estimates[index]),
                "" if exact_mean is None else f"{exact_mean:.5g}",
                tables.number(own.per_step),
                "" if run is baseline else tables.interval(own.low, own.high),
                tables.number(own.per_gradient) if is_counted else tables.UNKNOWN,
                tables.number(own.per_second),
            ]
        )
    return table(rows, 2)


def _rows(runs: Runs, shown: list[int]) -> Iterator[tuple[tuple[str, str], Measurement, int]]:
    """Each run at each coordinate, with its two labels. A coordinate is named once."""
    for index in shown:
        for place, (name, run) in enumerate(runs.items()):
            coordinate = run.estimates[index].label
            is_labelled = place == 0 and coordinate != "observable"
            yield (coordinate * is_labelled, name), run, index
