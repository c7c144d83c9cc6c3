"""The order of warm-up: settle, choose coordinates, compare samplers, and settle again."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from gmala_jax._parts.learned_map import LearnedMap
from gmala_jax._parts.maps import Map
from gmala_jax._tuning.design import Design, Family
from gmala_jax._tuning.explorer import Explorer, Trial
from gmala_jax._tuning.search import orient, search, trial_length
from gmala_jax._tuning.settling import Settler
from gmala_jax._tuning.whitening import Frame

WARM_UP_JITTER = 0.3
# Moves start short and grow, since a density such as an ODE's may take for ever far from its bulk.
_FIRST_STEP_SIZE, _FIRST_MAX_DRIFT, _MAX_DRIFT = 0.01, 1.0, 4.0
# Autocorrelation times, in steps, above which something costlier to compile is worth a try.
_TRY_A_MAP = 12.0
_TRY_IMPLICIT_STEPS = 60.0
_LARGEST_MAPPED = 64
_HOPELESS = 20
_FIRST_LOOK = 96  # Steps enough to see that linear coordinates will not do.


class Options(NamedTuple):
    """What warm-up may do.

    Attributes:
        precondition: A map to keep, or whether to fit one.
        longest: The most steps in one trial.
        budget: The gradients a chain after which one sampler's search ends.
    """

    method: str
    precondition: Map | bool
    learn_map: bool | None
    longest: int
    budget: float


def first_design(position: np.ndarray, options: Options) -> Design:
    map = options.precondition
    if isinstance(map, bool):
        map = Frame.unit(position).map if map else None
    family = "mala" if options.method == "mala" else "gmala-exponential"
    order, precision = np.arange(len(position)), float(map is not None)
    design = Design(family, order, _FIRST_STEP_SIZE, WARM_UP_JITTER, precision=precision, map=map)
    return design.but(max_drift=_FIRST_MAX_DRIFT)


def choose(explorer: Explorer, position: np.ndarray, options: Options) -> tuple[Trial, float]:
    """Leave the chains in equilibrium under the design that measures best.

    Returns its last trial, and how many standard deviations out its learned map holds, if any.
    """
    settler = Settler(explorer, Frame.unit(position), whitens=options.precondition is True)
    trial, reach = settler.settle(explorer.design, min(_FIRST_LOOK, options.longest)), np.inf
    trial = trial._replace(design=trial.design.but(max_drift=_MAX_DRIFT))
    if settler.whitens and not trial.has_escaped and _wants_a_map(trial, options):
        trial, reach = _better_coordinates(explorer, trial, is_forced=bool(options.learn_map))
        settler.whitens = not isinstance(trial.design.map, LearnedMap)
    if isinstance(options.precondition, LearnedMap):
        from gmala_jax._tuning.map_rounds import survey_tails

        reach = survey_tails(explorer, options.precondition, explorer.positions, seed=0).reach
    if trial.num_steps < trial_length(trial.slowest, options.longest) and not trial.has_escaped:
        trial = settler.settle(trial.design, options.longest, 2 * trial.num_steps)
    # Such chains are in separate modes or running away: no setting will help, and the run says so.
    is_hopeless = options.precondition is True and trial.slowest > _HOPELESS * options.longest
    if is_hopeless or trial.has_escaped:
        family = _families(options.method, is_whitened=True)[0]
        return trial._replace(design=trial.design.but(family=family)), reach
    best = _best_sampler(explorer, trial, options)
    return explorer.explore(best.design, trial_length(2 * best.slowest, 2 * options.longest)), reach


def _wants_a_map(trial: Trial, options: Options) -> bool:
    if options.learn_map is not None:
        return options.learn_map
    # The map is fitted to gradients, which say nothing of a hard edge.
    is_mappable = len(trial.design.order) <= _LARGEST_MAPPED and not trial.has_walls
    return is_mappable and trial.slowest > _TRY_A_MAP


def _better_coordinates(explorer: Explorer, linear: Trial, is_forced: bool) -> tuple[Trial, float]:
    from gmala_jax._tuning.map_rounds import learn_map  # Importing optax takes a moment.

    positions = explorer.positions
    curved = learn_map(explorer, linear)
    if curved and (is_forced or _cost(explorer, curved.trial) < _cost(explorer, linear)):
        return curved
    explorer.use(linear.design, positions)
    return linear, np.inf


def _cost(explorer: Explorer, trial: Trial) -> float:
    """The loss in rough operations: the density's, the map's, and the step's noise and sums."""
    d, map = len(trial.design.order), trial.design.map
    map_work = map.cost if isinstance(map, LearnedMap) else 2 * d * d
    density_work = explorer.density.value_and_gradient.size.work / 3  # The value's share.
    return trial.loss * (density_work + map_work + 100 * d)


def _best_sampler(explorer: Explorer, settled: Trial, options: Options) -> Trial:
    # The less Gaussian the target, the likelier are regions that only short steps get through.
    jitter = 0.05 if settled.design.map is None else 0.1 if settled.slowest < 6 else 0.25
    base = orient(settled.design, settled).but(jitter=jitter)
    base = base.but(turn=base.step_size if len(base.order) > 1 else 0)
    trials: list[Trial] = []
    for family in _families(options.method, is_whitened=base.map is not None):
        fastest = min([settled.slowest, *(trial.slowest for trial in trials)])
        if trials and base.map is not None and fastest < _TRY_IMPLICIT_STEPS:
            break
        design = base.but(family=family)
        if family != "ghmala-leapfrog" or _is_separable(explorer, design):
            trials.append(search(explorer, design, fastest, options.longest, options.budget))
    best = min(trials, key=lambda trial: trial.loss)
    if options.method != "auto":
        return best
    # With κ = 0 and no skew the exponential proposal is MALA's, at no new compilation.
    plain = base.but(
        precision=0.0, turn=0.0, step_size=min(base.step_size, 0.5) if base.map else base.step_size
    )
    mala = explorer.explore(plain, best.num_steps, num_snapshots=2)
    return mala._replace(design=plain.but(family="mala")) if mala.loss < 0.8 * best.loss else best


def _families(method: str, is_whitened: bool) -> list[Family]:
    """The samplers to try, in order. In good coordinates the first is enough."""
    explicit: Any = (
        ["gmala-exponential", "ghmala-rotation"] if is_whitened else ["gmala-exponential"]
    )
    every: list[Family] = [*explicit, "ghmala-leapfrog", "gmala-midpoint", "ghmala-midpoint"]
    if method == "mala":
        return ["mala"]
    return [family for family in every if method == "auto" or family.startswith(method)]


def _is_separable(explorer: Explorer, design: Design) -> bool:
    with contextlib.suppress(ValueError):
        explorer.probe(design)
        return True
    return False
