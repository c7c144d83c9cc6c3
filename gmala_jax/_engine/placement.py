"""How chains are cut into groups, and where those run.

On a CPU the groups are small enough for the cache and run on threads. Their size depends on the
problem alone, so the answer does not depend on the number of cores. An accelerator gets groups as
large as its memory allows. With several devices, every group is sharded across them.
"""

import ctypes
import dataclasses
import os
import sys
from typing import Any

import jax
import jax.extend.core as jex
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gmala_jax._engine.chunk import DRAW_STATS, Buffers
from gmala_jax._engine.workload import Problem, Workload
from gmala_jax._parts import checks
from gmala_jax._parts.layout import Layout
from gmala_jax._parts.tracing import Traced

CHAINS = "chains"
_CACHE_BYTES = 2**20
_CPU_GROUP_BYTES = 2**28
_ACCELERATOR_GROUP_BYTES = 2**31
_VECTOR_LANES = 16
_ROW_BYTES = 4096  # One coordinate of a group: enough to hide the cost of starting an operation.


@dataclasses.dataclass(frozen=True)
class Placement:
    """`num_groups` groups of `group_size` chains, the last padded with copies."""

    devices: tuple[Any, ...]
    group_size: int
    num_groups: int
    num_threads: int
    buffers: Buffers

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (CHAINS,)) if len(self.devices) > 1 else None

    def replicate(self, tree: Any) -> Any:
        return jax.device_put(tree, self._sharding(PartitionSpec()))

    def shard(self, tree: Any) -> Any:
        return jax.device_put(tree, jax.tree.map(lambda a: self._sharding(by_chain(a)), tree))

    def _sharding(self, spec: PartitionSpec) -> Any:
        mesh = self.mesh
        return self.devices[0] if mesh is None else NamedSharding(mesh, spec)


def by_chain(array: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (array.ndim - 1), CHAINS)


def place(problem: Problem, workload: Workload, num_chains: int, keeps_draws: bool) -> Placement:
    devices = local_devices()
    density, itemsize = workload.kernel.dynamics.logdensity_fn, problem.layout.dtype.itemsize
    copies = problem.layout.size if workload.kernel.needs_jacobian else 1
    chain_bytes = itemsize * _numbers_per_chain(problem, density, copies)
    checks.require_memory(
        chain_bytes,
        "One chain's intermediate arrays, with any Hessian,",
        "Use Midpoint(Anderson()) with PlaneRotations, which need no Hessian, or have the density "
        "sum its data in batches.",
    )
    share = -(-num_chains // len(devices))
    is_accelerator = is_accelerated(devices[0])
    budget = _ACCELERATOR_GROUP_BYTES if is_accelerator else _CPU_GROUP_BYTES
    most = max(1, budget // chain_bytes)
    if is_accelerator:
        size = _even_share(share, most)
    else:
        size = _cpu_group_size(share, chain_bytes, most, itemsize)
    if size * copies * density.work * itemsize > budget:  # Otherwise no tape can be too long.
        tape_bytes = copies * itemsize * _tape_size(density, problem.layout)
        size = min(size, _even_share(share, max(1, budget // tape_bytes)))
    num_groups = -(-share // size)
    threads = 1 if is_accelerator else min(num_groups, max(1, num_cores() // len(devices)))
    step_bytes = size * (problem.layout.size + len(DRAW_STATS)) * itemsize
    room = 2**26 if is_accelerator else 2**18
    buffers = Buffers(
        noise=int(np.clip(room // step_bytes, 1, 16)),
        draws=int(np.clip(4 * room // step_bytes, 1, 256)) if keeps_draws else 0,
    )
    return Placement(devices, size * len(devices), num_groups, threads, buffers)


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


def release_freed_memory() -> None:
    """glibc keeps the groups' small blocks after they are freed, and no large array fits there."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def _even_share(num_chains: int, most: int) -> int:
    return -(-num_chains // -(-num_chains // most))


def _cpu_group_size(num_chains: int, chain_bytes: int, most: int, itemsize: int) -> int:
    """An even number of groups, in whole vectors, each of which fits in the cache if it can."""
    enough = max(_ROW_BYTES // itemsize, num_chains // 64)
    largest = np.clip(_CACHE_BYTES // chain_bytes, _VECTOR_LANES, enough)
    largest = min(int(largest), most)
    size = -(-num_chains // (2 * -(-num_chains // (2 * largest))))
    return size if size < _VECTOR_LANES else -(-size // _VECTOR_LANES) * _VECTOR_LANES


def _numbers_per_chain(problem: Problem, density: Traced, copies: int) -> int:
    functions = density, problem.observable, problem.log_weight
    scratch = 3 * max(fn.width for fn in functions if fn is not None) + 6 * problem.layout.size
    return copies * scratch + 4 * problem.num_series


def _tape_size(density: Traced, layout: Layout) -> int:
    """How many numbers one chain's forward pass keeps for the gradient, in layers and loops."""
    position = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
    jaxpr = jax.make_jaxpr(lambda x: jax.vjp(density, x))(position).jaxpr
    varying = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if any(isinstance(v, jex.Var) and v in varying for v in equation.invars):
            varying.update(equation.outvars)
    kept: set[Any] = varying.intersection(v for v in jaxpr.outvars if isinstance(v, jex.Var))
    return max(1, sum(v.aval.size for v in kept))
