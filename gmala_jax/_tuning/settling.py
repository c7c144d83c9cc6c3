"""Rounds that bring the ensemble to equilibrium, and fit its linear coordinates on the way."""

import dataclasses

import numpy as np
from scipy.special import ndtri

from gmala_jax._parts.density import Point
from gmala_jax._tuning.design import Design
from gmala_jax._tuning.explorer import Explorer, Trial
from gmala_jax._tuning.starts import stragglers
from gmala_jax._tuning.whitening import Frame, refit

SHORTEST_TRIAL = 24
# A trial this many autocorrelation times long measures that time, and forgets its start.
TIMES_PER_TRIAL = 5
LARGEST_WHITENED_STEP = 4.0
_ACCEPTANCE = 0.68
_MOST_GROWTH = 4.0  # Of h in one burst, which doubles the length of a move.
_MOST_ROUNDS = 40
_MOST_CLIMBS = 5
_MOST_ROWS = 8192


@dataclasses.dataclass
class Settler:
    """Brings the explorer's chains to equilibrium, in one call or in several.

    Attributes:
        frame: The latest linear coordinates. They steer the climb even if the chains use others.
        whitens: Whether the chains move in them.
    """

    explorer: Explorer
    frame: Frame
    whitens: bool
    num_climbs: int = 0

    def settle(self, design: Design, longest: int, shortest: int = SHORTEST_TRIAL) -> Trial:
        """Go on until nothing drifts and a round is long enough, or `longest` steps long."""
        explorer, length = self.explorer, min(shortest, longest)
        num_snapshots = int(np.clip(6 * len(self.frame.centre) / explorer.num_chains, 4, 8))
        round = 0
        while True:
            trial = explorer.explore(adapt_step_size(explorer, design), length, num_snapshots)
            if trial.has_escaped:
                return trial
            design, points = trial.design, trial.snapshots
            is_lost = stragglers(points.original)
            rows = pooled(points.original, ~is_lost)
            self.frame, change = refit(self.frame, *rows, trial.has_walls)
            is_far = _is_far(points, ~is_lost)
            is_steady = not (is_far or is_lost.any() or change > 2)
            is_long = length >= TIMES_PER_TRIAL * trial.slowest
            is_done = is_steady and (length >= longest or (is_long and trial.drift < 5))
            design = design.but(map=self.frame.map) if self.whitens else design
            if is_done or round == _MOST_ROUNDS:
                return trial._replace(design=design)
            explorer.use(design, self._regroup(is_lost, is_far, may_climb=round >= 1))
            if (is_steady and change < 1.5) or (round % 4 == 3 and not is_far):
                length = min(2 * length, longest)
            round += 1

    def _regroup(self, is_lost: np.ndarray, is_far: bool, may_climb: bool) -> np.ndarray:
        """Climb first, so that no chain is given up on its way to another mode."""
        explorer = self.explorer
        positions = explorer.positions
        if may_climb and (is_far or is_lost.any()):
            if self.num_climbs < (_MOST_CLIMBS if is_far else 1):
                from gmala_jax._tuning.climb import climb  # Importing optax takes a moment.

                self.num_climbs += 1
                return np.where((is_lost | is_far)[:, None], climb(explorer, self.frame), positions)
            donors = explorer.rng.choice(np.flatnonzero(~is_lost), is_lost.sum())
            positions[is_lost] = positions[donors]
        return positions


def adapt_step_size(explorer: Explorer, design: Design) -> Design:
    """Find an h with a fair acceptance rate, by a few short bursts."""
    is_bounded = design.family == "gmala-exponential" and design.precision > 0
    largest = LARGEST_WHITENED_STEP / 2 if is_bounded else 1e30
    for _ in range(12):
        rate = explorer.accept(design, 2)
        if rate < design.jitter:  # Only shortened steps pass: a share jitter·(h*/h)^⅓ of all.
            factor = max((rate / design.jitter) ** 3 / 4, 1e-4)
        else:  # MALA accepts 2Φ(−c·h^1.5) of its moves.
            factor = min(
                (ndtri(_ACCEPTANCE / 2) / ndtri(min(rate, 0.9999) / 2)) ** (2 / 3), _MOST_GROWTH
            )
        h = float(np.clip(design.step_size * factor, 1e-30, largest))
        design, factor = design.but(step_size=h), h / design.step_size
        if 0.7 < factor < 1.4:
            break
    return design


def pooled(
    points: Point, chains: np.ndarray | slice = slice(None)
) -> tuple[np.ndarray, np.ndarray]:
    """The positions and gradients of some chains at all snapshots, as rows."""
    x, g = (
        np.asarray(a)[:, chains].reshape(-1, a.shape[-1])
        for a in (points.position, points.gradient)
    )
    x, g = (a[np.isfinite(g).all(axis=1)] for a in (x, g))
    stride = max(1, -(-len(x) // _MOST_ROWS))
    return x[::stride], g[::stride]


def _is_far(points: Point, chains: np.ndarray) -> bool:
    """Whether the typical chain is still rising fast, or pulled inwards far harder than at rest."""
    z, height, gradient = (np.asarray(a)[:, chains] for a in points[:3])
    d = z.shape[-1]
    virial = np.sum((np.median(z[-1], axis=0) - z[-1]) * gradient[-1], axis=1)
    return bool(
        np.median(height[-1] - height[0]) > 10 + d or np.median(np.nan_to_num(virial)) > 10 * d + 20
    )
