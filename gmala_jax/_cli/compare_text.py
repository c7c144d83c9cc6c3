"""What `gmala compare` prints."""

from gmala_jax._cli import flags
from gmala_jax._cli.inputs import Inputs
from gmala_jax._cli.output import paragraphs
from gmala_jax._experiments import tables
from gmala_jax._experiments.measurement import Measurement, gain, gradients_per_step, slowest
from gmala_jax._experiments.sweep import Sweep
from gmala_jax._results.text import size, table

_MOST_COORDINATES = 20


def comparison(inputs: Inputs, runs: dict[str, Measurement], is_complete: bool) -> str:
    if not runs:
        return "Interrupted before the first estimate, so there is no partial result."
    baseline = runs["MALA"]
    shown = slowest(baseline, _MOST_COORDINATES)
    settings = baseline.settings
    burn_in = f" after {settings['burn_in']:,} of burn-in" if settings["burn_in"] else ""
    heading = (
        f"{inputs.name}: {size(baseline.num_chains, baseline.num_steps)}{burn_in}, "
        f"{settings['dtype']} on {settings['device']}, seed {settings['seed']}."
    )
    notes = ["A gain is MALA's steps, gradients or seconds for a given error, over the sampler's."]
    if any(run.estimates[i].is_too_short for run in runs.values() for i in shown):
        notes.append(tables.TOO_SHORT_NOTE)
    if len(shown) < len(baseline.estimates):
        notes.append(
            f"These are the {len(shown)} slowest of {len(baseline.estimates):,} coordinates; "
            "--out DIR writes them all."
        )
    for name, run in runs.items():
        notes += [f"Warning ({name}): {text.with_remedy(flags.COMPARE)}" for text in run.warnings]
    if not is_complete:
        notes.append("The comparison was interrupted, so it is partial.")
    estimates = _estimates(runs, shown, inputs.exact_mean)
    return "\n\n".join([paragraphs([heading]), _samplers(runs), estimates, paragraphs(notes)])


def sweeps(found: dict[str, Sweep]) -> str:
    blocks = [f"{name}\n{own.table()}\n\n" for name, own in found.items()]
    return "".join(blocks) + ("The best point of each sampler follows.\n\n" if found else "")


def _samplers(runs: dict[str, Measurement]) -> str:
    rates = "rejection\nrate", "hybrid\nrejection", "solver\nfailures"
    rows = [
        ["", "scheme", "preconditioner", "h", "alpha", *rates, "gradients\nper step", "seconds"]
    ]
    for name, run in runs.items():
        settings = run.settings
        rows.append(
            [
                name,
                settings.get("proposal") or settings.get("integrator") or "",
                settings["preconditioner"] or "",
                f"{settings['step_size']:.3g}",
                f"{settings['alpha']:.3g}" if "alpha" in settings else "",
                tables.percent(run.rejection_rate),
                tables.percent(run.hybrid_rejection_rate),
                tables.percent(run.solver_failure_rate) if run.solver_failure_rate else "",
                tables.number(gradients_per_step(run)),
                tables.number(run.seconds, 2),
            ]
        )
    return table(rows, 3)


def _estimates(runs: dict[str, Measurement], shown: list[int], exact_mean: float | None) -> str:
    gains = "gain\nper step", "its 95%\ninterval", "gain per\ngradient", "gain per\nsecond"
    rows = [["", "", "mean", "exact", "asymptotic\nvariance", *gains]]
    for index in shown:
        for name, run in runs.items():
            estimate, own = run.estimates[index], gain(run, runs["MALA"], index)
            is_labelled = name == "MALA" and (
                len(run.estimates) > 1 or estimate.name != "observable"
            )
            rows.append(
                [
                    estimate.name if is_labelled else "",
                    name,
                    tables.mean_and_error(estimate),
                    "" if exact_mean is None else f"{exact_mean:.5g}",
                    tables.variance(estimate),
                    tables.number(own.per_step),
                    "" if name == "MALA" else tables.interval(own.low, own.high),
                    tables.number(own.per_gradient),
                    tables.number(own.per_second),
                ]
            )
    return table(rows, 2)
