"""Files that are replaced whole or not at all."""

import contextlib
import glob
import os
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

PathLike = str | os.PathLike[str]
_TOKEN_BYTES = 4


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a new file, which takes the place of `path` once all of it is on the disk."""
    path = Path(path).resolve()
    with _draft_of(path) as draft:
        with draft.open("xb") as file:
            yield file
            file.flush()
            _sync(file.fileno())
        draft.replace(path)
    with contextlib.suppress(OSError):  # Not every system can sync a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def rehearse(path: PathLike) -> None:
    """Raise the OSError that a later write to `path` would meet, and leave `path` alone."""
    with _draft_of(Path(path).resolve()) as draft:
        draft.write_bytes(b"\0")


def remove_drafts(path: PathLike) -> None:
    """Delete what killed writers left. The caller must be the only one who writes to `path`."""
    path = Path(path).resolve()
    token = "[0-9a-f]" * 2 * _TOKEN_BYTES
    for draft in path.parent.glob(f".{glob.escape(path.name)}.{token}.tmp"):
        draft.unlink(missing_ok=True)


def _sync(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":  # There `fsync` stops at the drive's own cache.
        import fcntl

        with contextlib.suppress(OSError):  # Not every file system can do more.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


@contextlib.contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device. Give the path of a file.")
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{secrets.token_hex(_TOKEN_BYTES)}.tmp")
    try:
        yield draft
    finally:
        with contextlib.suppress(OSError):  # That would hide the reason why the write failed.
            draft.unlink()
