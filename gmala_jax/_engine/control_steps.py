"""The steps between `run`'s burn-in and its estimates, to which control variates are fitted."""

import dataclasses
import math
from typing import Self

import jax
import numpy as np

from gmala_jax._arguments.seeds import Seed
from gmala_jax._controls.controls import Controls, train
from gmala_jax._controls.fit import most_draws
from gmala_jax._controls.training import Training
from gmala_jax._density.density import Point
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._engine.lean.ensemble import LeanEnsemble
from gmala_jax._engine.workload import Problem

_USUAL_STEPS = 1024  # Of each chain, unless that gives more draws than a fit uses.
_FEWEST_STEPS = 64  # Many chains need few snapshots, which are spread over at least this many.
_FEWEST_SNAPSHOTS = 4  # Of each chain, so that the fit can estimate autocorrelation.
_DRAWS_A_COORDINATE = 8  # If `_USUAL_STEPS` would give fewer, the chains take more steps.
_ROWS_A_CALL = 8


@dataclasses.dataclass
class ControlSteps:
    """A plan of snapshots, and those taken so far. It does not depend on the run's length.

    Attributes:
        num_chains: How many of the first chains are looked at.
        stride: The steps from one snapshot to the next.
        snapshots: Shaped (chain, snapshot, ...). Those that are still to be taken are zeros.
    """

    num_chains: int
    num_snapshots: int
    stride: int
    snapshots: Point | None = None

    @classmethod
    def plan(cls, problem: Problem, num_chains: int) -> Self:
        dimension = problem.layout.size
        most = most_draws(dimension, problem.num_summed)
        wanted = max(_USUAL_STEPS * num_chains, _DRAWS_A_COORDINATE * dimension)
        used = max(1, min(num_chains, most // _FEWEST_SNAPSHOTS))
        count = max(min(wanted, most) // used, _FEWEST_SNAPSHOTS)
        return cls(used, count, math.ceil(_FEWEST_STEPS / count))

    @property
    def length(self) -> int:
        return self.num_snapshots * self.stride

    def take(self, ensemble: Ensemble, num_left: int) -> None:
        """Advance towards the next snapshot, given how many of these steps are left."""
        count, _ = ensemble.advance((num_left - 1) % self.stride + 1)
        num_later, is_between = divmod(num_left - count, self.stride)
        if is_between:
            return
        rows = jax.tree.map(lambda a: a.T[: self.num_chains], ensemble.chain().point)
        self.snapshots = self.snapshots or jax.tree.map(self._room_for, rows)
        for store, row in zip(*map(jax.tree.leaves, (self.snapshots, rows)), strict=True):
            store[:, -1 - num_later] = row

    def fit(self, ensemble: Ensemble, seed: Seed) -> Controls:
        """Fit controls to the snapshots, and free those. The ensemble counts the gradients."""
        points, self.snapshots = self.snapshots, None
        assert points is not None
        rng = seed.child("control variates").generator()
        lean = LeanEnsemble(ensemble.problem, ensemble.workload, _ROWS_A_CALL, seed, math.inf)
        controls, _ = train(Training.of(points, lean.target), lean.target, rng)
        ensemble.num_gradients += lean.num_gradients
        return controls

    def _room_for(self, rows: np.ndarray) -> np.ndarray:
        return np.zeros((len(rows), self.num_snapshots, *rows.shape[1:]), rows.dtype)
