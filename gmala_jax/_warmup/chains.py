"""The few chains of warm-up, which go on from one stage to the next."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from gmala_jax._density.over_rows import equal_blocks
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._engine.progress import Show
from gmala_jax._engine.workload import Workload
from gmala_jax._maps.map import FittedMap
from gmala_jax._statistics.running_sums import LONGEST_WINDOW, RunningSums
from gmala_jax._statistics.series import monitored
from gmala_jax._warmup.request import Request
from gmala_jax._warmup.settings import Settings
from gmala_jax._warmup.tuned import Stage, Tuned

LONGEST_TIME = 1e6  # The autocorrelation time that chains which do not move at all are given.


class TuningChains:
    """They start from a `Tuned` alone, so a stage that is resumed gives the same bits.

    No estimate is ever taken from them.
    """

    def __init__(self, request: Request, tuned: Tuned, show: Show) -> None:
        problem, seed = request.problem, request.seed.child("warm-up")
        self.request, self.problem, self._show = request, problem, show
        self.settings, self._tuned = tuned.settings, tuned
        self.rng = seed.child("choices").child(tuned.num_gradients).generator()
        # It is laid out to keep draws, as `sample` is, so that both share one compilation.
        workload, count = self._workload(tuned.settings), len(tuned.positions)
        self.ensemble = Ensemble(problem, workload, count, seed, keeps_draws=True)
        self.ensemble.step, self.ensemble.num_gradients = tuned.num_steps, tuned.num_gradients

    @property
    def num_gradients(self) -> int:
        return self.ensemble.num_gradients

    @property
    def num_chains(self) -> int:
        return self.ensemble.num_chains

    @property
    def work(self) -> float:
        """The operations of a substep without a map, to compare with a map's `work`."""
        value_work = self.problem.density.value_and_gradient.size.work / 3
        return value_work + 100 * self.problem.layout.size

    @property
    def positions(self) -> np.ndarray:
        point, _, rungs = self.ensemble.chain()
        return np.asarray((point.original if rungs is None else rungs.points).position).T

    def tuned(self, **changes: Any) -> Tuned:
        """Where warm-up stands now."""
        fields = {} if "positions" in changes else {"positions": self.positions}
        return self.charged(self._tuned)._replace(**fields | changes)

    def charged(self, tuned: Tuned) -> Tuned:
        """An earlier state to go back to, with all that has been spent since."""
        return tuned._replace(num_steps=self.ensemble.step, num_gradients=self.num_gradients)

    def beside(self, tuned: Tuned) -> "TuningChains":
        """Other chains, whose count of gradients goes on from these."""
        return TuningChains(self.request, self.charged(tuned), self._show)

    def operations(self, tuned: Tuned) -> float:
        """Roughly how many an effective draw would take: the density's, and the map's own."""
        assert isinstance(tuned.settings.map, FittedMap)
        return tuned.cost * (self.work + tuned.settings.map.work)

    def evaluate(self, positions: np.ndarray) -> Any:
        """Return the points at any number of rows of positions, with that axis first."""
        blocks = equal_blocks(len(positions), self.num_chains)
        points = [self.ensemble.evaluate(positions[rows].T)[0].point for rows in blocks]
        self._report()
        return jax.tree.map(lambda *a: np.concatenate(a, axis=-1).T[: len(positions)], *points)

    def use(self, settings: Settings, positions: np.ndarray | None = None) -> None:
        """Take up settings. With another map or family, the chains need `positions` too."""
        workload = self._workload(settings)
        self.ensemble.use(dataclasses.replace(workload, offsets=self.ensemble.workload.offsets))
        self.settings = settings
        if positions is not None:
            chain, _ = self.ensemble.evaluate(positions.T)
            z = np.asarray(chain.point.position).T
            directions: Any = self.rng.choice(np.array([-1, 1], z.dtype), len(z))
            self.ensemble.load(chain._replace(direction=directions))
            centre = np.median(z[:, monitored(z.shape[1])], axis=0)
            offsets = workload.offsets._replace(centre=centre)
            self.ensemble.use(dataclasses.replace(workload, offsets=offsets))

    def enter(self, settings: Settings, positions: np.ndarray) -> bool:
        """Move to a new map's coordinates, and say whether every chain has some there."""
        self.use(settings, positions)
        return all(np.isfinite(a).all() for a in self.ensemble.chain().point[:3])

    def probe(self, settings: Settings) -> None:
        """Raise the ValueError with which a run would refuse `settings`."""
        self.ensemble.probe(self._workload(settings).kernel, self.positions)

    def advance(self, num_steps: int, totals: RunningSums | None = None) -> RunningSums:
        """Take some steps, and return their sums, added to any earlier `totals`."""
        problem, ensemble = self.problem, self.ensemble
        totals = totals or RunningSums.empty(
            ensemble.num_series, problem.num_checked, self.num_chains
        )
        end = totals.num_steps + num_steps
        while (length := min(end - totals.num_steps, LONGEST_WINDOW)) > 0:
            while ensemble.filled < length:
                ensemble.advance(length - ensemble.filled)
                self._report()
            totals = totals.add(ensemble.close_window(), length)
        return totals

    def _report(self) -> None:
        self._show(f"Warm-up: {self._tuned.stage}, {self.num_gradients:,} gradients", 0, None)

    def _workload(self, settings: Settings) -> Workload:
        layout = self.problem.layout
        workload = self.problem.workload(settings.sampler(self.problem.density.fn), settings.ladder)
        if self._tuned.stage is not Stage.BULK:
            return workload
        climb = np.asarray(far_beyond_chance(layout.size), layout.dtype)
        return eqx.tree_at(lambda w: w.kernel.mover.least_climb, workload, climb)


def far_beyond_chance(dimension: int) -> float:
    """A change of ℓ that a chain in equilibrium does not make in a few steps."""
    return 20 + 2 * dimension
