"""A first guess at a ladder, from the modes that are found before any chain has run."""

import numpy as np
from scipy import linalg

from gmala_jax._density.density import are_finite
from gmala_jax._warmup.chains import TuningChains
from gmala_jax._warmup.request import NUM_STARTS, Request
from gmala_jax._warmup.settings import FAMILIES, HAMILTONIAN, QUARTER_TURN, Settings
from gmala_jax._warmup.starts import scatter
from gmala_jax._warmup.tempering import spacing
from gmala_jax._warmup.tempering.mode_search import search
from gmala_jax._warmup.tempering.modes import Mode, mixture, proposed_shares, shares
from gmala_jax._warmup.tempering.reference_draws import reference_draws, spread
from gmala_jax._warmup.tempering.spacing import Scales
from gmala_jax._warmup.tuned import Stage, Tuned

_FITTED_PAIRS = 2  # Pairs of neighbouring rungs on the leg to the fitted reference.
_NUM_PROBES = 256
# Each rung's sampler, by `method`. GHMALA's rotation needs one centre, and a rung has many modes.
_LOCAL_MOVES = {"mala": "mala", "gmala": "gmala-exponential", "ghmala": "ghmala-midpoint"}
_JITTER = 0.15  # A rung has one scale, so a narrow mode needs some short steps.


def before_tempering(request: Request) -> Tuned:
    """The sampler that each rung will take, with no ladder yet."""
    name, d = _LOCAL_MOVES.get(request.method, HAMILTONIAN.name), len(request.position)
    (family,) = (family for family in FAMILIES if family.name == name)
    settings = Settings(family, np.arange(d), QUARTER_TURN, _JITTER, turn=QUARTER_TURN)
    return Tuned(settings, np.tile(request.position, (NUM_STARTS, 1)), stage=Stage.MODES)


def first_ladder(chains: TuningChains, tuned: Tuned) -> Tuned:
    """Search for modes from the start and from the wide reference, and build a ladder for them."""
    request, draws = chains.request, reference_draws(chains)
    starts = np.vstack([scatter(chains, request.position).position, spread(draws, chains.rng)])
    modes, _, is_crowded = search((), starts, chains.history())
    ends = _end_scales(draws, modes)
    num_pairs = spacing.rounded(2 * _gaussian_barrier(*ends.precisions) + 3) - _FITTED_PAIRS - 1
    first = min(_first_beta(chains, draws, modes), 1 / num_pairs)
    legs = [np.append(0, np.geomspace(first, 1, num_pairs)), np.linspace(0, 1, _FITTED_PAIRS + 1)]
    betas = np.append(legs[0], np.ones(_FITTED_PAIRS))  # The fitted leg is as narrow as the target.
    scales = Scales(*(spacing.interpolated(betas, np.arange(2), pair) for pair in ends))
    positions = _near_summits(chains, modes, request.num_tuning_chains * len(betas))
    return chains.tuned(
        settings=tuned.settings.but(ladder=spacing.build_ladder(legs, scales, mixture(modes))),
        positions=positions.reshape(-1, len(betas), positions.shape[1]).mT,
        modes=modes,
        has_more_modes=is_crowded,
    )


def _end_scales(draws: np.ndarray, modes: tuple[Mode, ...]) -> Scales:
    """The scales of the wide reference and of the target, in that order."""
    is_dense, weights = draws.shape[1] <= spacing.LARGEST_DENSE, shares(modes)
    low, middle, high = np.quantile(draws, [0.16, 0.5, 0.84], axis=0)
    wide = (2 / (high - low)) ** 2
    own = [mode.map.precision if is_dense else mode.map.diagonal_precision for mode in modes]
    narrow = np.average(own, 0, weights)
    centre = np.average([mode.map.centre for mode in modes], 0, weights)
    precisions = np.diag(wide) if is_dense else wide, narrow
    return Scales(np.array([middle, centre]), np.array(precisions), np.zeros(2))


def _gaussian_barrier(wide: np.ndarray, narrow: np.ndarray) -> float:
    """The barrier Λ = ∫ sd(ℓ − log q) dβ/√π between concentric Gaussians of these precisions."""
    ratios = narrow / wide if wide.ndim == 1 else linalg.eigvalsh(narrow, wide)
    betas = np.geomspace(0.01 / max(ratios.max(), 1), 1, 200)[:, None]
    spreads = np.sqrt(np.sum(((ratios - 1) / (1 + betas * (ratios.clip(0.01) - 1))) ** 2, 1) / 2)
    return float(np.trapezoid(spreads, betas[:, 0]) / np.sqrt(np.pi))


def _first_beta(chains: TuningChains, draws: np.ndarray, modes: tuple[Mode, ...]) -> float:
    """The least positive β: half of the wide reference's draws would still swap with a summit."""
    heights = np.asarray(chains.evaluate(draws[:_NUM_PROBES]).logdensity, float)
    drops = max(mode.height for mode in modes) - heights[np.isfinite(heights)]
    return float(1 / np.clip(np.median(drops), 1, 1e30)) if len(drops) else 1e-3


def _near_summits(chains: TuningChains, modes: tuple[Mode, ...], count: int) -> np.ndarray:
    """Draws of the modes' Gaussians, or their summits where those have no density."""
    chosen = [modes[i] for i in chains.rng.choice(len(modes), count, p=proposed_shares(modes))]
    noise = chains.rng.standard_normal((count, 1, chains.problem.layout.size))
    draws = [mode.map.position_rows(z) for mode, z in zip(chosen, noise, strict=True)]
    points = chains.evaluate(np.vstack(draws))
    is_inside = are_finite(points.logdensity, points.gradient)
    summits = np.array([mode.summit for mode in chosen], points.position.dtype)
    return np.where(is_inside[:, None], points.position, summits)
