"""Many chains on their devices, where one compiled loop draws noise, steps and keeps the sums."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from gmala_jax._arguments.seeds import Seed
from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.lapack_batches import in_safe_batches
from gmala_jax._engine import hosts, loop
from gmala_jax._engine.device_sums import DeviceArray, closed_on_devices
from gmala_jax._engine.ensemble import EPOCH, Ensemble
from gmala_jax._engine.loop import Buffers, Carry, Schedule
from gmala_jax._engine.placement import by_chain, place, release_freed_memory
from gmala_jax._engine.threads import on_threads
from gmala_jax._engine.workload import Offsets, Problem, Workload
from gmala_jax._kernels.moves import Chain
from gmala_jax._statistics.running_sums import RunningSums, Window

_MANY_SUMS = 2**20  # Enough that their memory is worth giving back to the system.


class FusedEnsemble(Ensemble):
    """The chains stay on the devices, in groups, and only their sums and draws come back."""

    def __init__(
        self, problem: Problem, workload: Workload, num_chains: int, seed: Seed, keeps_draws: bool
    ) -> None:
        super().__init__(problem, workload, num_chains, seed)
        self.placement = place(problem, workload, len(self._own), keeps_draws)
        self.devices = self.placement.devices
        self._groups: list[Carry] = []
        self._unloaded: Chain | None = None
        self.use(workload)

    def use(self, workload: Workload) -> None:
        self.workload, placement = workload, self.placement
        fixed = placement.replicate(workload), placement.mesh
        self._start = Compiled(_start, *fixed)
        self._advance = Compiled(
            _advance, *fixed, placement.buffers, reuses_memory=True, options=placement.loop_options
        )
        self._is_compiled = False

    def evaluate(self, positions: np.ndarray) -> tuple[Chain, Offsets]:
        positions = positions.astype(self.problem.layout.dtype, copy=False)
        count = self.placement.num_groups * self.placement.group_size
        self.num_gradients += hosts.total(count * self.workload.kernel.num_rungs)
        return self._join(self._map(lambda index: self._start(self._group(positions, index))))

    def with_external_state(self, chain: Chain, keys: np.ndarray) -> Chain:
        """Call the `init` of another library's kernel. `keys` is shaped (word, chain)."""
        starts, placement = (chain.point.position, keys), self.placement
        start = Compiled(_start_external, placement.replicate(self.workload), placement.mesh)
        states, costs = zip(*self._map(lambda i: start(self._group(starts, i))), strict=True)
        self.num_gradients += hosts.total(int(np.sum(costs, dtype=np.int64)))
        return chain._replace(external=self._join(list(states)))

    def load(self, chain: Chain, window: Window | None = None, filled: int = 0) -> None:
        placement, ids = self.placement, np.arange(self.num_chains, dtype=np.uint32)

        def load_group(index: int) -> Carry:
            if window is None:
                sums = placement.shard(self._blank_window(placement.group_size))
            else:
                sums = self._group(window, index)
            return Carry(self._group(ids, index), self._group(chain, index), sums)

        self._unloaded, self._groups = None, []  # Free the old state first.
        self._groups, self.filled = list(map(load_group, range(placement.num_groups))), filled

    def unload(self) -> None:
        self._unloaded, self._groups = self.chain(), []
        if self.num_chains * self.num_series > _MANY_SUMS:
            release_freed_memory()

    def chain(self) -> Chain:
        return self._unloaded or self._join([group.chain for group in self._groups])

    def window(self) -> Window:
        return self._join([group.window for group in self._groups])

    def add_window(self, totals: RunningSums) -> RunningSums:
        if not self.placement.is_accelerated:
            return super().add_window(totals)
        groups, size = range(self.placement.num_groups), self.placement.group_size
        own = min(len(self._own), self.num_chains - len(self._own) * jax.process_index())
        counts = np.clip(own - size * np.array(groups), 0, size)  # Without the padding.
        windows = [group.window for group in self._groups]

        def on_devices(array: np.ndarray | DeviceArray) -> DeviceArray:
            if isinstance(array, DeviceArray):
                return array
            with jax.enable_x64(True):
                return DeviceArray([self._group(array, i) for i in groups], self.num_chains)

        window = closed_on_devices(windows, counts, self.filled, self.num_chains)
        return totals.with_chain_arrays(on_devices).add_closed(window)

    def fetched(self, totals: RunningSums) -> RunningSums:
        return totals.with_chain_arrays(
            lambda array: self._join(array.groups) if isinstance(array, DeviceArray) else array
        )

    def _prepare(self, keep_every: int, since_kept: int) -> int:
        if not self._is_compiled:
            # Several devices return the state under another sharding, which may compile again.
            for _ in range(min(len(self.devices), 2)):
                self._call(0, self._schedule(0, 1, 0))
            self._is_compiled = True
        return self.placement.buffers.draws * keep_every - since_kept if keep_every else EPOCH

    def _take_steps(self, count: int, keep_every: int, since_kept: int) -> np.ndarray | None:
        words = self._schedule(count, keep_every or EPOCH, since_kept)
        costs, buffers = zip(*self._map(lambda index: self._call(index, words)), strict=True)
        self.step += count
        self.num_gradients += hosts.total(sum(costs))
        if not keep_every:
            return None
        num_draws = (since_kept + count) // keep_every
        return self._join_own([self._first_draws(buffer, num_draws) for buffer in buffers])

    def _first_draws(self, buffer: jax.Array, count: int) -> np.ndarray:
        """Copy the first `count` draws to the host.

        On an accelerator each size of slice compiles, so the slices' sizes are powers of two.
        """
        if not self.placement.is_accelerated:
            return np.asarray(buffer)[:count]
        sizes = [1 << bit for bit in range(count.bit_length()) if count >> bit & 1]
        starts = itertools.accumulate(sizes, initial=0)
        pieces = map(functools.partial(jax.lax.dynamic_slice_in_dim, buffer), starts, sizes)
        nothing = np.empty((0, *buffer.shape[1:]), buffer.dtype)
        return np.concatenate([nothing, *map(np.asarray, pieces)])

    def _schedule(self, count: int, keep_every: int, since_kept: int) -> np.ndarray:
        high, low = self.seed.words
        epoch, first = divmod(self.step, EPOCH)
        schedule = Schedule(high, low, epoch, first, count, self.filled, keep_every, since_kept)
        return np.array(schedule, np.uint32)

    def _call(self, index: int, words: np.ndarray) -> tuple[int, Any]:
        self._groups[index], costs, draws = self._advance(self._groups[index], words)
        chains_a_device = self.placement.group_size // len(self.devices)
        return chains_a_device * int(np.asarray(costs).sum(dtype=np.int64)), draws

    def _map(self, fn: Callable[[int], Any]) -> list[Any]:
        return on_threads(fn, self.placement.num_groups, self.placement.num_threads)

    def _group(self, tree: Any, index: int) -> Any:
        """Put one group's part of arrays over all chains on the devices."""
        size = self.placement.group_size
        chains = self._own.take(np.arange(size) + index * size, mode="clip")
        return self.placement.shard(jax.tree.map(lambda leaf: np.asarray(leaf)[..., chains], tree))

    def _join(self, groups: list[Any]) -> Any:
        return hosts.join_chains(self._join_own(groups), self.num_chains)

    def _join_own(self, groups: list[Any]) -> Any:
        def join(*parts: Any) -> np.ndarray:
            return np.concatenate(list(map(np.asarray, parts)), axis=-1)[..., : len(self._own)]

        return jax.tree.map(join, *groups)


def _start(workload: Workload, mesh: Mesh | None, positions: Any) -> Any:
    return _sharded(loop.start, mesh, workload, positions)


def _start_external(workload: Workload, mesh: Mesh | None, starts: Any) -> Any:
    return _sharded(loop.start_external, mesh, workload, starts)


def _advance(
    workload: Workload, mesh: Mesh | None, buffers: Buffers, carry: Carry, words: Any
) -> Any:
    def advance(shared: tuple[Workload, Any], carry: Carry) -> Any:
        return loop.advance(shared[0], carry, shared[1], buffers)

    return _sharded(advance, mesh, (workload, words), carry)


def _sharded(fn: Callable[[Any, Any], Any], mesh: Mesh | None, shared: Any, chains: Any) -> Any:
    """Call `fn` on each device's own chains, so that no device waits for another's solver."""

    arrays, others = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: Any, chains: Any) -> Any:
        return in_safe_batches(functools.partial(fn, eqx.combine(arrays, others)), chains)

    if mesh is None:
        return on_device(arrays, chains)
    in_specs = PartitionSpec(), jax.tree.map(by_chain, chains)
    out_specs = jax.tree.map(by_chain, jax.eval_shape(functools.partial(fn, shared), chains))
    sharded = jax.shard_map(
        on_device, mesh=mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )
    return sharded(arrays, chains)
