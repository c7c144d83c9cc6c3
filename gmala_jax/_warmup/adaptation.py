"""One round of HMC steps, in which each chain adapts its own step size."""

from typing import Any, NamedTuple

import jax
import numpy as np

from gmala_jax._density.density import Point
from gmala_jax._maps.linear.fit import typical_rows
from gmala_jax._maps.map import History
from gmala_jax._statistics.running_sums import Counts, NonfiniteGradient, RunningSums
from gmala_jax._warmup.chains import LONGEST_TIME, TuningChains
from gmala_jax._warmup.settings import QUARTER_TURN, Settings
from gmala_jax._warmup.tuned import Peak, Tuned

_ACCEPTANCE = 0.8
# log ε moves by a gain × the excess acceptance: fast at first, since the map has just changed.
_FIRST_GAIN, _GAIN, _FAST_STEPS = 1.5, 0.4, 6
# Of the step sizes that suited the chains, a low one is kept: it must serve the tighter regions. A
# longer run meets tighter ones, and follows a longer round. So it is a rank, within limits.
_KEPT_RANK, _KEPT_QUANTILES = 12, (0.02, 0.15)
_MOST_CAUTION = 4  # A chain that needs a step this much shorter than most is left to be reported.
_SLACK = 1.3  # A step size or a length within this factor of the right one will do.
# A hard edge refuses trajectories by their length, whatever ε is. This share of them may meet it,
# and each counts as this acceptance, which lowers ε only if little else is accepted.
_EDGE_SHARE, _ACCEPTANCE_AT_EDGE = 0.3, 0.7
EDGE_RATE = 0.02  # Of trajectories that end where ℓ is not finite: more than overflow explains.
_APART = 10  # The variance between chains ÷ that within them, if they are in separate modes.
_MOST_NUMBERS = 2**22  # In a round's positions. Beyond it they are thinned.


class Round(NamedTuple):
    """What a round showed. Its first third, in which the chains settled, is left out.

    Attributes:
        settings: With the one step size that suits all chains.
        step_sizes: Each chain's own, at the end.
        positions: Each chain's latest from which the common step size can move it.
        points: Arrays shaped (snapshot, chain, ...), in float64.
        time: The slowest autocorrelation time, in steps.
        spread: The largest standard deviation of the observable.
    """

    settings: Settings
    step_sizes: np.ndarray
    positions: np.ndarray
    points: Point
    time: float
    spread: float
    has_edge: bool
    example: NonfiniteGradient | None

    @property
    def cost(self) -> float:
        """The gradients for one effective draw."""
        return self.time * self.settings.num_substeps

    @property
    def logdensities(self) -> np.ndarray:
        return np.asarray(self.points.logdensity)

    @staticmethod
    def rows(points: Point, used: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray]:
        """The positions and finite gradients of some chains, one chain after another."""
        pair = points.position, points.gradient
        x, g = (np.asarray(a).swapaxes(0, 1)[used].reshape(-1, a.shape[-1]) for a in pair)
        is_finite = np.isfinite(g).all(axis=1)
        return x[is_finite], g[is_finite]

    def within_chains(self) -> "Round":
        """If the chains are in separate modes, lay those over one another, to fit their shape."""
        z = np.asarray(self.points.position)
        if not (z.mean(axis=0).var(axis=0) > _APART * z.var(axis=0).mean(axis=0)).any():
            return self
        points = jax.tree.map(lambda a: a - a.mean(axis=0) + a.mean(axis=(0, 1)), self.points)
        return self._replace(points=points)

    def history(self, chains: TuningChains, used: np.ndarray | slice = slice(None)) -> History:
        facts = *self.rows(self.points.original, used), chains.problem.layout.dtype, self.has_edge
        return History(*facts, lambda x: chains.evaluate(x).original, chains.rng)

    def outcome(self, chains: TuningChains) -> Tuned:
        tuned = chains.tuned(settings=self.settings, step_sizes=self.step_sizes, time=self.time)
        return tuned._replace(
            num_rounds=tuned.num_rounds + 1,
            wanted_ess=chains.request.wanted_ess(self.cost, self.spread),
            has_edge=self.has_edge,
            example=self.example or tuned.example,
            peak=self._highest(tuned.peak),
        )

    def _highest(self, earlier: Peak | None) -> Peak | None:
        x, heights = (np.asarray(a) for a in self.points.original[:2])
        index = np.unravel_index(heights.argmax(), heights.shape)
        is_higher = earlier is None or heights[index] > earlier.height
        return Peak(float(heights[index]), x[index]) if is_higher else earlier


class _Snapshot(NamedTuple):
    """A few steps: where they ended, their sums, and the step sizes and duration to go on with."""

    point: Point
    sums: RunningSums
    step_sizes: np.ndarray
    duration: float


def adapt(
    chains: TuningChains,
    step_sizes: np.ndarray,
    num_steps: int,
    duration: float,
    most_substeps: float,
) -> Round:
    """Take trajectories of about this `duration`, as far as `most_substeps` substeps allow."""
    settings, size = chains.settings, chains.num_chains * chains.problem.layout.size
    num_snapshots = min(num_steps, int(np.clip(_MOST_NUMBERS // size, 32, 256)))
    stride, longest, snapshots = num_steps // num_snapshots, duration, list[_Snapshot]()
    step_sizes = step_sizes.clip(max=min(duration, settings.quarter_turn))
    for index in range(num_snapshots):
        count = _num_substeps(duration, float(np.median(step_sizes)), most_substeps)
        if abs(np.log(count / chains.settings.num_substeps)) > np.log(_SLACK):
            chains.use(settings.but(num_substeps=count))
        chains.ensemble.scale_steps(step_sizes / settings.step_size)
        sums = chains.advance(stride)
        rates, gain = Counts(*np.divide(sums.counts, stride)), _gain(index)
        duration = min(longest, duration * _duration_factor(rates, gain))
        step_sizes = step_sizes * _step_size_factors(rates, gain)
        step_sizes = step_sizes.clip(1e-30, min(duration, settings.quarter_turn))
        snapshots.append(_Snapshot(chains.ensemble.chain().point, sums, step_sizes, duration))
    return _summarise(chains, snapshots[num_snapshots // 3 :], most_substeps)


def matched_to(settings: Settings, z: np.ndarray, score: np.ndarray) -> Settings:
    """Fit the rotation to these rows, and make a quarter turn along their widest coordinate."""
    if not len(z) or not (is_typical := typical_rows(z, score)).any():
        return settings.but(precision=0.0)
    z, score = z[is_typical], score[is_typical]
    variances, pull = z.var(axis=0), -np.mean((z - z.mean(axis=0)) * score, axis=0)
    # Since Cov(z, g) = −1, the quotient is the variance too, and on a Gaussian it has no noise.
    widest = np.sqrt(np.max(variances / np.fmax(pull, 1)))
    precision = float(np.sqrt(score.var(axis=0).sum() / variances.sum()))
    if not (precision < np.inf and 0 < widest < np.inf):
        return settings.but(precision=0.0)
    settings = settings.but(precision=precision)
    step_size = min(settings.step_size, settings.quarter_turn)
    duration = max(QUARTER_TURN * float(widest), settings.quarter_turn if precision else step_size)
    return settings.but(step_size=step_size, num_substeps=duration / step_size)


def _num_substeps(duration: float, step_size: float, most_substeps: float) -> float:
    """An occasional second substep would make half a turn, which leaves squares as they were."""
    return 1.0 if duration < 1.4 * step_size else min(duration / step_size, most_substeps)


def _gain(index: int) -> float:
    return _FIRST_GAIN if index < _FAST_STEPS else _GAIN


def _step_size_factors(rates: Counts, gain: float) -> np.ndarray:
    acceptance = 1 - rates.rejections + _ACCEPTANCE_AT_EDGE * _at_edges(rates)
    return np.exp(gain * (acceptance - _ACCEPTANCE))


def _duration_factor(rates: Counts, gain: float) -> float:
    return float(np.exp(gain * (_EDGE_SHARE - _at_edges(rates).mean())))


def _at_edges(rates: Counts) -> np.ndarray:
    """The share of trajectories that were refused where ℓ or its gradient is not finite."""
    return np.minimum(rates.nonfinite_moves, rates.rejections)


def _summarise(chains: TuningChains, snapshots: list[_Snapshot], most_substeps: float) -> Round:
    each_point, sums, step_sizes, durations = zip(*snapshots, strict=True)
    points = jax.tree.map(lambda *a: np.stack([p.T for p in a], dtype=float), *each_point)
    stride, rows = sums[0].num_steps, chains.problem.rows
    has_edge = np.mean([part.counts.nonfinite_moves for part in sums]) > EDGE_RATE * stride
    # Next to an edge the step sizes fall for no reason that a shorter one would mend.
    quantile = 0.5 if has_edge else np.clip(_KEPT_RANK / np.size(step_sizes), *_KEPT_QUANTILES)
    step_size = float(max(np.quantile(step_sizes, quantile), np.median(step_sizes) / _MOST_CAUTION))
    count = _num_substeps(float(np.median(durations)), step_size, most_substeps)
    latest = -1 - (np.array(step_sizes) > step_size / _SLACK)[::-1].argmax(axis=0)
    positions = points.original.position[latest, np.arange(chains.num_chains)]
    observed = np.array([part.sums[0][rows.observed] / stride for part in sums])
    return Round(
        chains.settings.but(step_size=step_size, num_substeps=count),
        step_sizes[-1],
        positions.astype(chains.problem.layout.dtype),
        points,
        time=float(np.clip(stride * _slowest_time(points), 1, LONGEST_TIME)),
        spread=float(np.nan_to_num(observed.std(axis=(0, 2))).max()),
        has_edge=bool(has_edge),
        example=next((part.example for part in sums if part.example), None),
    )


def _slowest_time(points: Any) -> float:
    """(1 + ρ)/(1 − ρ), at the first lag of x, z, their squares and ℓ. It needs few steps."""
    values = np.concatenate([points.position, points.original.position], axis=-1)
    values = values - values.mean(axis=(0, 1))
    series = np.concatenate([values, values**2, points.logdensity[..., None]], axis=-1)
    jumps = np.mean(np.diff(series, axis=0) ** 2, axis=(0, 1))
    return np.nan_to_num(4 * series.var(axis=(0, 1)) / jumps - 1, nan=1).max()
