"""A folder that holds one checkpoint for each of several runs."""

import hashlib
import json
import os
from pathlib import Path


def folder_of(checkpoint: str | os.PathLike[str] | None) -> Path | None:
    folder = None if checkpoint is None else Path(checkpoint).expanduser()
    if folder and folder.exists() and not folder.is_dir():
        raise ValueError(f"Here `checkpoint` is a folder, but {folder} is a file.")
    return folder


def file_name(kind: str, label: object) -> str:
    """A name from a hash of the run's label, so any text is safe and runs can be reordered."""
    digest = hashlib.sha256(json.dumps(label, sort_keys=True).encode()).hexdigest()
    return f"{kind}-{digest[:16]}.npz"
