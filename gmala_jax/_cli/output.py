"""Where the commands' text and files go.

Under `jax.distributed` every process makes these calls, and only the first prints or writes.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from gmala_jax._engine import hosts
from gmala_jax._experiments.documents import write_document
from gmala_jax._results.atomic import rehearse, replacing
from gmala_jax._results.result import Result
from gmala_jax._results.text import encodable, printable
from gmala_jax._system.hardware import local_devices
from gmala_jax._system.installation import versions


def say(text: str, stream: Any = None) -> None:
    if hosts.is_first():
        _print(text, stream or sys.stdout)


def note(text: str) -> None:
    say(f"Note: {text}", sys.stderr)


def complain(text: str) -> None:
    """Every process reports its own failure, which the first may not share."""
    _print(text, sys.stderr)


def _print(text: str, stream: Any) -> None:
    lines = "\n".join(map(printable, text.split("\n")))
    print(encodable(lines, stream), file=stream, flush=True)


def require_writable(path: Path, flag: str) -> None:
    """Find out now, not after the run, that a file cannot be written."""

    def attempt() -> bytes:
        try:
            rehearse(path)
        except OSError as error:
            raise ValueError(
                f"{flag}: cannot write in {path.parent} ({error.strerror}). Give a folder that can "
                "be written."
            ) from error
        return b""

    hosts.on_first(attempt)


def write_figure(figure: Figure, path: Path) -> None:
    if hosts.is_first():
        with replacing(path) as file:
            figure.savefig(file, format="png")


def write_result(result: Result, path: Path) -> None:
    if hosts.is_first():
        result.save(path)


def write_report(arguments: argparse.Namespace, content: dict[str, Any]) -> None:
    """Write the command's JSON, with all that is needed to judge or repeat the run."""
    devices = local_devices()
    provenance = {
        "seed": arguments.seed,
        "dtype": arguments.dtype,
        "device": devices[0].device_kind,
        "num_devices": len(devices),
        "versions": versions(),
    }
    if hosts.is_first():
        write_document(report_path(arguments), _report_kind(arguments), provenance | content)


def _report_kind(arguments: argparse.Namespace) -> str:
    return "compare-sweep" if getattr(arguments, "sweep", False) else arguments.command


def report_path(arguments: argparse.Namespace) -> Path:
    return arguments.out / f"{_report_kind(arguments)}.json"
