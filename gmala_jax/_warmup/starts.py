"""Where the chains begin, and which of them to bring in."""

import numpy as np

from gmala_jax._density.density import Point
from gmala_jax._statistics.estimates import NUM_SUPERCHAINS
from gmala_jax._warmup.trials import TuningChains

# In the order in which they are tried.
_RADII = 2, 2, 0.5, 0.5, 0.1, 8, 0.01, 30, 1e-3, 100, 1e-4, 1e3, 1e-6, 1e-8


def superchains(num_chains: int) -> np.ndarray:
    return np.arange(num_chains) * NUM_SUPERCHAINS // num_chains


def scatter(chains: TuningChains, position: np.ndarray) -> np.ndarray:
    """Start the first superchain at `position`, and each other at one random point around it.

    Points where the density or its gradient is not finite are drawn again nearer, and further
    only while none has been found.
    """
    blocks, shape = superchains(chains.num_chains), (chains.num_chains, len(position))
    found: dict[int, np.ndarray] = {}
    for attempt, radius in enumerate(_RADII):
        offsets = chains.rng.uniform(-radius, radius, shape)
        if found and radius > _RADII[0]:
            continue
        if attempt:  # Many supports are the positive numbers.
            offsets[1::2] = np.abs(offsets[1::2])
        else:
            offsets[0] = 0
        point = chains.evaluate(position + offsets).original
        is_valid = np.isfinite(point.logdensity + point.gradient.sum(axis=1))
        for chain in np.flatnonzero(is_valid):
            found.setdefault(blocks[chain], point.position[chain])
        if len(found) == NUM_SUPERCHAINS:
            break
    if not found:
        chains.problem.density.check_start(chains.evaluate(position[None]).original)
    spare = list(found.values()) or [position]
    return np.array([found.get(block, spare[block % len(spare)]) for block in blocks])


def stragglers(snapshots: Point) -> np.ndarray:
    """Mark the chains whose surroundings hold no mass to speak of.

    A low density is not enough, for a second mode may be low and wide. The width around a chain
    is about 1/|g| along each coordinate, so ℓ − Σ log|gᵢ| estimates the log of the mass there.
    """
    height = np.asarray(snapshots.logdensity).max(axis=0)
    slopes = np.sqrt(np.mean(np.square(snapshots.gradient), axis=0))
    mass = height - np.log(slopes + np.finfo(float).tiny).sum(axis=1)
    # A chain that cannot leave a narrow summit has seen no slope, and would claim any width.
    has_roamed = (np.diff(snapshots.logdensity, axis=0) != 0).all(axis=0) & np.isfinite(mass)
    if not has_roamed.any():
        return has_roamed
    margin = 10 + 3.5 * np.sqrt(slopes.shape[1])
    top, most = (np.quantile(v[has_roamed], 0.97, method="lower") for v in (height, mass))
    return (height < top - margin) & ~(mass >= most - margin)
