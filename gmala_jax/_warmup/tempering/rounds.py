"""The rounds that tune a ladder."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from gmala_jax._kernels.tempering.ladder import Ladder
from gmala_jax._kernels.tempering.rungs import Rungs
from gmala_jax._kernels.tempering.swaps import LadderSeries
from gmala_jax._maps.linear.map import DenseMap
from gmala_jax._statistics.autocorrelation import slowest, times_from_batches
from gmala_jax._system.hardware import require_memory
from gmala_jax._warmup import step_size
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.settings import HAMILTONIAN, QUARTER_TURN, Settings
from gmala_jax._warmup.tempering import spacing
from gmala_jax._warmup.tempering.mode_search import Findings, search
from gmala_jax._warmup.tempering.modes import Mode, mixture, owners, refit
from gmala_jax._warmup.tempering.reference_draws import reference_draws, spread
from gmala_jax._warmup.tempering.spacing import Scales
from gmala_jax._warmup.thresholds import EDGE_RATE
from gmala_jax._warmup.tuned import Status, Tuned

_ROUND_LENGTHS = 24, 32, 48, 64, 96  # The last is repeated while the ladder still changes.
_FEWEST_ROUNDS, _MOST_ROUNDS = 4, 12
_BATCH_LENGTH = 32  # In steps. The frozen ladder is timed in batches.
_FEWEST_STEPS, _MOST_STEPS = 128, 768  # Of that timing.
_ENOUGH_TRIPS = 16  # The round trips after which the timing may stop.
_STRIDE = 2  # The steps between updates of the step sizes.
_ACCEPTANCE = 0.75
# Long trajectories are for shapes that the fitted reference misses, whose tails need a short step.
_ACCEPTANCE_IF_LONG = 0.92
_LONG = 2 * QUARTER_TURN  # The duration above which a trajectory counts as long.
_MOST_SUBSTEPS = 16
_SLACK = 1.5  # A quarter turn serves a mode up to this much wider than the scale.
_GOOD_FIT = 0.5  # The fitted reference is good if the rejection rates on its leg sum to less.
_MOST_REJECTION = 0.8  # A pair that refuses more swaps than this holds the whole ladder up.


class Scans(NamedTuple):
    """What a round showed after its first third.

    Attributes:
        rungs: Snapshots, with arrays shaped (rung, row, ...) in float64.
    """

    ladder: Ladder
    rungs: Rungs
    means: LadderSeries
    has_edge: bool

    @property
    def is_good_fit(self) -> bool:
        """Whether the fitted reference's draws reach the target with little help."""
        return bool(self.means.rejection[int(self.ladder.target) :].sum() < _GOOD_FIT)


def space_rungs(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Run a round, search for modes from its states, and move the rungs to equal rejection."""
    count = tuned.num_rounds
    chains.use(tuned.settings, tuned.positions)
    scans = _adapt_steps(chains, _ROUND_LENGTHS[min(count, len(_ROUND_LENGTHS) - 1)])
    old, rejection = scans.ladder, scans.means.rejection
    modes, has_new_modes, is_crowded = _better_modes(chains, tuned.modes, scans)

    num_rungs = spacing.num_rungs(old, rejection) if count else old.num_rungs
    legs = spacing.respaced(old, rejection, num_rungs)
    scales = spacing.measured_scales(old, scans.rungs)
    scales = Scales(*(spacing.carried_over(old, values, legs) for values in scales))
    ladder = spacing.build_ladder(legs, scales, mixture(modes, scans.is_good_fit))
    # The draws at either end may lie where the target has no density.
    nearest = spacing.carried_over(old, np.arange(old.num_rungs), legs).round()
    positions = chains.positions[..., nearest.clip(1, old.num_rungs - 2).astype(int)]

    is_even = num_rungs == old.num_rungs and rejection[1:-1].max() < _MOST_REJECTION
    has_settled = count + 1 >= _FEWEST_ROUNDS and is_even and not has_new_modes
    is_last = has_settled or count + 1 == _MOST_ROUNDS
    return chains.tuned(
        settings=_with_substeps(tuned.settings.but(ladder=ladder), _mode_width(scans, modes)),
        positions=positions,
        modes=modes,
        has_more_modes=tuned.has_more_modes or is_crowded or (is_last and has_new_modes),
        num_rounds=count + 1,
        status=Status.STEADY if is_last else Status.UNSETTLED,
    )


def settle_ladder(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Fix the step sizes and the bridges' centres, then time the frozen ladder."""
    chains.use(tuned.settings, tuned.positions)
    ladder, rungs, _, _ = _adapt_steps(chains, max(_ROUND_LENGTHS[1], chains.positions.shape[2]))
    gains = np.ma.masked_invalid(np.hstack([rungs.up, -rungs.down]))
    ladder = dataclasses.replace(ladder, log_ratios=np.ma.median(gains, axis=1).filled(0))
    size = float(ladder.step_sizes[ladder.target])  # What the result will report.
    chains.use(tuned.settings.but(ladder=ladder, step_size=size, turn=size))

    time, trip_time = _times(chains, ladder.num_rungs)
    settings = chains.settings
    return chains.tuned(settings=settings, autocorrelation_time=time, trip_time=trip_time)


def _times(chains: TuningChains, num_rungs: int) -> tuple[float, float]:
    """One ladder's steps for an effective draw, and for a round trip from the wide reference."""
    rows, parts, trips = chains.problem.rows, [], 0.0
    wide_trips = LadderSeries.rows(num_rungs, rows.ladder.start).round_trips.start
    while len(parts) * _BATCH_LENGTH < (_FEWEST_STEPS if trips >= _ENOUGH_TRIPS else _MOST_STEPS):
        parts.append(chains.advance(_BATCH_LENGTH))
        trips += parts[-1].mean[wide_trips] * _BATCH_LENGTH * chains.num_chains
    time = slowest(times_from_batches(parts)[: rows.position.stop])
    return max(time, 1), float(len(parts) * _BATCH_LENGTH * chains.num_chains / (trips + 1))


def _adapt_steps(chains: TuningChains, length: int) -> Scans:
    """Take `length` steps, in which every rung adapts a step size that all ladders share."""
    settings, rows = chains.settings, chains.problem.rows
    ladder: Any = settings.ladder
    own_rows = LadderSeries.rows(ladder.num_rungs, rows.ladder.start)
    longest, snapshots = min(1.5 * settings.step_size, QUARTER_TURN), []
    wanted = _ACCEPTANCE_IF_LONG if settings.duration > _LONG else _ACCEPTANCE
    size = chains.num_chains * ladder.num_rungs * chains.problem.layout.size
    require_memory(
        32.0 * size * length, f"Tuning {ladder.num_rungs} rungs", "Leave `tempering` out."
    )
    for index in range(length // _STRIDE):
        totals = chains.advance(_STRIDE)
        excess = totals.mean[own_rows.acceptance] - wanted
        step_sizes = ladder.step_sizes * step_size.factor(excess, index * _STRIDE, _STRIDE)
        # The end rungs make no local moves, but new rungs are interpolated from their step sizes.
        step_sizes[[0, -1]] = step_sizes[[1, -2]]
        ladder = dataclasses.replace(ladder, step_sizes=step_sizes.clip(1e-12, longest))
        chains.use(settings.but(ladder=ladder))
        edge_rate = totals.counts.nonfinite_moves.mean() / _STRIDE
        snapshots.append((chains.ensemble.chain().rungs, totals.mean, edge_rate, ladder.step_sizes))
    rungs, means, edge_rates, step_sizes = zip(*snapshots[len(snapshots) // 3 :], strict=True)
    rungs = jax.tree.map(_as_rows, *(each._replace(arrival=None) for each in rungs))
    ladder = dataclasses.replace(ladder, step_sizes=np.exp(np.log(step_sizes).mean(axis=0)))
    means = LadderSeries(*(np.mean(means, axis=0)[part] for part in own_rows))
    return Scans(ladder, rungs, means, bool(np.mean(edge_rates) > EDGE_RATE))


def _as_rows(*snapshots: np.ndarray) -> np.ndarray:
    return np.moveaxis(np.concatenate(snapshots, axis=-1, dtype=float), -1, 1)


def _with_substeps(settings: Settings, width: float) -> Settings:
    """Set HMC's substeps, which all rungs share, for a quarter turn of `width` on most rungs."""
    if settings.family is not HAMILTONIAN or settings.ladder is None:
        return settings
    duration = QUARTER_TURN * width
    count = duration / float(np.quantile(settings.ladder.step_sizes[1:-1], 0.25))
    count = 1.0 if count < 1.6 else min(count, _MOST_SUBSTEPS)
    return settings.but(num_substeps=count, step_size=min(duration / count, QUARTER_TURN))


def _mode_width(scans: Scans, modes: tuple[Mode, ...]) -> float:
    """How far local moves must carry a state, in units of the target rung's scale.

    That is a mode's width, or 1 if the fitted reference is so good that its draws cross the mode.
    """
    ladder, target = scans.ladder, int(scans.ladder.target)
    if scans.is_good_fit:
        return 1.0
    x = np.asarray(scans.rungs.points.position[target])
    centres = np.array([mode.map.centre for mode in modes])[owners(modes, x)]
    map = jax.tree.map(lambda stacked: stacked[target], ladder.maps)
    z = (x - centres) @ map.dual_basis.T if isinstance(map, DenseMap) else (x - centres) / map.scale
    width = float(z.std(axis=0).max())
    return width if width > _SLACK else 1.0


def _better_modes(chains: TuningChains, modes: tuple[Mode, ...], scans: Scans) -> Findings:
    """Refit the modes to the target's rung, and search for more from the wide leg and new draws."""
    target = int(scans.ladder.target)
    x, g = np.asarray(scans.rungs.points.position), np.asarray(scans.rungs.points.gradient)
    is_finite = np.isfinite(g[target]).all(axis=1)
    history = chains.history(x[target][is_finite], g[target][is_finite], scans.has_edge)
    draws = reference_draws(chains)
    count = len(draws) // 4
    states = chains.rng.choice(np.reshape(x[1 : target + 1], (-1, x.shape[2])), count)
    starts = np.vstack([states, spread(draws[:count], chains.rng)])
    return search(refit(modes, history) if is_finite.any() else modes, starts, history)
