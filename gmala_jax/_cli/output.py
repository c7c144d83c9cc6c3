"""Where the commands' text and files go."""

import argparse
import shutil
import sys
import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from gmala_jax._engine.placement import local_devices
from gmala_jax._engine.report import versions
from gmala_jax._experiments.documents import write_document
from gmala_jax._experiments.tables import encodable
from gmala_jax._results.atomic import rehearse
from gmala_jax._results.summary import printable


def say(text: str = "", stream: Any = None) -> None:
    stream = stream or sys.stdout
    lines = "\n".join(map(printable, text.split("\n")))
    print(encodable(lines, stream), file=stream, flush=True)


def paragraphs(texts: Iterable[str]) -> str:
    width = min(shutil.get_terminal_size((100, 24)).columns, 100)
    wrapper = textwrap.TextWrapper(
        max(width, 40), subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(printable(text)) for text in texts)


def require_writable(path: Path, flag: str) -> None:
    """Find out now, not after the run, that a file cannot be written."""
    try:
        rehearse(path)
    except OSError as error:
        raise ValueError(
            f"{flag}: cannot write in {path.parent} ({error.strerror}). Give a folder that can be "
            "written."
        ) from error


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
    write_document(report_path(arguments), report_kind(arguments), provenance | content)


def report_kind(arguments: argparse.Namespace) -> str:
    return "compare-sweep" if getattr(arguments, "sweep", False) else arguments.command


def report_path(arguments: argparse.Namespace) -> Path:
    return arguments.out / f"{report_kind(arguments)}.json"
