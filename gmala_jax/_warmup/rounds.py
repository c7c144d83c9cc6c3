"""One round of HMC steps, in which each chain adapts its own step size."""

from typing import NamedTuple

import jax
import numpy as np

from gmala_jax._density.density import Point
from gmala_jax._engine.steps import Record
from gmala_jax._kernels.moves import Info
from gmala_jax._maps.linear.fit import typical_rows
from gmala_jax._maps.map import FittedMap
from gmala_jax._statistics.autocorrelation import times_from_first_lag
from gmala_jax._statistics.running_sums import NonfiniteGradient
from gmala_jax._warmup import step_size
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.settings import QUARTER_TURN, Settings
from gmala_jax._warmup.thresholds import (
    CLEAR_GAIN,
    DIVERGENCE_RATE,
    EDGE_RATE,
    EDGE_SHARE,
    NECK_ACCEPTANCE,
    SHORTEST_ROUND,
    TARGET_ACCEPTANCE,
)
from gmala_jax._warmup.tuned import Peak, Tuned, Visited

_MOST_NUMBERS = 2**22  # In a round's positions. Beyond it they are thinned.
# Snapshots between adaptations, once the steps are compiled. A call's overhead is about two steps.
_COMPILED_BATCH = 3
_FINDINGS = (
    "step_sizes", "autocorrelation_time", "has_edge", "has_jumps", "has_modes", "has_diverged",
)  # fmt: skip


class Round(NamedTuple):
    """What a round showed. Its first third, in which the chains settled, is left out.

    Attributes:
        settings: With the one step size that suits all chains.
        step_sizes: Each chain's own, at the end.
        positions: Each chain's latest at which its own step size was not far below the common one.
        points: Arrays shaped (snapshot, chain, ...), in float64.
        autocorrelation_time: The slowest, in steps; within a mode, if there are several.
        example: A place where the gradient is not finite, if the chains met one.
    """

    settings: Settings
    length: int
    step_sizes: np.ndarray
    positions: np.ndarray
    points: Point
    autocorrelation_time: float
    has_edge: bool
    has_jumps: bool
    has_modes: bool
    has_diverged: bool
    example: NonfiniteGradient | None

    def rows(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """Rows of positions and of finite gradients, chain after chain, and `has_edge`."""
        x, _, gradient, _ = self.points.original
        return *_chain_by_chain(np.asarray(x), np.asarray(gradient)), self.has_edge

    def overlaid_rows(
        self, used: np.ndarray, is_mapped: bool = False
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """The `rows` of the `used` chains, shifted to a common mean if they are in separate modes.

        A linear fit then sees the modes' shape and not the gap between them. No other fit may use
        these rows, since the gradients are no longer those at the positions.
        """
        points = self.points if is_mapped else self.points.original
        pair = np.asarray(points.position), np.asarray(points.gradient)
        x, g = map(_overlaid, pair) if self.has_modes else pair
        return *_chain_by_chain(x[:, used], g[:, used]), self.has_edge

    def outcome(self, chains: TuningChains) -> Tuned:
        findings = {name: getattr(self, name) for name in _FINDINGS}
        visited = Visited(self.length, *self.rows()[:2])
        tuned = chains.tuned(settings=self.settings, last_round=visited, **findings)
        x, heights = (np.asarray(a) for a in self.points.original[:2])
        top = np.unravel_index(heights.argmax(), heights.shape)
        is_higher = tuned.peak is None or heights[top] > tuned.peak.height
        return tuned._replace(
            num_rounds=tuned.num_rounds + 1,
            wanted_ess=chains.request.wanted_ess(x.reshape(-1, x.shape[2])),
            example=self.example or tuned.example,
            peak=Peak(float(heights[top]), x[top]) if is_higher else tuned.peak,
        )


class _Snapshot(NamedTuple):
    """A few steps: where they ended, how they went, and what the next ones will use."""

    point: Point
    info: Info
    is_at_floor: np.ndarray
    example: NonfiniteGradient | None
    step_sizes: np.ndarray
    duration: float


def run_round(
    chains: TuningChains,
    length: int,
    most_substeps: float,
    step_sizes: np.ndarray | None = None,
    longest: float | None = None,
) -> Round:
    """Take trajectories of about the time `longest`, as far as `most_substeps` substeps allow.

    By default that time and the step sizes are those of the chains' settings.
    """
    settings, d = chains.settings, chains.problem.layout.size
    may_have_neck = isinstance(settings.map, FittedMap) and settings.map.governors
    wanted = NECK_ACCEPTANCE if may_have_neck else TARGET_ACCEPTANCE
    duration = longest = longest or settings.duration
    sizes = np.full(chains.num_chains, settings.step_size) if step_sizes is None else step_sizes
    sizes = sizes.clip(max=min(duration, settings.quarter_turn))
    num_snapshots = min(length, int(np.clip(_MOST_NUMBERS // (chains.num_chains * d), 32, 256)))
    stride, snapshots, steepness = length // num_snapshots, list[_Snapshot](), 0.0
    has_moved = np.zeros(chains.num_chains, bool)
    while (index := len(snapshots)) < num_snapshots:
        count = _num_substeps(duration, float(np.median(sizes)), most_substeps)
        if not index or not CLEAR_GAIN < count / chains.settings.num_substeps < 1 / CLEAR_GAIN:
            chains.use(settings.but(num_substeps=count))
            chains.plan(stride * (num_snapshots - index))
        is_batched = index >= SHORTEST_ROUND and chains.budget.is_compiled(settings)
        batch = min(_COMPILED_BATCH if is_batched else 1, num_snapshots - index)
        chain, record = chains.record(sizes, stride * batch)
        points = [_point_at(chain.point, stride * (i + 1) - 1) for i in range(batch)]
        point, info = points[-1], record.info
        # A hard edge rejects trajectories by their length, whatever ε is. So each such rejection
        # shortens them, and lowers ε only if little else is accepted.
        at_edges = np.minimum(info.is_nonfinite, 1 - info.acceptance_rate).mean(axis=0)
        acceptance = info.acceptance_rate.mean(axis=0) + (1 - EDGE_SHARE) * at_edges
        duration *= float(step_size.factor(EDGE_SHARE - at_edges.mean(), index, batch))
        duration = min(duration, longest)
        steepness = np.fmax(steepness, np.sum(np.square(point.gradient, dtype=float), axis=1))
        # A chain that has not moved may sit on a crest, whose gradient of 0 hides how narrow it is.
        has_moved = has_moved | info.is_accepted.any(axis=0)
        floor = (has_moved * step_size.shortest_useful(steepness, duration, d)).clip(1e-30)
        sizes = sizes * step_size.factor(acceptance - wanted, index, batch)
        sizes = sizes.clip(floor, min(duration, settings.quarter_turn))
        findings = info, sizes <= floor / CLEAR_GAIN, _example(record), sizes, duration
        snapshots.extend(_Snapshot(point, *findings) for point in points)
    return _summarise(chains, snapshots[num_snapshots // 3 :], length, stride, most_substeps)


def matched_to(settings: Settings, z: np.ndarray, score: np.ndarray) -> Settings:
    """Return `settings` with HMC's κ fitted to these rows, and a trajectory to suit them.

    The trajectory lasts a quarter turn of the widest coordinate. κ is 0, which is plain leapfrog,
    if the rows give no estimate.
    """
    is_finite = np.isfinite(z + score).all(axis=1)
    z, score = z[is_finite], score[is_finite]
    if not len(z) or not (is_typical := typical_rows(z, score)).any():
        return settings.but(precision=0.0)
    z, score = z[is_typical], score[is_typical]
    variances, pull = z.var(axis=0), -np.mean((z - z.mean(axis=0)) * score, axis=0)
    # Cov(z, g) = −1 in equilibrium. Dividing by its estimate cancels the sampling noise of a
    # Gaussian's variance.
    widest = np.sqrt(np.max(variances / np.fmax(pull, 1)))
    precision = float(np.sqrt(score.var(axis=0).sum() / variances.sum()))
    if not (precision < np.inf and 0 < widest < np.inf):
        return settings.but(precision=0.0)
    settings = settings.but(precision=precision)
    size = min(settings.step_size, settings.quarter_turn)
    duration = max(QUARTER_TURN * float(widest), settings.quarter_turn if precision else size)
    return settings.but(step_size=size, num_substeps=duration / size)


def _chain_by_chain(x: np.ndarray, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, g = (a.swapaxes(0, 1).reshape(-1, a.shape[-1]) for a in (x, g))
    is_finite = np.isfinite(g).all(axis=1)
    return x[is_finite], g[is_finite]


def _num_substeps(duration: float, size: float, most_substeps: float) -> float:
    """The mean number of substeps, which is 1 if one nearly covers the `duration`.

    An occasional second substep would make half a turn, z → −z, which does not mix z².
    """
    return 1.0 if CLEAR_GAIN * duration < size else min(duration / size, most_substeps)


def _point_at(points: Point, step: int) -> Point:
    return jax.tree.map(lambda a: a[step].T, points)


def _example(record: Record) -> NonfiniteGradient | None:
    for step, chain in np.argwhere(record.has_nonfinite_gradient)[:1]:
        return NonfiniteGradient.at(*(a[step, :, chain] for a in record.proposed))
    return None


def _summarise(
    chains: TuningChains, snapshots: list[_Snapshot], length: int, stride: int, most_substeps: float
) -> Round:
    each_point, infos, are_at_floor, examples, sizes, durations = zip(*snapshots, strict=True)
    points = jax.tree.map(lambda *a: np.stack(a, dtype=float), *each_point)
    has_edge = bool(np.vstack([info.is_nonfinite for info in infos]).mean() > EDGE_RATE)
    size = step_size.common(np.array(sizes), has_edge)
    count = _num_substeps(float(np.median(durations)), size, most_substeps)
    latest = -1 - (np.array(sizes) > CLEAR_GAIN * size)[::-1].argmax(axis=0)
    positions = points.original.position[latest, np.arange(chains.num_chains)]
    values = np.concatenate([points.position, points.original.position], axis=-1)
    has_modes = _are_in_separate_modes(values, chains.budget.tuned.has_modes)
    values = values - values.mean(axis=0 if has_modes else (0, 1))
    series = np.concatenate([values, values**2, points.logdensity[..., None]], axis=-1)
    time = times_from_first_lag(_overlaid(series) if has_modes else series).max()
    return Round(
        chains.settings.but(step_size=size, num_substeps=count),
        length,
        sizes[-1],
        positions.astype(chains.problem.layout.dtype),
        points,
        autocorrelation_time=float(max(stride * time, 1)),
        has_edge=has_edge,
        has_jumps=bool(np.mean(are_at_floor) > EDGE_SHARE and not has_edge),
        has_modes=has_modes,
        has_diverged=bool(
            np.vstack([info.is_divergent for info in infos]).mean() > DIVERGENCE_RATE
        ),
        example=next(filter(None, examples), None),
    )


def _are_in_separate_modes(z: np.ndarray, were_before: bool) -> bool:
    """Whether along some coordinate the chains stay far apart, while each mixes where it is.

    A chain that only diffuses has an autocorrelation time near the round's own length.
    """
    is_apart = z.mean(axis=0).var(axis=0) > 10 * z.var(axis=0).mean(axis=0)
    times = times_from_first_lag(_overlaid(z[..., is_apart]))
    can_tell = were_before or len(z) > 2 * SHORTEST_ROUND
    return bool(can_tell and is_apart.any() and times.max() < len(z) / 3)


def _overlaid(values: np.ndarray) -> np.ndarray:
    """Give every chain the same mean."""
    return values - values.mean(axis=0) + values.mean(axis=(0, 1))
