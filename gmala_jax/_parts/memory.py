"""How much memory this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


def require_memory(num_bytes: float, what: str, remedy: str) -> None:
    """Refuse an allocation that this machine, or this job's share of it, cannot hold."""
    available = _memory_size()
    if num_bytes > 0.8 * available:
        raise ValueError(
            f"{what} would need {num_bytes / 1e9:,.1f} GB, and this machine has "
            f"{available / 1e9:,.1f} GB. {remedy}"
        )


def _memory_size() -> float:
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):  # No limit is "max", or no file.
            sizes.append(int(file.read_text()))
    return min(sizes)


def _limit_files() -> Iterator[Path]:
    """The limits of a container or a batch job: those of its cgroup, and of every one above it."""
    groups = {"": "/", "memory": "/"}  # Version 2 names no controller.
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = PurePosixPath(groups[controller].lstrip("/"))
        yield from (_CGROUP_ROOT / controller / group / name for group in (own, *own.parents))
