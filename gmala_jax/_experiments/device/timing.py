"""Whole calls of `run` by the clock, for one target and one number of chains."""

import dataclasses
import functools
import time
from collections.abc import Iterator

import jax
import numpy as np

from gmala_jax._experiments.device.cases import Case
from gmala_jax._experiments.measurement import Measurement, measure
from gmala_jax._kernels.base import Sampler
from gmala_jax._run import run
from gmala_jax._system.hardware import NoRoomError, require_memory


@dataclasses.dataclass
class Trial:
    """The samplers' runs on one target, with one number of chains.

    Attributes:
        runs: Each one's `seconds` is the time of a whole call, after compilation.
        compile_seconds: The time of a first call of one step, which is mostly compilation.
        skipped: Why each of the other samplers has no run.
    """

    target: str
    num_chains: int
    exact_mean: float | None
    runs: dict[str, Measurement] = dataclasses.field(default_factory=dict)
    compile_seconds: dict[str, float] = dataclasses.field(default_factory=dict)
    skipped: dict[str, str] = dataclasses.field(default_factory=dict)

    def measure(self, case: Case, seed: int, dtype: str, num_steps: int | None) -> Iterator[str]:
        """Run the samplers in turn. Each one's name is yielded before it starts."""

        @functools.cache
        def starts() -> np.ndarray:
            size = 24 * case.dimension * self.num_chains
            require_memory(size, f"The starts of {self.num_chains:,} chains", "Run fewer.")
            return case.draw(seed, self.num_chains).astype(dtype)

        for name, sampler in case.samplers.items():
            yield name
            try:
                self._time(name, sampler, case, starts(), seed, num_steps or case.num_steps(name))
            except (NoRoomError, MemoryError, jax.errors.JaxRuntimeError) as error:
                self.skipped[name] = " ".join(str(error).split())[:300]

    def _time(
        self, name: str, sampler: Sampler, case: Case, starts: np.ndarray, seed: int, num_steps: int
    ) -> None:
        def timed(num_steps: int, burn_in: int) -> Measurement:
            call = functools.partial(run, sampler, starts, key=seed, observable=case.observable)
            began = time.perf_counter()
            result = call(num_steps=num_steps, burn_in=burn_in, progress=False)
            seconds = time.perf_counter() - began
            if result.is_partial:
                raise KeyboardInterrupt
            return dataclasses.replace(measure(result), seconds=seconds)

        self.compile_seconds[name] = timed(1, 0).seconds
        self.runs[name] = timed(num_steps, case.burn_in)
