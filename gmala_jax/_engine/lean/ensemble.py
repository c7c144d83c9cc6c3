"""An ensemble of a few chains, which saves compiling the fused loop."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gmala_jax._arguments.seeds import Seed
from gmala_jax._controls.training import Target
from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.density import Point
from gmala_jax._density.namespace import as_jax
from gmala_jax._density.over_rows import OverRows
from gmala_jax._engine import hosts
from gmala_jax._engine.ensemble import EPOCH, Ensemble
from gmala_jax._engine.lean.compiled_steps import CompiledSteps
from gmala_jax._engine.lean.gradients import Gradients
from gmala_jax._engine.lean.host_steps import HostSteps, runs_on_host
from gmala_jax._engine.lean.window import add_steps
from gmala_jax._engine.noise import draw_noise, shared_uniform, threefry
from gmala_jax._engine.placement import place
from gmala_jax._engine.steps import Step, draw_stats
from gmala_jax._engine.threads import advice_on_raising
from gmala_jax._engine.workload import Offsets, Problem, Workload, monitors_at
from gmala_jax._kernels.kernels import Noise
from gmala_jax._kernels.moves import Chain
from gmala_jax._kernels.tempering.ladder import Ladder
from gmala_jax._maps.map import FittedMap, Map, RowMap, in_coordinates
from gmala_jax._statistics.running_sums import Window
from gmala_jax._statistics.series import monitored
from gmala_jax._system.hardware import is_accelerated

_MOST_CHAINS = 16
_STEP_NUMBERS = 2**17  # In the positions of the steps that are held at once.
_NOISE_STEPS = 32  # Noise is drawn this many steps ahead, to spread the overhead of NumPy's calls.
_NOISE_NUMBERS = 2**13  # Fewer steps are drawn ahead if their normals would exceed this.

Stepper = Callable[[Chain, Noise, np.ndarray], tuple[Step, int]]


def suits_lean(num_chains: int, ladder: Ladder | None) -> bool:
    return num_chains <= _MOST_CHAINS and ladder is None


class LeanEnsemble(Ensemble):
    """The chains, their noise and their sums are NumPy's arrays. No ladder or `log_weight` runs.

    Attributes:
        compiled_from: The step from which the steps are compiled. Those before it are taken in
            NumPy, if the kernel allows that.
        step_scales: Each chain's own factor on the step size, until the next `load`.
    """

    def __init__(
        self,
        problem: Problem,
        workload: Workload,
        num_chains: int,
        seed: Seed,
        compiled_from: float,
    ) -> None:
        super().__init__(problem, workload, num_chains, seed)
        self._placement = place(problem, workload, len(self._own), False, is_sharded=False)
        self.devices, self.compiled_from = self._placement.devices, compiled_from
        self._gradients = Gradients(
            problem.density.for_values, len(self._own), self._placement.most_chains
        )
        self.use(workload)

    def use(self, workload: Workload) -> None:
        self.workload, self._steppers, self._noise_ahead = workload, dict[bool, Stepper](), None

    def points_at(self, rows: np.ndarray) -> Point:
        """The points at any number of rows of positions, in the user's coordinates, as rows."""
        own, before = rows[hosts.own_chains(len(rows))], self._gradients.count
        with advice_on_raising():
            points = self._gradients(own.astype(self.problem.layout.dtype))
        self.num_gradients += hosts.total(self._gradients.count - before)
        return _transposed(hosts.join_chains(_transposed(points), len(rows)))

    @property
    def target(self) -> Target:
        """What a fit of control variates asks of the density and the observable."""
        map, dtype = self.workload.kernel.dynamics.map, self.problem.layout.dtype

        def evaluate(z: np.ndarray) -> Point:
            """The points keep the given z: in a funnel's neck, z → x → z loses it to rounding."""
            z = z.astype(dtype)
            return _to_map_coordinates(map, self.points_at(_to_user_coordinates(map, z)))._replace(
                position=z
            )

        return Target(evaluate, self._observable or np.asarray)

    def evaluate(self, positions: np.ndarray) -> tuple[Chain, Offsets]:
        point = _transposed(
            _to_map_coordinates(self.workload.kernel.dynamics.map, self.points_at(positions.T))
        )
        z = point.position
        offsets = Offsets(z[monitored(len(z))], z[:0], z[:0])
        return Chain(point, as_jax(np.ones_like(point.logdensity))), offsets

    def load(self, chain: Chain, window: Window | None = None, filled: int = 0) -> None:
        self._chain, self._window = chain, window or self._blank_window(self.num_chains)
        self.filled, self.step_scales = filled, np.ones(self.num_chains)

    def unload(self) -> None:
        """Nothing is on a device."""

    def chain(self) -> Chain:
        return self._chain

    def window(self) -> Window:
        return self._window

    def record(self, count: int) -> Step:
        """Take `count` steps outside any window, and return them shaped (step, ..., chain)."""
        noise = self._noise(count)
        steps, cost = self._stepper()(self._of_own(self._chain), noise, self._own_scales())
        if jax.process_count() > 1:
            steps = jax.tree.map(lambda a: a * np.ones(len(self._own), a.dtype), steps)
            steps = hosts.join_chains(steps, self.num_chains)
        self._chain = jax.tree.map(lambda a: a[-1], steps.chain)
        self.step, self.num_gradients = self.step + count, self.num_gradients + hosts.total(cost)
        return steps

    def _prepare(self, keep_every: int, since_kept: int) -> int:
        self._stepper()
        room = max(1, _STEP_NUMBERS // self._chain.point.position.size)
        return int(min(room, self.compiled_from - self.step)) if self._is_on_host else room

    def _take_steps(self, count: int, keep_every: int, since_kept: int) -> np.ndarray | None:
        def with_steps_second_last(a: np.ndarray) -> np.ndarray:
            return np.broadcast_to(a, (count, self.num_chains)) if a.ndim == 2 else a.swapaxes(0, 1)

        chain, record = jax.tree.map(with_steps_second_last, self.record(count))
        x, centre = chain.point.original.position, np.asarray(self.workload.offsets.centre)
        with np.errstate(all="ignore"):
            f, monitors = self._observed(x), monitors_at(chain.point, as_jax(centre[:, None, None]))
            series = [f, *monitors, self._controlled(f, chain.point)]
            window = self._window if self.filled else self._blank_window(self.num_chains)
            self._window = add_steps(window, np.concatenate(series), record, not self.filled)
        if not keep_every:
            return None
        kept = slice(keep_every - since_kept - 1, None, keep_every)
        return self._of_own(np.concatenate([x, *draw_stats(chain, record)])[:, kept].swapaxes(0, 1))

    @property
    def _is_on_host(self) -> bool:
        is_early = self.step < self.compiled_from and not is_accelerated(self.devices[0])
        return is_early and runs_on_host(self.workload.kernel)

    def _stepper(self) -> Stepper:
        kernel, is_on_host = self.workload.kernel, self._is_on_host
        if is_on_host not in self._steppers:
            if is_on_host:
                self._steppers[True] = HostSteps(kernel, self._gradients)
            else:  # No step is taken, so that compiling is not timed with the steps.
                self._steppers[False] = CompiledSteps(kernel, self.problem.density, self._placement)
                self._steppers[False](self._of_own(self._chain), self._noise(0), self._own_scales())
        return self._steppers[is_on_host]

    def _noise(self, count: int) -> Noise:
        """The noise of the next `count` steps, for this process's chains."""
        first, noise = self._noise_ahead or (0, None)
        if noise is None or not first <= self.step <= first + len(noise.normal) - count:
            ahead = min(_NOISE_NUMBERS // self._chain.point.position.size, _NOISE_STEPS)
            first, noise = self._noise_ahead = self.step, self._drawn(max(count, ahead, 1))
        return noise.of_steps(self.step - first, count)

    def _drawn(self, count: int) -> Noise:
        """The same numbers as the fused loop draws."""
        layout, (high, low) = self.problem.layout, np.array(self.seed.words, np.uint32)
        epoch, first = divmod(self.step, EPOCH)
        steps = as_jax(np.arange(first, min(first + count, EPOCH), dtype=np.uint32))
        with np.errstate(over="ignore"):  # The generator's arithmetic is modulo 2³².
            counters = as_jax(self._own.astype(np.uint32)), as_jax(np.uint32(epoch))
            keys = threefry((high, low), counters)
        sizes = layout.size, self.workload.kernel.num_uniforms
        noise = draw_noise(keys, steps, *sizes, layout.dtype)
        # Each chain's coordinates lie together in memory, as the gradient takes and gives them.
        normal = as_jax(np.ascontiguousarray(noise.normal.mT).mT)
        return Noise(normal, noise.uniform, shared_uniform(low, steps, layout.dtype))

    @functools.cached_property
    def _observable(self) -> OverRows | None:
        return self.problem.summed and OverRows(self.problem.summed)

    def _observed(self, x: np.ndarray) -> np.ndarray:
        """The observable at positions shaped (coordinate, step, chain)."""
        if self._observable is None:
            return x
        return self._observable(x.reshape(len(x), -1).T).T.reshape(-1, *x.shape[1:])

    def _controlled(self, f: np.ndarray, point: Point) -> np.ndarray:
        if (variates := self.workload.variates) is None:
            return f if self.workload.is_controlled else f[:0]
        return f - variates.of_steps(np.asarray(point.position), np.asarray(point.gradient))

    def _own_scales(self) -> np.ndarray:
        return self.step_scales[self._own].astype(self.problem.layout.dtype)

    def _of_own(self, tree: Any) -> Any:
        is_alone = jax.process_count() == 1
        return tree if is_alone else jax.tree.map(lambda a: a[..., self._own], tree)


def _transposed(point: Point) -> Point:
    return jax.tree.map(np.transpose, point)


@np.errstate(all="ignore")
def _to_map_coordinates(map: Map | None, rows: Point) -> Point:
    """Rows of points in a map's coordinates. Only a user's own map needs compiled code for that."""
    if map is None:
        return rows
    if not isinstance(map, FittedMap):
        return jax.tree.map(np.asarray, Compiled(_rows_in_coordinates, map)(rows))
    z, log_volume, score = map.transform_rows(np.asarray(rows.position), np.asarray(rows.gradient))
    return Point(as_jax(z), rows.logdensity + log_volume, as_jax(score), rows)


@np.errstate(all="ignore")
def _to_user_coordinates(map: Map | None, z: np.ndarray) -> np.ndarray:
    """Take rows of positions from a map's coordinates to the user's."""
    if map is None:
        return z
    if isinstance(map, RowMap):
        return map.inverse_rows(z).x
    return np.asarray(Compiled(_inverse_of_rows, map)(z))


def _inverse_of_rows(map: Map, z: jax.Array) -> jax.Array:
    return jax.vmap(map.inverse)(z)[0]


def _rows_in_coordinates(map: Map, rows: Point) -> Point:
    return jax.vmap(functools.partial(in_coordinates, map))(rows)
