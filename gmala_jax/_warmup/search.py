"""A choice among samplers, and a pattern search (Hooke and Jeeves, 1961) over their settings."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gmala_jax._kernels.skew_fit import best_skew
from gmala_jax._statistics.autocorrelation import slowest, times_from_batches
from gmala_jax._warmup import step_size
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.settings import HAMILTONIAN, LANGEVIN, Family, Settings
from gmala_jax._warmup.thresholds import (
    FAR_BEHIND,
    LANGEVIN_ACCEPTANCE,
    LEAST_ACCEPTANCE,
    SEARCH_GAIN,
    SEARCH_SHARE,
    SHORTEST_ROUND,
    SLOW_TIME,
)
from gmala_jax._warmup.tuned import Decision, Stage, Tuned

_MAX_DRIFT = 4.0  # See `Settings.max_drift`.
_JITTER = 0.1  # Short steps let a chain through regions that are too tight for the usual one.
_MOST_DENSE = 64  # In more dimensions J keeps to the coordinates' planes, which cost O(d) a step.
_SKEW_DRAWS = 32  # For each coordinate, to fit J to.

Change = Callable[[Settings], Settings]


class Trial(NamedTuple):
    """What one choice of settings showed.

    Attributes:
        autocorrelation_time: The slowest, in steps.
        cost: What the search minimises: an autocorrelation time × the gradients of a step. Given an
            observable, the time is mostly that observable's.
    """

    settings: Settings
    acceptance_rate: float
    autocorrelation_time: float
    cost: float


def choose_sampler(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Search each family that `method` allows, for as long as that may repay its gradients."""
    method, is_mapped = chains.request.method, tuned.settings.map is not None
    chains.use(tuned.settings, tuned.positions)
    trials = list[Trial]()
    if method == "auto" and tuned.has_jumps:  # HMC's cost is known from the rounds.
        trials.append(Trial(tuned.settings, 1.0, tuned.autocorrelation_time, tuned.cost))
    elif method in ("auto", "hmc"):
        trials.append(best_trial(chains, tuned.settings, tuned.autocorrelation_time, tuned, np.inf))
    families = _families(method, is_mapped)
    start = _langevin_settings(chains, tuned, method) if families else tuned.settings
    for family in families:
        settings = start.but(family=family, skew=None if family.needs_separable else start.skew)
        if family.needs_separable and not _is_separable(chains, settings):
            continue
        rival = min((trial.cost for trial in trials), default=np.inf)
        trials.append(best_trial(chains, settings, rival if trials else tuned.cost, tuned, rival))
        # In fitted coordinates the first family is enough, unless it was asked for and is slow.
        if is_mapped and (
            method == "auto" or trials[-1].autocorrelation_time < SLOW_TIME or tuned.has_modes
        ):
            break
    best = min(trials, key=lambda trial: trial.cost)
    chosen = chains.tuned(settings=best.settings, autocorrelation_time=best.autocorrelation_time)
    for trial in trials:
        reason = f"a draw costs {trial.cost:,.1f} gradients"
        stage = Stage.KEEP if trial is best else Stage.DROP
        chosen = chosen.after(Decision(stage, reason, trial.settings.family.name))
    return chosen


def _families(method: str, is_mapped: bool) -> list[Family]:
    """The samplers to try, in order. GMALA's search includes MALA, which is GMALA with no skew."""
    possible = [family for family in LANGEVIN if is_mapped or not family.needs_whitening]
    if method == "auto":
        return [family for family in possible if family.move]
    return [family for family in possible if family.sampler.__name__.lower() == method]


def best_trial(
    chains: TuningChains, start: Settings, time: float, tuned: Tuned, rival: float
) -> Trial:
    """Return the best trial near `start`. `rival` is the cost of the best of other families."""
    num_batches = int(np.clip(tuned.wanted_ess / 100, 32, 256))
    best = _measure(chains, start, time, num_batches)
    seen, changes, num_idle, last_gain = {_key(start)}, _changes(start), 0, chains.num_gradients
    if (best.cost > FAR_BEHIND * rival and start.map is not None) or tuned.has_modes:
        return best
    while num_idle < len(changes):
        sampling = tuned.wanted_ess * min(best.cost, rival)
        if chains.num_gradients - last_gain > SEARCH_SHARE * sampling:
            break
        settings = changes[0](best.settings)
        if settings.is_sensible and _key(settings) not in seen:
            seen.add(_key(settings))
            trial = _measure(chains, settings, min(best.autocorrelation_time, rival), num_batches)
            is_sound = trial.acceptance_rate >= min(LEAST_ACCEPTANCE, best.acceptance_rate)
            if is_sound and trial.cost < SEARCH_GAIN * best.cost:
                last_gain = chains.num_gradients if trial.cost < rival else last_gain
                best, num_idle = trial, 0
                continue
        changes, num_idle = [*changes[1:], changes[0]], num_idle + 1
    return best


def _measure(chains: TuningChains, settings: Settings, time: float, num_batches: int) -> Trial:
    """Run a trial: `num_batches` batch means over all chains, each of 5 × the expected `time`."""
    chains.use(settings, None if settings.family == chains.settings.family else chains.positions)
    length = int(np.clip(5 * time, SHORTEST_ROUND, 2**20 / (num_batches * settings.num_substeps)))
    before, problem = chains.num_gradients, chains.problem
    batches = [chains.advance(length) for _ in range(num_batches // chains.num_chains)]
    times = times_from_batches(batches)
    time = overall = slowest(times)
    if not problem.observes_parameters and np.isfinite(times[problem.rows.observed]).any():
        # The other series still have to mix, or the run could not be trusted.
        time = slowest(times[problem.rows.observed]) + overall / 10
    gradients = (chains.num_gradients - before) / (len(batches) * length * chains.num_chains)
    rejections = float(np.mean([batch.counts.rejections for batch in batches]))
    return Trial(settings, 1 - rejections / length, overall, time * gradients)


def _langevin_settings(chains: TuningChains, tuned: Tuned, method: str) -> Settings:
    """Start from HMC's step, or from its whole trajectory where the density jumps, and adapt h."""
    family = next(family for family in LANGEVIN if (family.move is None) == (method == "mala"))
    hmc = tuned.settings
    stride = hmc.duration / 2 if tuned.has_jumps else hmc.step_size
    skew = _fitted_skew(chains) if family.move else None
    settings = _orient(chains, hmc).but(
        family=family,
        step_size=stride**2 / 2,
        precision=0.0 if hmc.map is None else hmc.precision,
        skew=skew,
    )
    settings = adapted(chains, settings, chains.positions)
    return settings.but(turn=settings.step_size if len(settings.order) > 1 else 0)


def adapted(chains: TuningChains, settings: Settings, positions: np.ndarray) -> Settings:
    """Switch the chains to a Langevin sampler, and return its settings with h adapted."""
    settings = settings.but(num_substeps=1, max_drift=_MAX_DRIFT, jitter=_JITTER)
    chains.use(settings, positions)
    for step in range(0, 8 * SHORTEST_ROUND, 4):
        rate = 1 - chains.advance(4).counts.rejections.mean() / 4
        h = settings.step_size * step_size.factor(rate - LANGEVIN_ACCEPTANCE, step, 4)
        settings = settings.but(step_size=float(min(h, settings.limits[0] / 2)))
        chains.use(settings)
    return settings


def _fitted_skew(chains: TuningChains) -> np.ndarray | None:
    """The J fitted to the user's observable, or None. In two dimensions there is only one plane."""
    dimension = chains.problem.layout.size
    if chains.problem.observes_parameters or not 2 < dimension <= _MOST_DENSE:
        return None
    count = _SKEW_DRAWS * dimension
    points = chains.snapshots(count, chains.stride(count))
    z, g, x = (
        np.reshape(a, (-1, dimension))
        for a in (points.position, points.gradient, points.original.position)
    )
    return best_skew(z, g, chains.target.observe(x), strength=1.0)


def _orient(chains: TuningChains, settings: Settings) -> Settings:
    """Order the directions by their widths, so that J can carry slow ones along with fast ones."""
    snapshots = []
    for _ in range(16):
        chains.advance(1)
        snapshots.append(chains.ensemble.chain().point.position)
    z = np.hstack(snapshots)
    spread = z.std(axis=1)
    may_turn = settings.map is None and 2 < len(z) <= _MOST_DENSE
    if may_turn and np.abs(np.corrcoef(z) - np.eye(len(z))).max() > 0.5:
        return settings.but(order=np.arange(len(z))[::-1], axes=np.linalg.eigh(np.cov(z))[1])
    return settings.but(order=np.argsort(-spread))


def _is_separable(chains: TuningChains, settings: Settings) -> bool:
    with contextlib.suppress(ValueError):
        chains.probe(settings)
        return True
    return False


def _changes(settings: Settings) -> list[Change]:
    def scale(h: float = 1, turn: float = 1, substeps: float = 1) -> Change:
        return lambda s: s.but(
            step_size=s.step_size * h, turn=s.turn * turn, num_substeps=s.num_substeps * substeps
        )

    if settings.family is HAMILTONIAN:  # A longer ε would gain only by missing the tighter regions.
        return [scale(substeps=2), scale(substeps=0.5), scale(h=0.7, substeps=1 / 0.7)]
    if settings.family.move is None or len(settings.order) == 1:
        return [scale(h=1.6), scale(h=1 / 1.6)]
    changes = [scale(turn=2), scale(h=2), scale(h=0.5), scale(turn=0.5), scale(h=0.5, turn=0.5)]
    changes.append(scale(turn=0) if settings.family.works_without_skew else scale(h=0.5, turn=2))
    if settings.family.has_substeps:
        changes.append(scale(turn=2, substeps=2))
    if settings.skew is not None:  # The fit of J ignores rejections, so planes may do better.
        changes.append(lambda s: s.but(skew=None))
    elif len(settings.order) >= 4 and not settings.family.needs_separable:
        changes.append(lambda s: s.but(pairs_opposites=not s.pairs_opposites))
    return changes


def _key(settings: Settings) -> tuple[Any, ...]:
    planes = (settings.pairs_opposites, settings.skew is None) if settings.turn else None
    return f"{settings.step_size:.3g}", f"{settings.turn:.3g}", settings.num_substeps, planes
