"""The devices, cores and memory that this process may use."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

import jax

from gmala_jax._system import jax_internals

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")


class NoRoomError(ValueError):
    """A request that does not fit in memory."""


def local_devices() -> tuple[Any, ...]:
    """This process's devices of the default kind, or the one that `jax.default_device` names."""
    chosen = jax_internals.setting("jax_default_device")
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    devices = tuple(jax.local_devices(backend=chosen))
    # PyMC asks XLA for 100 CPU devices, whatever the machine has.
    has_surplus_devices = devices[0].platform == "cpu" and len(devices) > max(8, num_cores())
    return devices[:1] if has_surplus_devices else devices


def is_accelerated(device: Any) -> bool:
    return device.platform != "cpu"


def num_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1


def device_memory(device: Any) -> float:
    """The bytes that JAX may use on a device. A CPU reports none, and shares the machine's."""
    return (device.memory_stats() or {}).get("bytes_limit") or _memory_size()


def require_memory(num_bytes: float, what: str, remedy: str, device: Any = None) -> None:
    """Refuse an allocation that a device cannot hold; by default, this job's share of the host."""
    available = _memory_size() if device is None else device_memory(device)
    if num_bytes > 0.8 * available:
        owner = (
            f"the {device.device_kind}"
            if device and available != _memory_size()
            else "this machine"
        )
        raise NoRoomError(
            f"{what} would need {num_bytes / 1e9:,.1f} GB, and {owner} has "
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
    """The files that may limit a container's or a job's memory: its cgroup's and its parents'."""
    groups = {"": "/", "memory": "/"}  # Version 2 names no controller.
    with contextlib.suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in ("", "memory.max"), ("memory", "memory.limit_in_bytes"):
        own = PurePosixPath(groups[controller].lstrip("/"))
        yield from (_CGROUP_ROOT / controller / group / name for group in (own, *own.parents))
