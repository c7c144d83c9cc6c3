"""The few chains of warm-up, which go on from one stage to the next."""

import dataclasses
import functools
import math
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gmala_jax._controls.training import Target
from gmala_jax._density.density import Point
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._engine.fused import FusedEnsemble
from gmala_jax._engine.goal import most_steps
from gmala_jax._engine.lean.ensemble import LeanEnsemble, suits_lean
from gmala_jax._engine.progress import Show
from gmala_jax._engine.steps import Step
from gmala_jax._engine.workload import Workload
from gmala_jax._maps.map import History
from gmala_jax._statistics.running_sums import LONGEST_WINDOW, RunningSums
from gmala_jax._statistics.series import monitored
from gmala_jax._warmup.budget import Budget
from gmala_jax._warmup.request import NUM_STARTS, Request
from gmala_jax._warmup.settings import Settings
from gmala_jax._warmup.thresholds import LONGEST_SNAPSHOTS
from gmala_jax._warmup.tuned import Stage, Tuned

_STEP_NUMBERS = 2**17  # The most numbers that the positions of one batch of recorded steps hold.


class TuningChains:
    """The chains of one stage. No estimate is ever taken from them.

    They are built from a `Tuned` alone, so a stage that is resumed gives the same bits.
    """

    def __init__(self, request: Request, tuned: Tuned, show: Show) -> None:
        self.request, self.problem, self.show = request, request.problem, show
        self.settings, self._tuned = tuned.settings, tuned
        self.num_chains, self._seed = len(tuned.positions), request.seed.child("warm-up")
        self.rng = self._seed.child("choices").child(tuned.num_gradients).generator()

    @functools.cached_property
    def ensemble(self) -> Ensemble:
        if suits_lean(self.num_chains, self.settings.ladder):
            return self._lean
        # It is laid out to keep draws, as `sample` is, so that both share one compilation.
        workload = self._workload(self.settings)
        fused = FusedEnsemble(self.problem, workload, self.num_chains, self._seed, keeps_draws=True)
        fused.step = self._tuned.num_steps
        return fused

    @functools.cached_property
    def _lean(self) -> LeanEnsemble:
        """The ensemble for a few chains. With a ladder or many chains it only evaluates ℓ."""
        count = self.num_chains if suits_lean(self.num_chains, self.settings.ladder) else NUM_STARTS
        workload = self._workload(self.settings.but(ladder=None))
        lean = LeanEnsemble(self.problem, workload, count, self._seed, math.inf)
        lean.step = self._tuned.num_steps
        return lean

    @property
    def num_gradients(self) -> int:
        built = {vars(self)[name] for name in ("ensemble", "_lean") if name in vars(self)}
        return self._tuned.num_gradients + sum(ensemble.num_gradients for ensemble in built)

    @property
    def budget(self) -> Budget:
        return Budget(self.request.costs, self._tuned)

    @property
    def positions(self) -> np.ndarray:
        point, _, rungs, _ = self.ensemble.chain()
        return np.asarray((point.original if rungs is None else rungs.points).position).T

    def tuned(self, **changes: Any) -> Tuned:
        """Where warm-up stands now."""
        fields = {} if "positions" in changes else {"positions": self.positions}
        return self.with_spending(self._tuned)._replace(**fields | changes)

    def with_spending(self, tuned: Tuned) -> Tuned:
        """Return the earlier state `tuned`, with the steps, gradients and compilations so far."""
        steps, compiled = self.ensemble.step, self._tuned.compiled
        return tuned._replace(num_steps=steps, num_gradients=self.num_gradients, compiled=compiled)

    def evaluate(self, positions: np.ndarray) -> Point:
        """Return the points at any number of rows of positions, with that axis first."""
        points = self._lean.points_at(positions)
        self._report()
        return points

    @property
    def target(self) -> Target:
        """What control variates are fitted with, in the coordinates of the settings in use."""
        return self._lean.target

    def history(
        self, x: np.ndarray | None = None, g: np.ndarray | None = None, has_edge: bool = False
    ) -> History:
        """What a fit needs: some rows, if there are any yet, and a way to ask for more."""
        layout = self.problem.layout
        blank = History.blank(layout.size, layout.dtype, self.evaluate, self.rng)
        return blank if x is None else blank._replace(positions=x, gradients=g, has_edge=has_edge)

    def use(self, settings: Settings, positions: np.ndarray | None = None) -> None:
        """Switch to `settings`. If the map or the family changes, pass `positions` too."""
        ensemble, workload = self.ensemble, self._workload(settings)
        ensemble.use(dataclasses.replace(workload, offsets=ensemble.workload.offsets))
        self.settings = settings
        if positions is not None:
            chain, _ = ensemble.evaluate(positions.T)
            z = np.asarray(chain.point.position).T
            directions: Any = self.rng.choice(np.array([-1, 1], z.dtype), len(z))
            ensemble.load(chain._replace(direction=directions))
            centre = np.median(z[:, monitored(z.shape[1])], axis=0)
            offsets = workload.offsets._replace(centre=centre)
            ensemble.use(dataclasses.replace(workload, offsets=offsets))

    def plan(self, num_steps: int) -> None:
        """Use compiled steps if they exist, or if the next `num_steps` would repay compiling."""
        settings = self.settings
        if 0 < self.budget.steps_to_repay_compiling(settings) <= num_steps:
            self._tuned = self._tuned._replace(compiled=(*self._tuned.compiled, settings.program))
        if isinstance(self.ensemble, LeanEnsemble):
            self.ensemble.compiled_from = 0 if self.budget.is_compiled(settings) else math.inf

    def record(self, step_sizes: np.ndarray, num_steps: int) -> Step:
        """Take steps, each chain with a size of its own, and return them stacked."""
        self._lean.step_scales = step_sizes / self.settings.step_size
        steps = self._lean.record(num_steps)
        self._report()
        return steps

    def stride(self, num_draws: int) -> int:
        """The steps between `snapshots`. A fit needs only four in each autocorrelation time."""
        cap = most_steps(self.request.costs, self.num_chains, self.settings.step_cost)
        longest = LONGEST_SNAPSHOTS * cap * self.num_chains / num_draws
        return max(1, int(min(self._tuned.autocorrelation_time / 4, longest)))

    def snapshots(self, num_draws: int, stride: int) -> Point:
        """Take steps, and return every `stride`-th point, shaped (chain, snapshot, ...)."""
        num_steps = stride * max(num_draws // self.num_chains, 2)
        self.plan(num_steps)
        sizes, parts = np.full(self.num_chains, self.settings.step_size), list[Point]()
        room = max(1, _STEP_NUMBERS // (self.num_chains * self.problem.layout.size))
        for done in range(0, num_steps, room):
            points = self.record(sizes, min(room, num_steps - done)).chain.point
            kept = np.flatnonzero((done + 1 + np.arange(len(points.logdensity))) % stride == 0)
            parts.append(jax.tree.map(lambda a, kept=kept: np.moveaxis(a[kept], -1, 0), points))
        return jax.tree.map(lambda *each: np.concatenate(each, axis=1), *parts)

    def advance(self, num_steps: int) -> RunningSums:
        """Take some steps, and return their sums."""
        ensemble = self.ensemble
        totals = RunningSums.empty(ensemble.num_series, self.problem.num_checked, self.num_chains)
        self.plan(num_steps)
        while (length := min(num_steps - totals.num_steps, LONGEST_WINDOW)) > 0:
            while ensemble.filled < length:
                ensemble.advance(length - ensemble.filled)
                self._report()
            totals = totals.add(ensemble.close_window(), length)
        return totals

    def probe(self, settings: Settings) -> None:
        """Raise the ValueError with which a run would refuse `settings`."""
        self.ensemble.probe(self._workload(settings).kernel, self.positions)

    def _report(self) -> None:
        """Show progress, with no total before the bulk is reached or while a ladder is tuned."""
        tuned, done = self._tuned, self.num_gradients
        total = done + tuned.wanted_ess * tuned.cost
        is_known = tuned.stage not in (Stage.BULK, Stage.MODES, Stage.RUNGS, Stage.LADDER)
        self.show(f"Warm-up: {tuned.stage}, {done:,} gradients", done, total if is_known else None)

    def _workload(self, settings: Settings) -> Workload:
        layout = self.problem.layout
        workload = self.problem.workload(settings.sampler(self.problem.density.fn), settings.ladder)
        if self._tuned.stage is not Stage.BULK:
            return workload
        climb = np.asarray(far_beyond_chance(layout.size), layout.dtype)
        return eqx.tree_at(lambda w: w.kernel.mover.least_climb, workload, climb)


def far_beyond_chance(dimension: int) -> float:
    """A change of ℓ that a chain in equilibrium does not make in a few steps."""
    return 20 + 2 * dimension
