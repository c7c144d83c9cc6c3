"""The interface through which runs and warm-up advance chains, on the host or on devices."""

import abc
import time
from typing import Any

import numpy as np

from gmala_jax._arguments.seeds import Seed
from gmala_jax._engine import hosts
from gmala_jax._engine.workload import Offsets, Problem, Workload
from gmala_jax._kernels.kernels import Kernel
from gmala_jax._kernels.moves import Chain
from gmala_jax._statistics.running_sums import (
    LONGEST_WINDOW,
    Counts,
    NonfiniteGradient,
    RunningSums,
    Window,
)

EPOCH = 2**30  # Steps that one 32-bit counter serves.
# The aim for one `advance`: short enough for progress and interrupts, long enough to hide overhead.
_CALL_SECONDS = 0.25


class Ensemble(abc.ABC):
    """Chains that advance together. Arrays come and go on the host, with the chain axis last.

    Under `jax.distributed` each process advances its own share, but takes and returns arrays over
    all chains. So the code above this class runs in lockstep without knowing of it.

    Attributes:
        step: The number of the next step, which with the seed fixes its noise.
        filled: How many steps the open window holds.
        seconds: The time spent in steps.
        num_gradients: All that were evaluated, in every process, padding included.
    """

    devices: tuple[Any, ...]

    def __init__(self, problem: Problem, workload: Workload, num_chains: int, seed: Seed) -> None:
        self.problem, self.workload, self.num_chains = problem, workload, num_chains
        self.seed, self.num_series = seed.child("noise"), problem.num_series(workload.kernel)
        self.step, self.filled, self.seconds, self.num_gradients = 0, 0, 0.0, 0
        self._own, self._pace = hosts.own_chains(num_chains), 1

    @abc.abstractmethod
    def use(self, workload: Workload) -> None:
        """Change the kernel or the offsets. After a change of coordinates, `load` again."""

    @abc.abstractmethod
    def evaluate(self, positions: np.ndarray) -> tuple[Chain, Offsets]:
        """Return the chains at one position for each, or each rung, in the user's coordinates."""

    @abc.abstractmethod
    def load(self, chain: Chain, window: Window | None = None, filled: int = 0) -> None:
        """Set every chain's state, and the open window if there is one."""

    @abc.abstractmethod
    def unload(self) -> None:
        """Free the devices. Only `chain` works until the next `load`."""

    @abc.abstractmethod
    def chain(self) -> Chain:
        """Every chain's state."""

    @abc.abstractmethod
    def window(self) -> Window:
        """The sums over the last `filled` steps."""

    def close_window(self) -> Window:
        self.filled = 0
        return self.window()

    def add_window(self, totals: RunningSums) -> RunningSums:
        """`totals` with the open window. Until they are `fetched`, they may lie on the devices."""
        return totals.add(self.window(), self.filled)

    def fetched(self, totals: RunningSums) -> RunningSums:
        return totals

    def probe(self, kernel: Kernel, positions: np.ndarray) -> None:
        self.num_gradients += hosts.total(kernel.probe_cost)
        kernel.probe(positions)

    def advance(self, limit: int, keep_every: int = 0, since_kept: int = 0) -> tuple[int, Any]:
        """Take up to `limit` steps, as many as fit in `_CALL_SECONDS`.

        Returns how many it took and, given `keep_every`, the draws that they completed. Those are
        of this process's chains, and do not cross hosts.
        """
        room = self._prepare(keep_every, since_kept)
        count = min(
            limit, room, self._pace, LONGEST_WINDOW - self.filled, EPOCH - self.step % EPOCH
        )
        began = time.perf_counter()
        draws = self._take_steps(count, keep_every, since_kept)
        (seconds,) = hosts.largest(time.perf_counter() - began)  # So that all keep one pace.
        self._pace = max(1, min(8 * self._pace, int(count * _CALL_SECONDS / max(seconds, 1e-6))))
        self.filled, self.seconds = self.filled + count, self.seconds + seconds
        return count, draws

    @abc.abstractmethod
    def _prepare(self, keep_every: int, since_kept: int) -> int:
        """Compile what the next steps need, and return how many one call has room for."""

    @abc.abstractmethod
    def _take_steps(self, count: int, keep_every: int, since_kept: int) -> np.ndarray | None:
        """Add them to the window, to `step` and to `num_gradients`, and return the kept draws."""

    def _blank_window(self, size: int) -> Window:
        problem, dtype = self.problem, self.problem.layout.dtype
        counts = [np.zeros(size, dtype if i < 2 else np.int32) for i in range(len(Counts._fields))]
        origin, sums, squares = (np.zeros((self.num_series, size), dtype) for _ in range(3))
        nonfinite = np.zeros((problem.num_checked, size), np.int32)
        example = NonfiniteGradient(
            *(np.zeros((problem.layout.size, size), t) for t in (dtype, bool))
        )
        return Window(origin, sums, squares, nonfinite, Counts(*counts), example)
