"""GHMALA with `Rotation` on a thin ring, which it goes round in a few steps where HMC crawls."""

import numpy as np

from gmala_jax._maps.linear.ring import Ring, find_ring
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.schedule import RING, suits_rotation
from gmala_jax._warmup.search import adapted, best_trial
from gmala_jax._warmup.settings import ROTATION, Settings
from gmala_jax._warmup.thresholds import CLEAR_GAIN, RING_COST, RING_FITS
from gmala_jax._warmup.tuned import Decision, Stage, Status, Tuned

# The hα that rotates by 105°. A simple fraction of a turn would keep revisiting a few places.
_WIDEST_TURN = 2.6
_DRAWS_PER_FIT = 512


def rotate_along_ring(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Rotate and fit in turn, since the first fit may have seen only an arc. Then measure."""
    assert tuned.last_round is not None
    _, x, g = tuned.last_round
    settings, positions = tuned.settings, tuned.positions
    for _ in range(RING_FITS):
        if (ring := find_ring(x, g, positions.dtype)) is None:
            return _dropped(chains, tuned, "the ring did not close")
        settings = adapted(chains, _rotating(settings, ring), positions)
        points = chains.snapshots(_DRAWS_PER_FIT, stride=1).original
        pair = points.position, points.gradient
        x, g = (np.reshape(a, (-1, x.shape[1])).astype(float) for a in pair)
        positions = chains.positions
    # A short round can vastly overstate HMC's cost, so the ring itself must pass too.
    ring = find_ring(x, g, positions.dtype)
    if ring is None or not suits_rotation(ring):
        return _dropped(chains, tuned, "it proved to be no thin, level ring")
    settings = adapted(chains, _rotating(settings, ring), positions)
    trial = best_trial(chains, settings, RING_COST, tuned, tuned.cost)
    reason = f"a draw costs {trial.cost:,.1f} gradients"
    if not trial.cost < CLEAR_GAIN * tuned.cost:
        return _dropped(chains, tuned, reason)
    # To HMC, a very thin ring looks like a jump, and its arcs like separate modes.
    kept = chains.tuned(
        settings=trial.settings,
        autocorrelation_time=trial.autocorrelation_time,
        has_jumps=False,
        has_modes=False,
    )
    return kept._replace(status=Status.SETTLED).after(Decision(Stage.KEEP, reason, RING))


def _rotating(settings: Settings, ring: Ring) -> Settings:
    skew = np.zeros((len(settings.order),) * 2)
    skew[0, 1], skew[1, 0] = 1, -1
    turn = _WIDEST_TURN / max(ring.roughness, 1)
    return settings.but(
        family=ROTATION, map=ring.map, skew=skew, step_size=0.5, turn=turn, precision=1.0
    )


def _dropped(chains: TuningChains, tuned: Tuned, reason: str) -> Tuned:
    lost = tuned.wasted_cost + chains.budget.compilation(chains.settings)
    tuned = chains.with_spending(tuned)._replace(wasted_cost=lost)
    return tuned.after(Decision(Stage.DROP, reason, RING))
