"""Many chains on their devices: the one loop over steps, for runs and warm-up alike."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from gmala_jax._arguments.seeds import Seed
from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.lapack_batches import in_safe_batches
from gmala_jax._engine import hosts, loop
from gmala_jax._engine.loop import Buffers, Carry, Schedule
from gmala_jax._engine.placement import by_chain, place, release_freed_memory
from gmala_jax._engine.workload import Offsets, Problem, Workload
from gmala_jax._kernels.kernels import Kernel
from gmala_jax._kernels.moves import Chain
from gmala_jax._statistics.running_sums import LONGEST_WINDOW, Counts, NonfiniteGradient, Window
from gmala_jax._system import jax_internals

_EPOCH = 2**30  # Steps that one 32-bit counter serves.
_MANY_SUMS = 2**20  # Enough that their memory is worth giving back to the system.
# Short enough for progress and interrupts, long enough to hide the cost of a call.
_CALL_SECONDS = 0.25


class Ensemble:
    """Chains that advance together. Arrays come and go on the host, with the chain axis last.

    Under `jax.distributed` each process advances its own share, but takes and returns arrays over
    all chains. So the code above this class runs in lockstep without knowing of it.

    Attributes:
        step: The number of the next step, which with the seed fixes its noise.
        filled: How many steps the open window holds.
        seconds: The time spent in steps.
        num_gradients: All that were evaluated, in every process, padding included.
    """

    def __init__(
        self, problem: Problem, workload: Workload, num_chains: int, seed: Seed, keeps_draws: bool
    ) -> None:
        self.problem, self.num_chains, self.seed = problem, num_chains, seed.child("noise")
        self.num_series = problem.num_series(workload.kernel)
        self._own = hosts.own_chains(num_chains)
        self.placement = place(problem, workload, len(self._own), keeps_draws)
        self.step, self.filled, self.seconds, self.num_gradients = 0, 0, 0.0, 0
        self._groups: list[Carry] = []
        self._unloaded: Chain | None = None
        self._pace = 1
        self.use(workload)

    def use(self, workload: Workload) -> None:
        """Change the kernel or the offsets. After a change of coordinates, `load` again."""
        self.workload, placement = workload, self.placement
        fixed = placement.replicate(workload), placement.mesh
        self._start = Compiled(_start, *fixed, options=placement.compiler_options(is_loop=False))
        self._advance = Compiled(
            _advance,
            *fixed,
            placement.buffers,
            reuses_memory=True,
            options=placement.compiler_options(is_loop=True),
        )
        self._is_compiled = False

    def evaluate(self, positions: np.ndarray) -> tuple[Chain, Offsets]:
        """Return the chains at one position for each, or each rung, in the user's coordinates."""
        positions = positions.astype(self.problem.layout.dtype, copy=False)

        count = self.placement.num_groups * self.placement.group_size
        self.num_gradients += hosts.total(count * self.workload.kernel.num_rungs)
        return self._join(self._map(lambda index: self._start(self._group(positions, index))))

    def probe(self, kernel: Kernel, positions: np.ndarray) -> None:
        self.num_gradients += hosts.total(kernel.probe_cost)
        kernel.probe(positions)

    def load(self, chain: Chain, window: Window | None = None, filled: int = 0) -> None:
        """Set every chain's state, and the open window if there is one."""
        placement, ids = self.placement, np.arange(self.num_chains, dtype=np.uint32)

        def load_group(index: int) -> Carry:
            sums = placement.shard(self._blank()) if window is None else self._group(window, index)
            return Carry(self._group(ids, index), self._group(chain, index), sums, None)

        self._unloaded, self._groups = None, []  # Free the old state first.
        self._groups, self.filled = list(map(load_group, range(placement.num_groups))), filled
        if self.workload.kernel.adapts_by_chain:
            self.scale_steps(np.ones(self.num_chains))

    def scale_steps(self, factors: np.ndarray) -> None:
        """Multiply each chain's step size by its own factor, until the next `load`."""
        factors = factors.astype(self.problem.layout.dtype)
        for index, group in enumerate(self._groups):
            self._groups[index] = group._replace(step_scale=self._group(factors, index))

    def unload(self) -> None:
        """Free the devices. Only `chain` works until the next `load`."""
        self._unloaded, self._groups = self.chain(), []
        if self.num_chains * self.num_series > _MANY_SUMS:
            release_freed_memory()

    def chain(self) -> Chain:
        return self._unloaded or self._join([group.chain for group in self._groups])

    def window(self) -> Window:
        """The sums over the last `filled` steps."""
        return self._join([group.window for group in self._groups])

    def close_window(self) -> Window:
        self.filled = 0
        return self.window()

    def advance(self, limit: int, keep_every: int = 0, since_kept: int = 0) -> tuple[int, Any]:
        """Take up to `limit` steps, as many as fit in `_CALL_SECONDS`.

        Returns how many it took and, given `keep_every`, the draws that they completed. Those are
        of this process's chains, and do not cross hosts.
        """
        if not self._is_compiled:
            self._call(0, self._schedule(0, 1, 0))
            self._is_compiled = True
        count = min(limit, self._pace, LONGEST_WINDOW - self.filled, _EPOCH - self.step % _EPOCH)
        if keep_every:
            count = min(count, self.placement.buffers.draws * keep_every - since_kept)
        words = self._schedule(count, keep_every or _EPOCH, since_kept)
        began = time.perf_counter()
        costs, buffers = zip(*self._map(lambda index: self._call(index, words)), strict=True)
        (seconds,) = hosts.largest(time.perf_counter() - began)  # So that all keep one pace.
        self._pace = max(1, min(8 * self._pace, int(count * _CALL_SECONDS / max(seconds, 1e-6))))
        self.step, self.filled = self.step + count, self.filled + count
        self.seconds += seconds
        self.num_gradients += hosts.total(sum(costs))
        if not keep_every:
            return count, None
        num_draws = (since_kept + count) // keep_every
        return count, self._join_own([np.asarray(buffer)[:num_draws] for buffer in buffers])

    def _schedule(self, count: int, keep_every: int, since_kept: int) -> np.ndarray:
        high, low = self.seed.words
        epoch, first = divmod(self.step, _EPOCH)
        schedule = Schedule(high, low, epoch, first, count, self.filled, keep_every, since_kept)
        return np.array(schedule, np.uint32)

    def _call(self, index: int, words: np.ndarray) -> tuple[int, Any]:
        self._groups[index], costs, draws = self._advance(self._groups[index], words)
        return int(np.asarray(costs).sum(dtype=np.int64)), draws

    def _map(self, fn: Callable[[int], Any]) -> list[Any]:
        has_x64, num_threads = jax_internals.setting("jax_enable_x64"), self.placement.num_threads

        def call(index: int) -> Any:
            with jax.enable_x64(has_x64):  # The caller's setting may be local to its thread.
                return jax.block_until_ready(fn(index))

        each = map if num_threads == 1 else _pool(num_threads).map
        with _advice_on_raising():
            return list(each(call, range(self.placement.num_groups)))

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

    def _blank(self) -> Window:
        problem, size = self.problem, self.placement.group_size
        dtype = problem.layout.dtype
        counts = [np.zeros(size, dtype if i < 2 else np.int32) for i in range(len(Counts._fields))]
        origin, sums, squares = (np.zeros((self.num_series, size), dtype) for _ in range(3))
        nonfinite = np.zeros((problem.num_checked, size), np.int32)
        example = NonfiniteGradient(
            *(np.zeros((problem.layout.size, size), t) for t in (dtype, bool))
        )
        return Window(origin, sums, squares, nonfinite, Counts(*counts), example)


@contextlib.contextmanager
def _advice_on_raising() -> Iterator[None]:
    """Compiled code raises only through a callback, as the solvers of Diffrax and Optimistix do."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:  # JAX uses either.
        if "Traceback" not in str(error):
            raise
        raise type(error)(
            "The density raised an error at a point that a chain proposed. Chains also try points "
            "that they will reject, so return -jnp.inf where it cannot be computed: give a solver "
            f"`throw=False`, and test its result with jnp.where.\n\n{error}"
        ) from error


@functools.cache
def _pool(num_threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_threads, thread_name_prefix="gmala")


def _start(workload: Workload, mesh: Mesh | None, positions: Any) -> Any:
    return _sharded(loop.start, mesh, workload, positions)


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
