"""`gmala paper`: the paper's figures, and its factors beside the measured ones."""

import argparse
import contextlib
import json
import sys

from gmala_jax._cli.model_file import ModelFiles
from gmala_jax._cli.output import (
    report_path,
    require_writable,
    say,
    write_figure,
    write_report,
)
from gmala_jax._engine import hosts
from gmala_jax._experiments import paper, tables
from gmala_jax._experiments.documents import read_document
from gmala_jax._experiments.measurement import measurement_from_json
from gmala_jax._experiments.paper_figures import paper_figures, paths_figure
from gmala_jax._experiments.presets import TARGETS
from gmala_jax._experiments.sweep import Sweep, sweep
from gmala_jax._results.text import paragraphs, plural, table

_QUICK_CHAINS = 256
_QUICK_SHARE = 0.25  # The share of each study's steps that --quick takes.
_MOST_FAILURES = 10


def command(arguments: argparse.Namespace, files: ModelFiles) -> bool:
    """Run the command, and return whether it got to the end."""
    read = _read if arguments.redraw else _measure
    findings, is_complete = read(arguments)
    rejections, factors = paper.rejections(findings), paper.factors(findings)
    channel, checks = paper.channel_factors(findings), paper.mean_checks(findings)
    if not arguments.redraw:
        numbers = {"factors": factors, "rejections": rejections, "mean_checks": checks}
        numbers["channel_factors"] = channel
        write_report(arguments, {"is_partial": not is_complete, **numbers, "studies": findings})
    for name, figure in paper_figures(findings):
        write_figure(figure, arguments.out / f"{name}.png")
    notes = _check_notes(checks)
    if any(factor.is_too_short for factor in factors + channel):
        notes.insert(0, tables.TOO_SHORT_NOTE)
    if is_complete:
        write_figure(paths_figure(arguments.seed, arguments.dtype), arguments.out / "paths.png")
    else:
        notes.append("The run was interrupted, so this is partial. Repeat the command to go on.")
    notes.append(f"The figures and paper.json are in {arguments.out}.")
    parts = [
        rejections and _slopes(rejections),
        factors and _factors(factors, "variance reduction\nover MALA"),
        channel and _factors(channel, "the channel's width\n(not in the paper)"),
    ]
    say("\n\n".join(filter(None, [*parts, paragraphs(notes)])))
    return is_complete or arguments.redraw


def _measure(arguments: argparse.Namespace) -> tuple[paper.Findings, bool]:
    require_writable(report_path(arguments), "--out")
    findings, studies = {}, _chosen(arguments.only)
    with contextlib.suppress(KeyboardInterrupt):
        for number, study in enumerate(studies, 1):
            say(f"{number} of {len(studies)}: {study.name}", sys.stderr)
            found = _sweep(arguments, study)
            findings[study.name] = found.points
            if found.is_partial:
                break
        else:
            return findings, True
    return findings, False


def _chosen(word: str | None) -> list[paper.Study]:
    studies = [s for s in paper.studies() if word in (None, s.topic, s.target)]
    if not studies:
        raise ValueError(
            f"--only must be one of rejection, variance, map, {', '.join(TARGETS)}, not {word}."
        )
    return studies


def _sweep(arguments: argparse.Namespace, study: paper.Study) -> Sweep:
    chains, steps = study.num_chains, study.num_steps
    if arguments.quick:
        chains, steps = _QUICK_CHAINS, int(_QUICK_SHARE * steps)
    chains, steps = arguments.chains or chains, arguments.steps or steps
    target = study.law
    folder = arguments.checkpoint or arguments.out / "checkpoints"
    return sweep(
        study.family,
        study.grid,
        target.draw(arguments.seed, chains).astype(arguments.dtype),
        key=arguments.seed,
        num_steps=steps,
        observable=target.observable,
        # A quick run and a full one can share a folder.
        checkpoint=folder / f"{study.name}-{chains}",
    )


def _read(arguments: argparse.Namespace) -> tuple[paper.Findings, bool]:
    path = report_path(arguments)

    def read() -> bytes:
        if not path.is_file():
            raise ValueError(f"--redraw needs {path}. Give the --out of an earlier run.")
        return json.dumps(read_document(path, "paper")).encode()

    document = json.loads(hosts.on_first(read))
    try:
        arguments.seed, arguments.dtype = document["seed"], document["dtype"]
        studies = document["studies"].items()
        findings = {name: list(map(measurement_from_json, points)) for name, points in studies}
        return findings, not document["is_partial"]
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged ({error!r}). Run without --redraw.") from error


def _slopes(rejections: list[paper.Rejection]) -> str:
    rows = [[own.label, tables.number(own.slope), f"{own.order:g}"] for own in rejections]
    return table([["rejection rate against h", "slope", "theory"], *rows])


def _factors(factors: list[paper.Factor], title: str) -> str:
    headings = [title, "", "h", "alpha", "MALA's\nh", "paper", "measured"]
    rows = [
        [
            own.target + ", equal h" * own.is_at_equal_step,
            own.sampler,
            *map(tables.parameter, [*own.parameters.values(), *own.mala_parameters.values()]),
            str(own.paper or ""),
            tables.number(own.gain.per_step) + "*" * own.is_too_short,
            tables.interval(own.gain.low, own.gain.high),
            *map(tables.number, (own.gain.per_gradient, own.gain.per_second)),
        ]
        for own in factors
    ]
    return table([[*headings, "95% interval", "per\ngradient", "per\nsecond"], *rows], 2)


def _check_notes(checks: list[paper.MeanCheck]) -> list[str]:
    if not checks:
        return []
    failures = [check for check in checks if not check.has_passed]
    farthest = max((abs(check.z) for check in checks if check.has_passed), default=0)
    notes = [
        f"{len(checks) - len(failures)} of {plural(len(checks), 'estimate')} agree with the exact "
        f"mean, the farthest by {farthest:.1f} standard errors ({checks[0].limit:.1f} are allowed)."
    ]
    for check in failures[:_MOST_FAILURES]:
        place = tables.place(check.parameters)
        notes.append(
            f"Warning: {check.study} at {place} misses it by {check.z:.1f} standard errors."
        )
    return notes
