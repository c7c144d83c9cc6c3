"""Where the search for modes starts, and the compiled gradient that it climbs by."""

import jax
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.reference import NUM_DRAW_UNIFORMS, Reference
from gmala_jax._maps.map import History
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.settings import FAMILIES, QUARTER_TURN, TRAVELLING, Settings
from gmala_jax._warmup.tuned import Stage, Tuned

# By `method`. GHMALA's rotation needs one centre, and a rung has many.
_LOCAL_MOVES = {"mala": "mala", "gmala": "gmala-exponential", "ghmala": "ghmala-midpoint"}
_JITTER = 0.15  # A rung has one scale, so a narrow mode needs some short steps.
_NUM_CLIMBERS = 64  # The points that a search evaluates in one call.
_draw = jax.vmap(Reference.draw, (None, 0, 0))


def before_tempering(request: Request) -> Tuned:
    """Plain chains that never move, whose compiled gradient serves the search for modes."""
    name, d = _LOCAL_MOVES.get(request.method, TRAVELLING.name), len(request.position)
    (family,) = (family for family in FAMILIES if family.name == name)
    settings = Settings(family, np.arange(d), QUARTER_TURN, _JITTER, turn=QUARTER_TURN)
    return Tuned(settings, np.tile(request.position, (_NUM_CLIMBERS, 1)), stage=Stage.MODES)


def blank_history(climbers: TuningChains) -> History:
    layout = climbers.problem.layout
    return History.blank(layout.size, layout.dtype, climbers.evaluate, climbers.rng)


def reference_draws(chains: TuningChains) -> np.ndarray:
    """From 1024 of them for a cheap density to 256 for a costly one."""
    layout, rng = chains.problem.layout, chains.rng
    count = int(np.clip(chains.request.trial_gradients / 2**8, 256, 1024))
    uniform = rng.uniform(1e-6, 1 - 1e-6, (count, NUM_DRAW_UNIFORMS))
    noise = (a.astype(layout.dtype) for a in (rng.standard_normal((count, layout.size)), uniform))
    draws = np.asarray(Compiled(_draw, chains.problem.reference)(*noise), float)
    draws = draws[np.isfinite(draws).all(axis=1)]
    if len(draws) < _NUM_CLIMBERS:
        raise ValueError(
            "Most draws of `reference` are not finite in unconstrained space, as with a very vague "
            "prior, or one that an ordering restricts. Leave `reference` out, or give another."
        )
    return draws


def spread(draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In many dimensions draws lie on a thin shell, so move half up to 3 times in or out."""
    factors = 3 ** (rng.uniform(-1, 1, len(draws)) * (np.arange(len(draws)) % 2))
    centre = np.median(draws, axis=0)
    return centre + factors[:, None] * (draws - centre)
