"""What `sample` checks after its run, with the help of what warm-up found."""

import numpy as np

from gmala_jax._postchecks.lost_mass import Sample, is_far_above, lost_mass
from gmala_jax._postchecks.prior_mass import prior_mass
from gmala_jax._results.result import Result
from gmala_jax._statistics.diagnostic import Diagnostic, warning_on_failure
from gmala_jax._statistics.ladder_record import many_modes, unvisited_mode
from gmala_jax._statistics.tails import map_tails
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.tempering.mode_search import unvisited
from gmala_jax._warmup.tuned import Tuned

_DRAWS_FOR_MODES = 20_000  # Enough to tell a notable mode that was missed.
# With one of these warnings, either the draws do not show where the mass is, or a warning of lost
# mass would only repeat the remedy.
_SKIPS_LOST_MASS = {
    "runaway",
    "stuck",
    "stuck_coordinate",
    "rounding",
    "separate_modes",
    "interrupted",
}


def checked(result: Result, request: Request, tuned: Tuned) -> Result:
    """Add the warnings. The draws of `result` must still be unconstrained."""
    gain = max(result.settings.get("control_variates", {}).get("gains", ()), default=1)
    ess = gain * result.num_chains * result.num_steps / tuned.autocorrelation_time
    found, cost = [*result.warnings, *map_tails(tuned.valid_radius, ess)], 0
    if tuned.settings.ladder is not None:
        with warning_on_failure("its modes could not be checked", found):
            found += _mode_warnings(result, request, tuned)
        with warning_on_failure("its prior's mass could not be checked", found):
            found += filter(None, [_prior_mass(result, request)])
    elif not _SKIPS_LOST_MASS & {warning.code for warning in found}:
        with warning_on_failure("it could not be checked for lost mass", found):
            warning, cost = _lost_mass(result, request, tuned)
            found += filter(None, [warning])
    gradients = result.num_warmup_gradients + cost
    return result._replace(warnings=tuple(found), num_warmup_gradients=gradients)


def _mode_warnings(result: Result, request: Request, tuned: Tuned) -> list[Diagnostic]:
    draws = _rows(result, request)
    missed = unvisited(tuned.modes, draws[:: len(draws) // _DRAWS_FOR_MODES + 1])
    found = [unvisited_mode(np.asarray(mode.map.centre)) for mode in missed[:1]]
    return found + [many_modes(len(tuned.modes))] * tuned.has_more_modes


def _prior_mass(result: Result, request: Request) -> Diagnostic | None:
    model, layout = request.model, request.problem.layout
    if model is None or model._prior_terms is None:
        return None
    draw = layout.pack(result.state.position)[0]
    return prior_mass(model, layout, draw, request.seed.child("prior mass").generator())


def _lost_mass(result: Result, request: Request, tuned: Tuned) -> tuple[Diagnostic | None, int]:
    """The warning, if any, and the gradients that it took to look."""
    assert result.draw_stats is not None
    heights = result.draw_stats["logdensity"]
    if tuned.peak is None or not is_far_above(tuned.peak, heights):
        return None, 0
    chains = TuningChains(request, tuned, show=lambda *_: None)
    sample = Sample(_rows(result, request), heights.ravel(), tuned.settings.map)
    return lost_mass(
        tuned.peak, sample, chains.history()
    ), chains.num_gradients - tuned.num_gradients


def _rows(result: Result, request: Request) -> np.ndarray:
    return request.problem.layout.pack(result.draws, 2).reshape(-1, len(request.position))
