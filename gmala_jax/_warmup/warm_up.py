"""From scattered starts to frozen settings: do what the schedule says, a stage at a time."""

from collections.abc import Callable

import numpy as np

from gmala_jax._engine.checkpoints.signals import Signals
from gmala_jax._engine.progress import Show
from gmala_jax._system.hardware import require_memory
from gmala_jax._warmup.budget import Budget
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.control_rounds import fit_control_variates
from gmala_jax._warmup.fan_out import fan_out
from gmala_jax._warmup.linear_rounds import reach_bulk, settle_step_size, whiten
from gmala_jax._warmup.map_rounds import learn_map
from gmala_jax._warmup.request import NUM_STARTS, Request
from gmala_jax._warmup.ring_rotation import rotate_along_ring
from gmala_jax._warmup.schedule import is_time_to_compile, next_stage
from gmala_jax._warmup.search import choose_sampler
from gmala_jax._warmup.starts import first_state
from gmala_jax._warmup.tempering.first_ladder import before_tempering, first_ladder
from gmala_jax._warmup.tempering.rounds import settle_ladder, space_rungs
from gmala_jax._warmup.tuned import Decision, Stage, Tuned

_STAGES: dict[Stage, Callable[[TuningChains, Tuned], Tuned]] = {
    Stage.BULK: reach_bulk,
    Stage.WHITENING: whiten,
    Stage.STEP_SIZE: settle_step_size,
    Stage.LEARN_MAP: learn_map,
    Stage.RING: rotate_along_ring,
    Stage.CONTROLS: fit_control_variates,
    Stage.SEARCH: choose_sampler,
    Stage.MODES: first_ladder,
    Stage.RUNGS: space_rungs,
    Stage.LADDER: settle_ladder,
    Stage.FAN_OUT: fan_out,
}


@np.errstate(all="ignore")  # Far from the bulk anything can overflow, and is then rejected.
def warm_up(
    request: Request,
    show: Show,
    signals: Signals,
    tuned: Tuned | None = None,
    keep: Callable[[Tuned], None] = lambda _: None,
) -> Tuned:
    """Leave chains in equilibrium under frozen settings.

    Warm-up resumes from `tuned`, if given, and calls `keep` with each state that can be resumed.
    """

    def pause(phase: str, done: float, total: float | None) -> None:
        show(phase, done, total)
        signals.stop_if_arrived()

    if tuned is None:
        count, d = max(request.num_chains, NUM_STARTS), len(request.position)
        require_memory(400.0 * count * d, f"Tuning {count:,} chains", "Lower `num_chains`.")
        is_tempered = request.problem.reference is not None
        tuned = before_tempering(request) if is_tempered else first_state(request, pause)
    while tuned.stage is not Stage.DONE:
        if tuned.last_round is None:
            keep(tuned)
        tuned = _STAGES[tuned.stage](TuningChains(request, tuned, pause), tuned)
        tuned = _with_next_stage(tuned, request)
    return tuned


def _with_next_stage(last: Tuned, request: Request) -> Tuned:
    budget, options = Budget(request.costs, last), request.options
    decision = next_stage(last, budget, options)
    if is_time_to_compile(last, budget, options):
        last = last._replace(compiled=(*last.compiled, last.settings.program))
        last = last.after(Decision(Stage.COMPILE, "the run is long enough to repay it"))
    # Maps and rings are fitted to the last round's points, which are too many for a checkpoint.
    # So no state that holds them is kept, and a resumed call repeats that round.
    round = last.last_round if decision.stage in (Stage.LEARN_MAP, Stage.RING) else None
    return last.after(decision)._replace(stage=decision.stage, last_round=round)
