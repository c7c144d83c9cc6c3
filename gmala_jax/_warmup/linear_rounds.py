"""Rounds that bring the ensemble to equilibrium, and fit its linear coordinates on the way."""

import dataclasses

import numpy as np
from scipy.special import ndtri

from gmala_jax._density.density import Point
from gmala_jax._maps.linear.fit import LinearMap, fit_linear, largest_change
from gmala_jax._warmup.settings import Settings
from gmala_jax._warmup.starts import stragglers
from gmala_jax._warmup.trials import Trial, TuningChains

SHORTEST_TRIAL = 24
# A trial this many autocorrelation times long measures that time, and forgets its start.
TIMES_PER_TRIAL = 5
_ACCEPTANCE = 0.68  # Above MALA's optimum of 0.57, since the scales are still changing.
_MOST_GROWTH = 4.0  # Of h in one burst, which doubles the length of a move.
_MOST_ROUNDS, _MOST_CLIMBS = 40, 5  # So that warm-up ends on a target where nothing settles.


@dataclasses.dataclass
class LinearRounds:
    """Brings the chains to equilibrium, in one call or in several.

    Attributes:
        map: The latest linear coordinates. They steer the climb even if the chains use others.
        whitens: Whether the chains move in them.
    """

    chains: TuningChains
    map: LinearMap
    whitens: bool
    num_climbs: int = 0

    def run(self, settings: Settings, longest: int, shortest: int = SHORTEST_TRIAL) -> Trial:
        """Go on until nothing drifts and a round is long enough, or `longest` steps long."""
        chains, length = self.chains, min(shortest, longest)
        num_snapshots = int(np.clip(6 * len(self.map.centre) / chains.num_chains, 4, 8))
        round = 0
        while True:
            trial = chains.measure(adapt_step_size(chains, settings), length, num_snapshots)
            if trial.has_escaped:
                return trial
            settings, points = trial.settings, trial.snapshots
            is_lost = stragglers(points.original)
            fitted = fit_linear(chains.history(trial, ~is_lost), self.map) or self.map
            self.map, change = fitted, largest_change(self.map, fitted)
            is_far = _is_far(points, ~is_lost)
            is_steady = not (is_far or is_lost.any() or change > 2)
            is_long = length >= TIMES_PER_TRIAL * trial.slowest
            is_done = is_steady and (length >= longest or (is_long and trial.shift < 5))
            settings = settings.but(map=self.map) if self.whitens else settings
            if is_done or round == _MOST_ROUNDS:
                return trial._replace(settings=settings)
            chains.use(settings, self._regroup(is_lost, is_far, may_climb=round >= 1))
            if (is_steady and change < 1.5) or (round % 4 == 3 and not is_far):
                length = min(2 * length, longest)
            round += 1

    def _regroup(self, is_lost: np.ndarray, is_far: bool, may_climb: bool) -> np.ndarray:
        """Climb first, so that no chain is given up on its way to another mode."""
        chains = self.chains
        positions = chains.positions
        if may_climb and (is_far or is_lost.any()):
            if self.num_climbs < (_MOST_CLIMBS if is_far else 1):
                from gmala_jax._warmup.climb import climb  # Importing optax takes a moment.

                self.num_climbs += 1
                return np.where((is_lost | is_far)[:, None], climb(chains, self.map), positions)
            donors = chains.rng.choice(np.flatnonzero(~is_lost), is_lost.sum())
            positions[is_lost] = positions[donors]
        return positions


def adapt_step_size(chains: TuningChains, settings: Settings) -> Settings:
    """Find an h with a fair acceptance rate, by a few short bursts."""
    largest = min(settings.limits[0] / 2, 1e30)
    for _ in range(12):
        rate = chains.accept(settings, 2)
        if rate < settings.jitter:  # Only shortened steps pass: a share jitter·(h*/h)^⅓ of all.
            factor = max((rate / settings.jitter) ** 3 / 4, 1e-4)
        else:  # MALA accepts 2Φ(−c·h^1.5) of its moves.
            factor = min(
                (ndtri(_ACCEPTANCE / 2) / ndtri(min(rate, 0.9999) / 2)) ** (2 / 3), _MOST_GROWTH
            )
        h = float(np.clip(settings.step_size * factor, 1e-30, largest))
        settings, factor = settings.but(step_size=h), h / settings.step_size
        if 0.7 < factor < 1.4:
            break
    return settings


def _is_far(points: Point, chains: np.ndarray) -> bool:
    """Whether the typical chain is still rising fast, or pulled inwards far harder than at rest."""
    z, height, gradient = (np.asarray(a)[:, chains] for a in points[:3])
    d = z.shape[-1]
    virial = np.sum((np.median(z[-1], axis=0) - z[-1]) * gradient[-1], axis=1)
    return bool(
        np.median(height[-1] - height[0]) > 10 + d or np.median(np.nan_to_num(virial)) > 10 * d + 20
    )
