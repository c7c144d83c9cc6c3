"""The reasons why 𝓛φ may not have the mean 0, looked for before control variates are used.

Gradients alone cannot show them: inside its support, a truncated Gaussian has the gradients of a
whole one. So ℓ is compared with the integral of its gradient, between the draws and beyond them.
"""

import enum
from typing import NamedTuple

import numpy as np

from gmala_jax._controls.segments import Ends, Evaluate, Segments, integration_errors
from gmala_jax._controls.training import Rows, Training
from gmala_jax._controls.walls import cut_at_walls, is_steep
from gmala_jax._statistics.tails import heavy_series

_MOST_CROSSINGS = 16  # A crossing joins the draws that are lowest and highest in one coordinate.
_NUM_PIECES = 15  # An odd number, so that the middle of a segment lies inside a piece.
_NUM_BISECTED = 8  # The segments that are kept of each kind, by their mismatch.
# After this many halvings a smooth density has no mismatch left, while a jump's has not shrunk.
_NUM_HALVINGS = 14
_NEIGHBOURHOOD = 2**10  # Searched on each side of a jump, in lengths of its bisected segment.
_NUM_INTEGRALS = 5  # A wrong gradient shows on most segments, so a few are enough.
_LEAST_JUMP = 1e-3  # A smaller mismatch may be an ODE solver's error.
_LARGEST_JUMP = 30.0  # A larger drop of ℓ leaves no mass beyond it, so it counts as an edge.
# A wall is an edge if ℓ falls by less than this on the way to it from a draw. One that is further
# out only widens the error bars.
_WALL_DEPTH = 3.0


class Obstacle(enum.StrEnum):
    """Checkpoints hold the names, and users see the values."""

    EDGE = "the density has a hard edge, or a wall nearly as steep"
    JUMP = "the log density jumps, or its gradient does not match it"
    HEAVY_TAILS = "the gradient has heavy tails"
    NONFINITE_GRADIENT = "the sampler does not always hold a finite gradient"
    DISAGREEMENT = "they disagree with the plain estimates"


class Survey(NamedTuple):
    """`wall_share` is roughly the share of the proposals that a distant wall would reject."""

    obstacle: Obstacle | None
    wall_share: float = 0.0


@np.errstate(all="ignore")
def survey(training: Training, evaluate: Evaluate, rng: np.random.Generator) -> Survey:
    """Look for an obstacle. That costs two gradients a coordinate, and a few hundred more."""
    draws = training.draws.flat()
    if not np.isfinite(draws.g).all():
        return Survey(Obstacle.NONFINITE_GRADIENT)
    if heavy_series(np.moveaxis(training.draws.g, 2, 0), checks_variance=False):
        return Survey(Obstacle.HEAVY_TAILS)
    tolerance = _LEAST_JUMP + _rounding_bound(draws, evaluate)
    steepest = np.abs(draws.g).max(axis=0)
    candidates, depth = cut_at_walls(_worst_segments(training, evaluate, rng), steepest, evaluate)
    if depth < _WALL_DEPTH:
        return Survey(Obstacle.EDGE)
    if obstacle := _bisect(candidates, steepest, evaluate, tolerance):
        return Survey(obstacle)
    starts, ends = draws.z[rng.integers(len(draws.z), size=(2, _NUM_INTEGRALS))].astype(float)
    mismatch, error = integration_errors(starts, ends, evaluate)
    if np.mean(mismatch > tolerance + error) > 0.5:
        return Survey(Obstacle.JUMP)
    # The segments start at about the `_NUM_BISECTED` outermost draws, and the density at the wall
    # is exp(−depth) times that at the start.
    return Survey(None, float(np.exp(-depth)) * _NUM_BISECTED / len(draws.z))


def _rounding_bound(draws: Rows, evaluate: Evaluate) -> float:
    """A generous bound on ℓ's rounding error, which is the only mismatch on a short segment."""
    start = draws.z[:1].astype(float)
    (mismatch,), _ = integration_errors(start, start + 0.01 * draws.z.std(axis=0), evaluate)
    last_digit = np.finfo(draws.z.dtype).eps * np.abs(draws.logdensity).max()
    return float(8 * np.nan_to_num(mismatch) + 32 * last_digit)


def _worst_segments(training: Training, evaluate: Evaluate, rng: np.random.Generator) -> Segments:
    """The segments of most mismatch among crossings, rays, and those from a draw to its copy."""
    draws, copies = (_ends(rows.flat()) for rows in (training.draws, training.copies))
    x = training.x.reshape(draws.z.shape)
    extremes = np.column_stack([x.argmin(axis=0), x.argmax(axis=0)])
    kinds = (
        _crossings(draws, rng.permutation(extremes)[:_MOST_CROSSINGS], evaluate),
        Segments(draws, copies, draws.logdensity, training.lowest.ravel()),
        _rays(draws, np.unique(extremes), evaluate),
    )
    worst = [kind.select(np.argsort(-kind.mismatch)[:_NUM_BISECTED]) for kind in kinds]
    return Segments.joined(worst)


def _crossings(draws: Ends, pairs: np.ndarray, evaluate: Evaluate) -> Segments:
    """Segments between pairs of draws, cut so short that curvature cannot hide a small jump."""
    starts, ends = draws.z[pairs.T]
    pieces = Segments.in_pieces(starts, ends, _NUM_PIECES, evaluate)
    level = np.full(len(pieces.level), draws.logdensity.min())
    pieces = pieces._replace(level=level, lowest=level - _WALL_DEPTH)
    return pieces.select(pieces.start.logdensity > pieces.lowest)


def _rays(draws: Ends, chosen: np.ndarray, evaluate: Evaluate) -> Segments:
    """Segments from the `chosen` draws to points twice as far from the draws' mean."""
    start = Ends._make(a[chosen] for a in draws)
    offsets = start.z - draws.z.mean(axis=0)
    gaussian_fall = 1.5 * np.abs(np.sum(offsets * start.g, axis=1))
    lowest = start.logdensity - 2 * gaussian_fall - _WALL_DEPTH
    return Segments(start, Ends.at(start.z + offsets, evaluate), start.logdensity, lowest)


def _bisect(
    segments: Segments, steepest: np.ndarray, evaluate: Evaluate, tolerance: float
) -> Obstacle | None:
    """Bisect each segment towards its mismatch, and return the edge or jump there, if any."""
    for _ in range(_NUM_HALVINGS):
        segments = segments.select(segments.mismatch > tolerance)
        if not len(segments.lowest):
            return None
        middle = segments.middle(evaluate)
        if (is_steep(middle, steepest) & (segments.level - middle.logdensity < _WALL_DEPTH)).any():
            return Obstacle.EDGE
        segments = segments.worse_halves(middle)
    if (segments.jump > _LARGEST_JUMP).any():
        return Obstacle.EDGE
    steepness = np.max(np.abs(segments.start.g) / steepest, axis=1)  # Rounding grows with it.
    jumps = segments.select(segments.jump > tolerance * np.fmax(steepness, 1))
    return Obstacle.JUMP if len(jumps.lowest) and _has_isolated_jump(jumps, evaluate) else None


def _has_isolated_jump(jumps: Segments, evaluate: Evaluate) -> bool:
    """Whether some jump is far larger than all others near it.

    Rounding makes ℓ jump too, as in an ill-conditioned factorisation, but then it jumps everywhere.
    """
    reach = _NEIGHBOURHOOD * (jumps.end.z - jumps.start.z)
    around = Segments.in_pieces(jumps.start.z - reach, jumps.end.z + reach, _NUM_PIECES, evaluate)
    others = np.sort(around.jump.reshape(-1, _NUM_PIECES), axis=1)[:, -2]
    return bool((others < jumps.jump / _NUM_PIECES).any())


def _ends(rows: Rows) -> Ends:
    return Ends._make(a.astype(float) for a in (rows.z, rows.logdensity, rows.g))
