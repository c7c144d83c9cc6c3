"""What is installed: the versions that files record, and the optional libraries."""

import importlib
import importlib.metadata
import json
import platform
import urllib.parse
import urllib.request
from types import ModuleType

import jax
import numpy as np

from gmala_jax._system.jax_internals import JAXLIB_VERSION

VERSION = "0.1.0"
_ORIGIN = "direct_url.json"


def versions() -> dict[str, str]:
    """From the modules themselves, since a source tree that is not installed has no metadata."""
    return {
        "gmala-jax": VERSION,
        "jax": jax.__version__,
        "jaxlib": JAXLIB_VERSION,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }


def import_extra(module: str, extra: str | None = None) -> ModuleType:
    """Import a module of an extra, by default of the same name, or say how to install that."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        extra = extra or module.partition(".")[0]
        raise ModuleNotFoundError(
            f"This needs the `{extra}` extra ({error}). Install it with: {install_command(extra)}",
            name=error.name,
        ) from error


def install_command(extra: str) -> str:
    """The command that adds an extra, from wherever this package was installed (PEP 610)."""
    try:
        origin = json.loads(importlib.metadata.distribution("gmala-jax").read_text(_ORIGIN) or "")
    except (importlib.metadata.PackageNotFoundError, ValueError):
        return f'pip install ".[{extra}]" (in a checkout of gmala-jax)'
    url = origin["url"]
    if origin.get("dir_info", {}).get("editable"):
        path = urllib.request.url2pathname(urllib.parse.urlsplit(url).path)
        return f'pip install -e "{path}[{extra}]"'
    if vcs := origin.get("vcs_info"):
        url = f"{vcs['vcs']}+{url}@{vcs['commit_id']}"
    return f'pip install "gmala-jax[{extra}] @ {url}"'
