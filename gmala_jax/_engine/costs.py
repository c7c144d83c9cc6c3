"""What a gradient, a step, a fit and a compilation cost, from counts and never from the clock.

The unit is about a second on the machine of docs/benchmarks.md. A factor of two is near enough for
every decision, and one key gives one choice, on any machine and under any load.
"""

import math
from typing import NamedTuple

from gmala_jax._density.program_size import ProgramSize
from gmala_jax._maps.curved.map import MOST_CURVED
from gmala_jax._maps.map import FittedMap, Map

OPERATION = 2.5e-10  # One of the operations that `ProgramSize.work` counts.
# One entry of a Cholesky factor at one node of a latent fit: to compute, interpolate and test it.
FACTOR_ENTRY = 3e-6
_NUM_THREADS = 2
_COORDINATE_WORK = 20  # What an integrator does to each coordinate in a substep.
_COMPILED_SUBSTEP = 1e-6  # For each chain, apart from the arithmetic.
_HOST_SUBSTEP = 120e-6  # For all chains: the call of the gradient, and the integrator in NumPy.
_ARRAY_CALL = 1e-6  # One call of NumPy, on a few rows.
_LAUNCH = 0.1e-6  # Of one equation, in compiled code that is no loop.
_HOST_STEP = 300e-6  # A step's noise, Metropolis test and sums, in NumPy.
_COMPILED_STEP = 30e-6  # The same in compiled code.
_STEPS_PROGRAM = 0.65  # Compiling a kernel's steps, apart from the density and the map.
_LADDER_PROGRAM = 4.0  # The same for a tempering ladder.


class Costs(NamedTuple):
    """The predicted costs of sampling one density, with a few chains on a CPU."""

    density: ProgramSize
    dimension: int

    def gradient(self, map: Map | None = None) -> float:
        """A substep of one chain, in compiled code on one core."""
        map_work = map.work if isinstance(map, FittedMap) else 0
        work = self.density.work + map_work + _COORDINATE_WORK * self.dimension
        return _COMPILED_SUBSTEP + work * OPERATION

    def compiled_step(self, map: Map | None, num_chains: int, num_gradients: float) -> float:
        """A step of all chains, in which each takes `num_gradients`."""
        return _COMPILED_STEP + num_gradients * num_chains * self.gradient(map) / _NUM_THREADS

    def host_step(self, map: Map | None, num_chains: int, num_gradients: float) -> float:
        """The same in NumPy, where the second core helps little."""
        calls = _HOST_SUBSTEP + _LAUNCH * self.density.length + _ARRAY_CALL * _array_calls(map)
        return _HOST_STEP + num_gradients * (calls + num_chains * self.gradient(map))

    def probes(self, count: int) -> float:
        """So many gradients at points that a fit chooses, eight at a time."""
        return self.host_step(None, 8, count / 8)

    def latent_fit(self) -> float:
        """A first fit, for two hyperparameters and a sparse Hessian."""
        return 0.1 + self.probes(1500) + 1e-4 * self.dimension

    def curved_term(self) -> float:
        """The search for one term of a curved map, or for none at one coordinate."""
        return 0.0015 * (2 + min(self.dimension, MOST_CURVED))

    def curved_fit(self) -> float:
        """With about a term for each coordinate, and the check of its tails."""
        return self.curved_term() * (2 + min(self.dimension, MOST_CURVED)) + self.probes(2500)

    @property
    def gradient_compilation(self) -> float:
        """Compiling the gradient, which every call must do first."""
        return _compilation(self.density.length)

    def steps_compilation(self, map: Map | None, has_ladder: bool = False) -> float:
        length = self.density.length + (map.num_equations if isinstance(map, FittedMap) else 0)
        return (_LADDER_PROGRAM if has_ladder else _STEPS_PROGRAM) + _compilation(length)


def _compilation(length: int) -> float:
    """Tracing and compiling so many equations. XLA fuses a longer program's into fewer kernels."""
    return 0.03 * math.sqrt(length) + 2e-4 * length


def _array_calls(map: Map | None) -> int:
    return map.num_array_calls if isinstance(map, FittedMap) else 0
