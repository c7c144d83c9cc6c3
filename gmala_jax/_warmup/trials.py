"""The warm-up ensemble: try settings for some steps, and measure how it mixed."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from gmala_jax._density.density import Point
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._engine.progress import Show
from gmala_jax._engine.workload import Workload
from gmala_jax._kernels.moves import Chain
from gmala_jax._maps.map import History
from gmala_jax._statistics.running_sums import LONGEST_WINDOW, NonfiniteGradient, RunningSums
from gmala_jax._statistics.series import monitored
from gmala_jax._statistics.stationarity import escaped
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.settings import Settings

# With an observable to serve, the other series still have to mix, or the run could not be trusted.
_WEIGHT_OF_THE_REST = 0.1
_LONGEST_TIME = 1e6  # What chains that do not move at all are given.
_EDGE_RATE = 0.02  # Of proposals that are not finite: more than overflow explains.
_MOST_ROWS = 8192  # For a fit. More would cost time and change little.


class Trial(NamedTuple):
    """What some steps under one choice of settings showed.

    Attributes:
        times: Each series' autocorrelation time in steps: asymptotic variance ÷ variance.
        shift: The largest shift of a series between the first and last stretch, in standard errors.
        snapshots: Points whose arrays are shaped (snapshot, chain, ...), in float64.
        last: The last of them, as the ensemble holds it.
        loss: What tuning minimises: the time that matters × the gradients of a step.
        example: A place where the gradient failed, if the chains met one.
    """

    settings: Settings
    num_steps: int
    acceptance_rate: float
    nonfinite_rate: float
    times: np.ndarray
    shift: float
    snapshots: Point
    last: Point
    loss: float
    example: NonfiniteGradient | None

    @property
    def has_edge(self) -> bool:
        """Whether the chains keep meeting a hard edge of the support."""
        return self.nonfinite_rate > _EDGE_RATE

    @property
    def has_escaped(self) -> bool:
        """Whether some coordinate has run away, so that more warm-up could only overflow."""
        x, _, gradient, _ = self.last.original
        return bool(escaped(np.asarray(x), np.asarray(gradient), self.has_edge).any())

    @property
    def slowest(self) -> float:
        return _soft_maximum(self.times)


class TuningChains:
    """Chains that go on from one trial to the next. No estimate is ever taken from them."""

    def __init__(self, request: Request, settings: Settings, num_chains: int, show: Show) -> None:
        problem, seed = request.problem, request.seed.child("warm-up")
        self.problem, self.settings, self.show = problem, settings, show
        self.rng = seed.child("choices").generator()
        # It is laid out to keep draws, as `sample` is, so that both share one compilation.
        self.ensemble = Ensemble(
            problem, self._workload(settings), num_chains, seed, keeps_draws=True
        )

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

    def use(self, settings: Settings, positions: np.ndarray | None = None) -> None:
        """Take up settings, and move the chains if `positions` are given."""
        if positions is None and settings.map is not self.settings.map:
            positions = self.positions
        workload = self._workload(settings)
        self.ensemble.use(dataclasses.replace(workload, offsets=self.ensemble.workload.offsets))
        self.settings = settings
        if positions is not None:
            point = self.evaluate(positions)
            z = point.position
            directions: Any = self.rng.choice(np.array([-1, 1], z.dtype), len(z))
            self.ensemble.load(Chain(jax.tree.map(np.transpose, point), directions))
            centre = np.median(z[:, monitored(z.shape[1])], axis=0)
            offsets = workload.offsets._replace(centre=centre)
            self.ensemble.use(dataclasses.replace(workload, offsets=offsets))

    def probe(self, settings: Settings) -> None:
        """Raise the ValueError with which a run would refuse `settings`."""
        kernel = self._workload(settings).kernel
        self.ensemble.probe(kernel, self.positions[:: self.num_chains // 8])

    def accept(self, settings: Settings, num_steps: int) -> float:
        """Take a few steps, and return their acceptance rate."""
        self.use(settings)
        return 1 - float(self._advance(num_steps).counts.rejections.mean()) / num_steps

    def measure(self, settings: Settings, num_steps: int, num_snapshots: int = 4) -> Trial:
        self.use(settings)
        problem, stretch = self.problem, min(-(-num_steps // num_snapshots), LONGEST_WINDOW)
        totals = RunningSums.empty(problem.num_series, problem.num_checked, self.num_chains)
        points, means, before = [], [], self.num_gradients
        for _ in range(num_snapshots):
            window = self._advance(stretch)
            totals = totals.add(window, stretch)
            means = [*means[:1], window.origin + window.sums / stretch]
            points.append(self.ensemble.chain().point)
        shifts = (means[-1] - means[0])[problem.rows.logdensity.start :]
        shift = np.abs(shifts.mean(1)) / shifts.std(1) * np.sqrt(self.num_chains)
        times, num_steps = _autocorrelation_times(totals), totals.num_steps
        time = _soft_maximum(times)
        if not problem.observes_parameters and np.isfinite(times[problem.rows.observed]).any():
            time = _soft_maximum(times[problem.rows.observed]) + _WEIGHT_OF_THE_REST * time
        return Trial(
            settings,
            num_steps,
            acceptance_rate=1 - float(totals.counts.rejections.mean()) / num_steps,
            nonfinite_rate=float(totals.counts.nonfinite_moves.mean()) / num_steps,
            times=times,
            shift=float(np.nan_to_num(shift).max()),
            snapshots=jax.tree.map(lambda *a: np.stack([p.T for p in a], dtype=float), *points),
            last=points[-1],
            loss=time * (self.num_gradients - before) / (self.num_chains * num_steps),
            example=totals.example,
        )

    def history(self, trial: Trial, chains: np.ndarray | slice = slice(None)) -> History:
        """The positions and gradients of some chains at all the snapshots of a trial."""
        x, _, g, _ = trial.snapshots.original
        x, g = (np.asarray(a)[:, chains].reshape(-1, a.shape[-1]) for a in (x, g))
        rows = np.flatnonzero(np.isfinite(g).all(axis=1))
        rows = rows[:: max(1, -(-len(rows) // _MOST_ROWS))]
        facts = self.problem.layout.dtype, trial.has_edge
        return History(x[rows], g[rows], *facts, lambda x: self.evaluate(x).original, self.rng)

    def _workload(self, settings: Settings) -> Workload:
        return self.problem.workload(settings.sampler(self.problem.density.fn))

    def _advance(self, num_steps: int) -> Any:
        ensemble = self.ensemble
        while ensemble.filled < num_steps:
            ensemble.advance(num_steps - ensemble.filled)
            self.show(f"Tuning, step {ensemble.step:,}", 0, None)
        return ensemble.close_window()


def _autocorrelation_times(totals: RunningSums) -> np.ndarray:
    """Steps × the variance between chains ÷ the variance within them.

    Against the total variance the estimate could not exceed the trial's length. Against this one
    it keeps growing with the true time, so that even poor settings are ranked.
    """
    between = (np.sum(totals.sums, axis=0) / totals.num_steps).var(axis=1)
    total = totals.scatter / (totals.num_steps * totals.num_chains)
    varies = total > (1e-7 * totals.mean) ** 2
    within = np.maximum(total - between, between * totals.num_steps / _LONGEST_TIME)
    return np.where(varies, (totals.num_steps - 1) * between / within, np.nan)


def _soft_maximum(times: np.ndarray) -> float:
    """The root mean square of the three largest finite times: steadier than the largest."""
    largest = np.sort(times[np.isfinite(times)])[-3:]
    return float(np.sqrt(np.mean(largest**2))) if len(largest) else _LONGEST_TIME
