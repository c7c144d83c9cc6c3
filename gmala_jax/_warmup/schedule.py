"""The order of warm-up: start, reach the bulk, choose coordinates, and compare samplers."""

import contextlib
from typing import Any

import numpy as np

from gmala_jax._engine.checkpoints.signals import Signals
from gmala_jax._engine.progress import Show
from gmala_jax._maps.curved.fit import fit_curved
from gmala_jax._maps.linear.fit import LinearMap, unit_map
from gmala_jax._maps.map import FittedMap, Fitter
from gmala_jax._system.hardware import require_memory
from gmala_jax._warmup.curved_rounds import Learned, learn_map, probe_tails
from gmala_jax._warmup.linear_rounds import LinearRounds
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.search import orient, search, trial_length
from gmala_jax._warmup.settings import EXPONENTIAL, FAMILIES, PLAIN_MALA, Family, Settings
from gmala_jax._warmup.starts import scatter
from gmala_jax._warmup.trials import Trial, TuningChains
from gmala_jax._warmup.tuned import Tuned

# What to try where linear coordinates mix poorly.
FITTERS: tuple[Fitter, ...] = (fit_curved,)

_FEWEST_CHAINS = 64  # Tuning measures across the ensemble, however few chains the run will have.
_JITTER = 0.3  # Generous, since the step size does not yet suit every region.
# Moves start short and grow, since a density such as an ODE's may take for ever far from its bulk.
_FIRST_STEP_SIZE, _FIRST_MAX_DRIFT, _MAX_DRIFT = 0.01, 1.0, 4.0
# Autocorrelation times, in steps, above which something costlier to compile is worth a try.
_TRY_A_MAP = 12.0
_TRY_IMPLICIT_STEPS = 60.0
_LARGEST_MAPPED = 64  # Above this dimension the fit costs more than it is likely to save.
_HOPELESS = 20  # An autocorrelation time, in longest trials, that no setting will mend.
_FIRST_TRIAL = 96  # Steps enough to see that linear coordinates will not do.


@np.errstate(all="ignore")  # Far from the bulk anything can overflow, and is then rejected.
def warm_up(request: Request, show: Show, signals: Signals) -> Tuned:
    """Leave chains in equilibrium under the settings that measure best."""
    chains = _start(request, show, signals)
    trial, valid_radius = _equilibrate(chains, request)
    trial = _choose_sampler(chains, trial, request)
    kept = np.arange(request.num_chains) * chains.num_chains // request.num_chains
    point = chains.ensemble.chain().point.original
    return Tuned(
        settings=trial.settings,
        positions=np.asarray(point.position).T[kept],
        time=trial.slowest,
        num_steps=chains.ensemble.step,
        num_gradients=chains.num_gradients,
        valid_radius=valid_radius,
        example=trial.example,
        has_gradient=np.isfinite(np.sum(point.gradient, axis=0))[kept],
    )


def _start(request: Request, show: Show, signals: Signals) -> TuningChains:
    def pause(*progress: Any) -> None:
        show(*progress)
        signals.stop_if_arrived()

    count, d = max(request.num_chains, _FEWEST_CHAINS), len(request.position)
    require_memory(400.0 * count * d, f"Tuning {count:,} chains", "Lower `num_chains`.")
    map = request.precondition
    if isinstance(map, bool):
        map = unit_map(request.position) if map else None
    family = PLAIN_MALA if request.method == "mala" else EXPONENTIAL
    settings = Settings(family, np.arange(d), _FIRST_STEP_SIZE, _JITTER, max_drift=_FIRST_MAX_DRIFT)
    chains = TuningChains(request, settings.but(map=map, precision=float(bool(map))), count, pause)
    chains.use(chains.settings, scatter(chains, request.position))
    return chains


def _equilibrate(chains: TuningChains, request: Request) -> tuple[Trial, float]:
    """Return the last trial, and how many standard deviations out its map holds."""
    given, longest = request.precondition, request.longest_trial
    rounds = LinearRounds(chains, unit_map(request.position), whitens=given is True)
    trial, valid_radius = rounds.run(chains.settings, min(_FIRST_TRIAL, longest)), np.inf
    trial = trial._replace(settings=trial.settings.but(max_drift=_MAX_DRIFT))
    if rounds.whitens and not trial.has_escaped and _wants_a_map(trial, request):
        trial, valid_radius = _best_coordinates(chains, trial, is_forced=bool(request.learn_map))
        rounds.whitens = isinstance(trial.settings.map, LinearMap)
    if isinstance(given, FittedMap):
        valid_radius = probe_tails(chains, given, chains.history(trial)).valid_radius
    if trial.num_steps < trial_length(trial.slowest, longest) and not trial.has_escaped:
        trial = rounds.run(trial.settings, longest, 2 * trial.num_steps)
    return trial, valid_radius


def _choose_sampler(chains: TuningChains, trial: Trial, request: Request) -> Trial:
    # Such chains are in separate modes or running away: no setting will help, and the run says so.
    is_hopeless = request.precondition is True and trial.slowest > _HOPELESS * request.longest_trial
    if is_hopeless or trial.has_escaped:
        family = _families(request.method, is_whitened=True)[0]
        return trial._replace(settings=trial.settings.but(family=family))
    best = _best_sampler(chains, trial, request)
    return chains.measure(best.settings, trial_length(2 * best.slowest, 2 * request.longest_trial))


def _wants_a_map(trial: Trial, request: Request) -> bool:
    if request.learn_map is not None:
        return request.learn_map
    # The map is fitted to gradients, which say nothing of a hard edge.
    is_mappable = len(trial.settings.order) <= _LARGEST_MAPPED and not trial.has_edge
    return is_mappable and trial.slowest > _TRY_A_MAP


def _best_coordinates(chains: TuningChains, linear: Trial, is_forced: bool) -> Learned:
    """Try each fitter from the same chains, and move to the coordinates that cost least."""
    start = chains.positions
    found = [] if is_forced else [(Learned(linear, np.inf), start)]
    for fitter in FITTERS:
        if learned := learn_map(chains, linear, fitter):
            found.append((learned, chains.positions))
        chains.use(linear.settings, start)
    found = found or [(Learned(linear, np.inf), start)]
    best, positions = min(found, key=lambda pair: _cost(chains, pair[0].trial))
    chains.use(best.trial.settings, positions)
    return best


def _cost(chains: TuningChains, trial: Trial) -> float:
    """The loss in rough operations: the density's, the map's, and the step's noise and sums."""
    d, map = len(trial.settings.order), trial.settings.map
    assert isinstance(map, FittedMap)
    density_work = chains.problem.density.value_and_gradient.size.work / 3  # The value's share.
    return trial.loss * (density_work + map.work + 100 * d)


def _best_sampler(chains: TuningChains, settled: Trial, request: Request) -> Trial:
    # The less Gaussian the target, the likelier are regions that only short steps get through.
    jitter = 0.05 if settled.settings.map is None else 0.1 if settled.slowest < 6 else 0.25
    base = orient(settled.settings, settled).but(jitter=jitter)
    base = base.but(turn=base.step_size if len(base.order) > 1 else 0)
    trials: list[Trial] = []
    for family in _families(request.method, is_whitened=base.map is not None):
        fastest = min([settled.slowest, *(trial.slowest for trial in trials)])
        if trials and base.map is not None and fastest < _TRY_IMPLICIT_STEPS:
            break
        settings = base.but(family=family)
        if not family.needs_separable or _is_separable(chains, settings):
            trials.append(search(chains, settings, fastest, request))
    best = min(trials, key=lambda trial: trial.loss)
    if request.method != "auto":
        return best
    # With κ = 0 and no skew the exponential proposal is MALA's, at no new compilation.
    h = min(base.step_size, 0.5) if base.map else base.step_size
    plain = base.but(precision=0.0, turn=0.0, step_size=h)
    mala = chains.measure(plain, best.num_steps, num_snapshots=2)
    is_better = mala.loss < 0.8 * best.loss
    return mala._replace(settings=plain.but(family=PLAIN_MALA)) if is_better else best


def _families(method: str, is_whitened: bool) -> list[Family]:
    """The samplers to try, in order. In good coordinates the first is enough."""
    if method == "mala":
        return [PLAIN_MALA]
    possible = [family for family in FAMILIES if is_whitened or not family.needs_whitening]
    return [family for family in possible if method in ("auto", family.sampler.__name__.lower())]


def _is_separable(chains: TuningChains, settings: Settings) -> bool:
    with contextlib.suppress(ValueError):
        chains.probe(settings)
        return True
    return False
