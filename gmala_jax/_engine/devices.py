"""The devices and cores that this process runs on."""

import os
from typing import Any

import jax


def local_devices() -> tuple[Any, ...]:
    """This process's devices of the default kind, or the one that `jax.default_device` names."""
    chosen = jax.default_device.value
    if chosen is not None and not isinstance(chosen, str):
        return (chosen,)
    devices = tuple(jax.local_devices(backend=chosen))
    # PyMC asks XLA for 100 CPU devices, whatever the machine has.
    is_pretence = devices[0].platform == "cpu" and len(devices) > max(8, num_cores())
    return devices[:1] if is_pretence else devices


def is_accelerated(device: Any) -> bool:
    return device.platform != "cpu"


def num_cores() -> int:
    has_affinity = hasattr(os, "sched_getaffinity")
    return len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
