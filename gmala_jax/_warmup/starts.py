"""Where the chains begin, and which of them go on."""

import numpy as np

from gmala_jax._density.density import Point, are_finite
from gmala_jax._engine.progress import Show
from gmala_jax._maps.linear.fit import unit_map
from gmala_jax._warmup.ascent import ascend
from gmala_jax._warmup.chains import TuningChains, far_beyond_chance
from gmala_jax._warmup.request import NUM_STARTS, Request
from gmala_jax._warmup.settings import HAMILTONIAN, Settings
from gmala_jax._warmup.tuned import Stage, Tuned

# Half-widths of the boxes that starts are drawn from, in the order in which they are tried.
_RADII = 2, 2, 2, 0.5, 0.5, 0.1, 8, 8, 0.01, 30, 30, 1e-3, 100, 100, 1e-4, 1e3, 1e-6, 1e-8
_DRAWS_PER_RADIUS = 4
FIRST_STEP_SIZE = 0.25  # In coordinates whose scale is roughly known.


def first_state(request: Request, show: Show) -> Tuned:
    """Scattered chains, each of which has climbed as high as the best start."""
    positions = np.tile(request.position, (NUM_STARTS, 1))
    tuned = Tuned(_initial_settings(request), positions, stage=Stage.BULK)
    chains = TuningChains(request, tuned, show)
    starts = scatter(chains, request.position)
    return _begun_at(chains, _optimise_starts(chains, starts, float(starts.logdensity.max())))


def begin_again(chains: TuningChains) -> Tuned | None:
    """Optimise with no ceiling, and restart there. None if even the best chain gains too little."""
    starts = chains.evaluate(chains.positions)
    ends = _optimise_starts(chains, starts, np.inf)
    gain = ends.logdensity.max() - starts.logdensity.max()
    return _begun_at(chains, ends) if gain > _most_log_volume(chains) else None


def _initial_settings(request: Request) -> Settings:
    map = request.precondition
    if isinstance(map, bool):
        map = unit_map(request.position) if map else None
    return Settings(HAMILTONIAN, np.arange(len(request.position)), 1.0, None, map=map)


def _begun_at(chains: TuningChains, points: Point) -> Tuned:
    """The state at `points`, with a first scale and step sizes taken from the gradients there."""
    request, settings = chains.request, _initial_settings(chains.request)
    slopes = np.nan_to_num(np.abs(points.gradient), nan=0.0)
    if request.precondition is True:
        # A first substep then moves each coordinate by about ε², however steep the density is.
        scale = np.maximum(np.median(slopes, axis=0), 1) ** -0.5
        settings, slopes = settings.but(map=unit_map(request.position, scale)), slopes * scale**2
    step_sizes = FIRST_STEP_SIZE * np.maximum(slopes.max(axis=1), 1) ** -0.5
    positions = np.asarray(points.position)
    return chains.tuned(settings=settings, positions=positions, step_sizes=step_sizes)


def scatter(chains: TuningChains, position: np.ndarray) -> Point:
    """Start the first chain at `position`, and each other at a random point around it.

    Points where the density or its gradient is not finite are drawn again nearer, and further
    only while none has been found.
    """
    count, found = chains.num_chains, list[np.ndarray]()
    for attempt, radius in enumerate(np.repeat(_RADII, _DRAWS_PER_RADIUS)):
        offsets = chains.rng.uniform(-radius, radius, (count, len(position)))
        if found and radius > _RADII[0]:
            continue
        if attempt:  # Many supports are the positive numbers.
            offsets[1::2] = np.abs(offsets[1::2])
        else:
            offsets[0] = 0
        point = chains.evaluate(position + offsets)
        found.extend(point.position[are_finite(point.logdensity, point.gradient)])
        if len(found) >= count:
            break
    if not found:
        chains.problem.density.check_start(chains.evaluate(position[None]))
    return chains.evaluate(np.resize(found or position, (count, len(position))))


def _optimise_starts(chains: TuningChains, starts: Point, ceiling: float) -> Point:
    """Return the starts after L-BFGS, which stops when ℓ reaches `ceiling` or rises only slowly.

    Chains share their coordinates, and none suit both the bulk and a place where ℓ is −10⁵⁰. A low
    ceiling keeps the optimiser out of a funnel's neck. A start that does not converge, or ends
    where there can be no mass, is replaced by a copy of another.
    """
    x = np.asarray(starts.position)
    summits = ascend(chains.evaluate, x, far_beyond_chance(x.shape[1]), ceiling, _RADII[0])
    top = min(ceiling, summits.heights.max(initial=-np.inf))
    has_arrived = summits.has_converged & (summits.heights >= top - _most_log_volume(chains))
    ends = summits.positions[has_arrived | ~has_arrived.any()]
    return chains.evaluate(np.resize(ends, x.shape)) if len(ends) else starts


def _most_log_volume(chains: TuningChains) -> float:
    """The log volume of all finite floats. A region whose ℓ is lower by more can hold no mass."""
    return chains.problem.layout.size * np.log(np.finfo(float).max)


def stragglers(points: Point) -> np.ndarray:
    """Mark the chains whose surroundings hold no mass to speak of.

    A low density is not enough, for a second mode may be low and wide. The width around a chain
    is about 1/|g| along each coordinate, so ℓ − Σ log|gᵢ| estimates the log of the mass there.
    """
    height = np.asarray(points.logdensity).max(axis=0)
    slopes = np.sqrt(np.mean(np.square(points.gradient), axis=0))
    mass = height - np.log(slopes + np.finfo(float).tiny).sum(axis=1)
    # A chain that cannot leave a narrow summit has seen no slope, and would claim any width.
    has_roamed = ((np.diff(points.logdensity, axis=0) != 0).sum(axis=0) > 1) & np.isfinite(mass)
    if not has_roamed.any():
        return has_roamed
    margin = 10 + 3.5 * np.sqrt(slopes.shape[1])
    top, most = height[has_roamed].max(), np.quantile(mass[has_roamed], 0.9, method="lower")
    return (height < top - margin) & ~(mass >= most - margin)


def far_apart(z: np.ndarray, count: int) -> np.ndarray:
    """Indices of rows, each the farthest from those before, so that every mode keeps a chain."""
    picked, distances = [0], np.full(len(z), np.inf)
    while len(picked) < min(count, len(z)):
        distances = np.minimum(distances, np.linalg.norm(z - z[picked[-1]], axis=1))
        picked.append(int(distances.argmax()))
    return np.resize(picked, count)
