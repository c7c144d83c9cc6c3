"""How chains are cut into groups, and where those run.

On a CPU the groups are small enough for the cache and run on threads. Their size depends on the
problem alone, so the answer does not depend on the number of cores. An accelerator gets groups as
large as its memory allows. With several devices, every group is sharded across them.
"""

import ctypes
import dataclasses
import sys
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from gmala_jax._density import lapack_batches
from gmala_jax._density.program_size import ProgramSize
from gmala_jax._engine.loop import Buffers
from gmala_jax._engine.workload import Problem, Workload
from gmala_jax._kernels.kernels import Kernel
from gmala_jax._system import jax_internals
from gmala_jax._system.hardware import (
    device_memory,
    is_accelerated,
    local_devices,
    num_cores,
    require_memory,
)

CHAINS = "chains"
_CACHE_BYTES = 2**21  # A group's arrays, of which a step touches a part at a time.
_CPU_GROUP_BYTES = 2**28  # The most memory for one group's intermediate arrays.
_CPU_NOISE_BYTES = 2**16  # The most noise that a group draws at once, for several steps.
_CPU_DRAW_BYTES = 2**20  # The most draws that a group returns from one call.
# An accelerator's budgets are shares of its own memory.
_GROUP_SHARE = 1 / 8
_NOISE_SHARE = 1 / 256
_DRAW_SHARE = 1 / 64
_VECTOR_LANES = 16  # Of float32, in 512 bits.
_FEW_CHAINS = 4, 8, 12, 16  # These all run in groups of `_SMALL_GROUP`, to share one compilation.
_SMALL_GROUP = 4
_ROW_BYTES = 4096  # One coordinate of a group: enough to hide the cost of starting an operation.


@dataclasses.dataclass(frozen=True)
class Placement:
    """`num_groups` groups of `group_size` chains, the last padded with copies.

    Attributes:
        most_chains: How many could be evaluated at once, for the memory that they need.
    """

    devices: tuple[Any, ...]
    group_size: int
    num_groups: int
    num_threads: int
    buffers: Buffers
    most_chains: int

    @property
    def mesh(self) -> Mesh | None:
        return Mesh(np.array(self.devices), (CHAINS,)) if len(self.devices) > 1 else None

    @property
    def is_accelerated(self) -> bool:
        """Whether an array must be copied to reach the host."""
        return is_accelerated(self.devices[0])

    @property
    def loop_options(self) -> dict[str, Any]:
        """XLA's options for the fused loop. All are for a CPU."""
        return {} if self.is_accelerated else jax_internals.WIDE_VECTORS

    def replicate(self, tree: Any) -> Any:
        """Put the arrays of any pytree on every device."""
        arrays, others = eqx.partition(tree, eqx.is_array)
        return eqx.combine(jax.device_put(arrays, self._sharding(PartitionSpec())), others)

    def shard(self, tree: Any) -> Any:
        return jax.device_put(tree, jax.tree.map(lambda a: self._sharding(by_chain(a)), tree))

    def _sharding(self, spec: PartitionSpec) -> Any:
        mesh = self.mesh
        return self.devices[0] if mesh is None else NamedSharding(mesh, spec)


def by_chain(array: Any) -> PartitionSpec:
    return PartitionSpec(*[None] * (array.ndim - 1), CHAINS)


def place(
    problem: Problem,
    workload: Workload,
    num_chains: int,
    keeps_draws: bool,
    is_sharded: bool = True,
) -> Placement:
    """Choose the groups, threads and buffers. Without `is_sharded`, only one device is used."""
    devices = local_devices() if is_sharded else local_devices()[:1]
    traced = problem.density.value_and_gradient
    density, itemsize = traced.size, problem.layout.dtype.itemsize
    kernel = workload.kernel
    copies = kernel.num_rungs * (problem.layout.size if kernel.needs_jacobian else 1)
    chain_bytes = itemsize * (
        copies * _intermediate_size(problem, density) + 4 * problem.num_series(kernel)
    )
    require_memory(
        chain_bytes,
        "One chain's intermediate arrays, with any Hessian,",
        "Use Midpoint(Anderson()) with PlaneRotations, which need no Hessian, or have the density "
        "sum its data in batches.",
        devices[0],
    )
    share = -(-num_chains // len(devices))
    is_accelerator = is_accelerated(devices[0])
    budget, noise_bytes, draw_bytes = _budgets(devices[0])
    most = max(1, budget // chain_bytes)
    if is_accelerator:
        require_memory(
            share * _resident_bytes(problem, kernel),
            f"The states and sums of {share:,} chains",
            "Run fewer chains for more steps, use more devices, or give a smaller `observable`.",
            devices[0],
        )
        size = _even_share(share, most)
    else:
        size = _cpu_group_size(share, chain_bytes, most, itemsize)
    most_by_tape = max(1, budget // (itemsize * max(copies * density.peak, kernel.own_peak)))
    size = _even_share(share, most_by_tape) if size > most_by_tape else size
    num_groups = -(-share // size)
    # If one chain's own batch of factorisations is unsafe, two threads could deadlock.
    is_alone = is_accelerator or lapack_batches.excess(traced.program.jaxpr) > 1
    threads = 1 if is_alone else min(num_groups, max(1, num_cores() // len(devices)))
    step_bytes = size * (problem.layout.size + len(kernel.draw_stats)) * itemsize
    buffers = Buffers(
        noise=int(np.clip(noise_bytes // (step_bytes * kernel.num_rungs), 1, 16)),
        draws=int(np.clip(draw_bytes // step_bytes, 1, 256)) if keeps_draws else 0,
    )
    return Placement(
        devices, size * len(devices), num_groups, threads, buffers, min(most, most_by_tape)
    )


def release_freed_memory() -> None:
    """Have glibc release the groups' freed blocks, which are too small for large arrays."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def _budgets(device: Any) -> tuple[int, ...]:
    """The bytes for a group's intermediate arrays, its noise and its draws."""
    if not is_accelerated(device):
        return _CPU_GROUP_BYTES, _CPU_NOISE_BYTES, _CPU_DRAW_BYTES
    memory = device_memory(device)
    return tuple(int(share * memory) for share in (_GROUP_SHARE, _NOISE_SHARE, _DRAW_SHARE))


def _resident_bytes(problem: Problem, kernel: Kernel) -> int:
    """What a chain keeps on its device: its points, its window, and three batches in float64."""
    points, series = (4 * kernel.num_rungs + 1) * problem.layout.size, problem.num_series(kernel)
    return problem.layout.dtype.itemsize * (points + kernel.own_peak + 3 * series) + 3 * 8 * series


def _even_share(num_chains: int, most: int) -> int:
    """The group size that splits the chains evenly into the fewest groups of at most `most`."""
    return -(-num_chains // -(-num_chains // most))


def _cpu_group_size(num_chains: int, chain_bytes: int, most: int, itemsize: int) -> int:
    """A group size that aims to fit the cache, fill whole vectors and give an even group count."""
    if num_chains in _FEW_CHAINS:
        return min(_SMALL_GROUP, most)
    enough = max(_ROW_BYTES // itemsize, num_chains // 64)
    largest = np.clip(_CACHE_BYTES // chain_bytes, _VECTOR_LANES, enough)
    largest = min(int(largest), most)
    size = -(-num_chains // (2 * -(-num_chains // (2 * largest))))
    return size if size < _VECTOR_LANES else -(-size // _VECTOR_LANES) * _VECTOR_LANES


def _intermediate_size(problem: Problem, density: ProgramSize) -> int:
    """The numbers that one point's intermediate arrays hold."""
    widths = [fn.size.width for fn in (problem.observable, problem.log_weight) if fn is not None]
    return 3 * max([density.width, *widths]) + 6 * problem.layout.size
