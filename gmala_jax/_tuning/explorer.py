"""The warm-up ensemble: try a design for some steps, and measure how it mixed."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._engine.progress import Show
from gmala_jax._engine.workload import Problem
from gmala_jax._kernels.moves import Chain
from gmala_jax._parts.density import Density, Point
from gmala_jax._parts.seeds import Seed
from gmala_jax._statistics.ledger import LONGEST_WINDOW, Ledger, NonfiniteGradient
from gmala_jax._statistics.series import monitored
from gmala_jax._statistics.stationarity import escaped
from gmala_jax._tuning.design import Design

# With an observable to serve, the other series still have to mix, or the run could not be trusted.
_WEIGHT_OF_THE_REST = 0.1
_LONGEST_TIME = 1e6
_WALL_RATE = 0.02


class Trial(NamedTuple):
    """What some steps of one design showed.

    Attributes:
        times: Each series' autocorrelation time in steps: asymptotic variance ÷ variance.
        drift: The largest shift of a series between the first and last stretch, in standard errors.
        snapshots: Points whose arrays are shaped (snapshot, chain, ...), in float64.
        last: The last of them, as the ensemble holds it.
        loss: What tuning minimises: the time that matters × the gradients of a step.
        example: A place where the gradient failed, if the chains met one.
    """

    design: Design
    num_steps: int
    acceptance_rate: float
    nonfinite_rate: float
    times: np.ndarray
    drift: float
    snapshots: Point
    last: Point
    loss: float
    example: NonfiniteGradient | None

    @property
    def has_walls(self) -> bool:
        """Whether the chains keep meeting a hard edge of the support."""
        return self.nonfinite_rate > _WALL_RATE

    @property
    def has_escaped(self) -> bool:
        """Whether some coordinate has run away, so that more warm-up could only overflow."""
        x, _, gradient, _ = self.last.original
        return bool(escaped(np.asarray(x), np.asarray(gradient), self.has_walls).any())

    @property
    def slowest(self) -> float:
        return _soft_maximum(self.times)


class Explorer:
    """Chains that go on from one trial to the next. No estimate is ever taken from them.

    Attributes:
        has_goal: Whether to tune for the observable, rather than for every coordinate.
    """

    def __init__(
        self,
        problem: Problem,
        density: Density,
        design: Design,
        num_chains: int,
        seed: Seed,
        has_goal: bool,
        show: Show,
    ) -> None:
        self.problem, self.density, self.has_goal = problem, density, has_goal
        self.design, self.rng, self.show = design, seed.child("choices").generator(), show
        workload = problem.workload(design.sampler(density))
        # It is laid out to keep draws, as `sample` is, so that both share one compilation.
        self.ensemble = Ensemble(problem, workload, num_chains, seed, keeps_draws=True)

    @property
    def num_gradients(self) -> int:
        return self.ensemble.num_gradients

    @property
    def num_chains(self) -> int:
        return self.ensemble.num_chains

    @property
    def positions(self) -> np.ndarray:
        return np.asarray(self.ensemble.chain().point.original.position).T

    def evaluate(self, positions: np.ndarray) -> Any:
        """Return the points at up to one position a chain, with the chain axis first."""
        padded = np.resize(positions, (self.num_chains, positions.shape[1]))
        point, _ = self.ensemble.evaluate(padded.T)
        return jax.tree.map(lambda a: a.T[: len(positions)], point)

    def use(self, design: Design, positions: np.ndarray | None = None) -> None:
        """Take up a design, and move the chains if `positions` are given."""
        if positions is None and design.map is not self.design.map:
            positions = self.positions
        workload = self.problem.workload(design.sampler(self.density))
        self.ensemble.use(dataclasses.replace(workload, anchors=self.ensemble.workload.anchors))
        self.design = design
        if positions is not None:
            point = self.evaluate(positions)
            z = point.position
            directions: Any = self.rng.choice(np.array([-1, 1], z.dtype), len(z))
            self.ensemble.load(Chain(jax.tree.map(np.transpose, point), directions))
            centre = np.median(z[:, monitored(z.shape[1])], axis=0)
            anchors = workload.anchors._replace(centre=centre)
            self.ensemble.use(dataclasses.replace(workload, anchors=anchors))

    def probe(self, design: Design) -> None:
        """Raise the ValueError with which a run would refuse `design`."""
        kernel = self.problem.workload(design.sampler(self.density)).kernel
        self.ensemble.probe(kernel, self.positions[:: self.num_chains // 8])

    def accept(self, design: Design, num_steps: int) -> float:
        """Take a few steps, and return their acceptance rate."""
        self.use(design)
        return 1 - float(self._advance(num_steps).counts.rejections.mean()) / num_steps

    def explore(self, design: Design, num_steps: int, num_snapshots: int = 4) -> Trial:
        self.use(design)
        problem, stretch = self.problem, min(-(-num_steps // num_snapshots), LONGEST_WINDOW)
        ledger = Ledger.empty(problem.num_series, problem.num_checked, self.num_chains)
        points, means, before = [], [], self.num_gradients
        for _ in range(num_snapshots):
            window = self._advance(stretch)
            ledger = ledger.add(window, stretch)
            means = [*means[:1], window.origin + window.sums / stretch]
            points.append(self.ensemble.chain().point)
        shifts = (means[-1] - means[0])[problem.rows.logdensity.start :]
        drift = np.abs(shifts.mean(1)) / shifts.std(1) * np.sqrt(self.num_chains)
        times, num_steps = _autocorrelation_times(ledger), ledger.num_steps
        time = _soft_maximum(times)
        if self.has_goal and np.isfinite(times[problem.rows.observed]).any():
            time = _soft_maximum(times[problem.rows.observed]) + _WEIGHT_OF_THE_REST * time
        return Trial(
            design,
            num_steps,
            acceptance_rate=1 - float(ledger.counts.rejections.mean()) / num_steps,
            nonfinite_rate=float(ledger.counts.nonfinite_moves.mean()) / num_steps,
            times=times,
            drift=float(np.nan_to_num(drift).max()),
            snapshots=jax.tree.map(lambda *a: np.stack([p.T for p in a], dtype=float), *points),
            last=points[-1],
            loss=time * (self.num_gradients - before) / (self.num_chains * num_steps),
            example=ledger.example,
        )

    def _advance(self, num_steps: int) -> Any:
        ensemble = self.ensemble
        while ensemble.filled < num_steps:
            ensemble.advance(num_steps - ensemble.filled)
            self.show(f"Tuning, step {ensemble.step:,}", 0, None)
        return ensemble.close_window()


def _autocorrelation_times(ledger: Ledger) -> np.ndarray:
    """Steps × the variance between chains ÷ the variance within them.

    Against the total variance the estimate could not exceed the trial's length. Against this one
    it keeps growing with the true time, so that even poor designs are ranked.
    """
    between = (np.sum(ledger.sums, axis=0) / ledger.num_steps).var(axis=1)
    total = ledger.scatter / (ledger.num_steps * ledger.num_chains)
    varies = total > (1e-7 * ledger.mean) ** 2
    within = np.maximum(total - between, between * ledger.num_steps / _LONGEST_TIME)
    return np.where(varies, (ledger.num_steps - 1) * between / within, np.nan)


def _soft_maximum(times: np.ndarray) -> float:
    """The root mean square of the three largest finite times: steadier than the largest."""
    largest = np.sort(times[np.isfinite(times)])[-3:]
    return float(np.sqrt(np.mean(largest**2))) if len(largest) else _LONGEST_TIME
