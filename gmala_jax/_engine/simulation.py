"""A run in progress: burn-in, then steps whose sums are kept."""

import dataclasses
from typing import Any

import jax
import numpy as np

from gmala_jax._arguments.seeds import Seed
from gmala_jax._controls.controls import Controls
from gmala_jax._density.density import Point
from gmala_jax._engine.control_steps import ControlSteps
from gmala_jax._engine.draws import Draws
from gmala_jax._engine.ensemble import Ensemble
from gmala_jax._engine.fused import FusedEnsemble
from gmala_jax._engine.lean.ensemble import LeanEnsemble
from gmala_jax._engine.workload import Offsets, Problem
from gmala_jax._kernels.base import Sampler, cast
from gmala_jax._kernels.external.sampler import External
from gmala_jax._kernels.linear_flow import LEAST_CHAINS, LinearFlow, fitted_precision
from gmala_jax._kernels.moves import Chain
from gmala_jax._kernels.skews import Skew
from gmala_jax._kernels.tempering.ladder import Ladder
from gmala_jax._statistics.running_sums import RunningSums

_FITTED_CHAINS = 1024  # A `LinearFlow` that is fitted to more would save no more iterations.


class Simulation:
    """Everything that changes during a run. It can be paused between calls of `advance`.

    Args:
        compiled_from: For a `LeanEnsemble`, the first step that is compiled. By default the chains
            run in the fused loop.
        controls: If the problem is controlled, its control variates. By default they are fitted to
            steps of their own, which follow the burn-in.

    Attributes:
        burn_in: All the steps that the estimates leave out, with any `control_steps`.
        closed: The sums of the closed windows after burn-in, which may lie on the devices.
        num_gradients: What the steps after burn-in cost.
        precision: The precision matrix P of the kernel's `LinearFlow`, if one was fitted.
        settings: What the result will say of how it was made.
    """

    def __init__(
        self,
        problem: Problem,
        sampler: Sampler,
        num_chains: int,
        seed: Seed,
        burn_in: int,
        draws: Draws | None,
        ladder: Ladder | None = None,
        compiled_from: float | None = None,
        controls: Controls | None = None,
    ) -> None:
        self.problem, self.sampler, self.seed = problem, sampler, seed
        self.burn_in, self.draws, self.ladder = burn_in, draws, ladder
        workload = problem.workload(sampler, ladder)
        chains = problem, workload, num_chains, seed
        self.ensemble: Ensemble = (
            FusedEnsemble(*chains, keeps_draws=draws is not None)
            if compiled_from is None
            else LeanEnsemble(*chains, compiled_from)
        )
        self.closed = RunningSums.empty(self.ensemble.num_series, problem.num_checked, num_chains)
        self.num_gradients, self.num_warmup_gradients = 0, 0
        self.settings: dict[str, Any] = {}
        self.precision: np.ndarray | None = None
        self.controls, self.control_steps = None, None
        if controls is not None:
            self.use_controls(controls)
        elif problem.is_controlled:
            self.control_steps = ControlSteps.plan(problem, num_chains)
            self.burn_in += self.control_steps.length

    @property
    def num_control_steps(self) -> int:
        return self.control_steps.length if self.control_steps else 0

    @property
    def num_steps(self) -> int:
        """The steps taken after burn-in; negative during it."""
        return self.ensemble.step - self.burn_in

    def start(self, positions: np.ndarray, *, is_checked: bool = True) -> None:
        """Load flat positions, shaped (chain, coordinate) or (chain, coordinate, rung).

        `is_checked` refuses bad starts and unsuitable targets. Starts from warm-up need no check.
        """
        ensemble = self.ensemble
        chain, candidates = ensemble.evaluate(positions.T)
        if is_checked:
            self.problem.density.check_start(jax.tree.map(np.transpose, chain.point.original))
            ensemble.probe(ensemble.workload.kernel, positions[:8])
        ensemble.load(self._with_own_state(chain, len(positions)))
        self.num_warmup_gradients += ensemble.num_gradients
        self._choose_offsets(candidates)
        self._fit_flow(chain.point)

    def advance(self, num_steps: int) -> None:
        """Take one call's steps towards `num_steps` after burn-in."""
        before = self.ensemble.num_gradients
        if self.num_steps < 0:
            self._advance_burn_in()
            self.num_warmup_gradients += self.ensemble.num_gradients - before
        else:
            self._advance_sampling(num_steps - self.num_steps)
            self.num_gradients += self.ensemble.num_gradients - before

    def totals(self) -> RunningSums:
        """The running sums with the open window, which stays open in case the run goes on."""
        ensemble = self.ensemble
        return ensemble.fetched(
            ensemble.add_window(self.closed) if ensemble.filled else self.closed
        )

    def finish(self) -> None:
        """Close the last window and free the devices, which leaves room for the statistics."""
        self.closed, self.ensemble.filled = self.totals(), 0
        self.ensemble.unload()

    def use_offsets(self, offsets: Offsets) -> None:
        self.ensemble.use(dataclasses.replace(self.ensemble.workload, offsets=offsets))

    def use_controls(self, controls: Controls) -> None:
        self.ensemble.use(dataclasses.replace(self.ensemble.workload, variates=controls.variates))
        self.controls = controls

    def use_precision(self, precision: np.ndarray) -> None:
        workload, skew = self.ensemble.workload, self.ensemble.workload.kernel.dynamics.skew
        assert isinstance(skew, Skew)
        flow = cast(LinearFlow.of(skew, precision), self.problem.layout.dtype)
        self.ensemble.use(dataclasses.replace(workload, kernel=workload.kernel.with_flow(flow)))
        self.precision = precision

    def _with_own_state(self, chain: Chain, count: int) -> Chain:
        """Add what a kernel keeps beside the point. For ours that is a direction."""
        ensemble, rng = self.ensemble, self.seed.child("directions").generator()
        if isinstance(self.sampler, External):
            assert isinstance(ensemble, FusedEnsemble)
            keys = rng.integers(2**32, size=(2, count), dtype=np.uint32)
            return ensemble.with_external_state(chain, keys)
        directions: Any = rng.choice([-1, 1], count).astype(self.problem.layout.dtype)
        return chain._replace(direction=directions)

    def _fit_flow(self, point: Point) -> None:
        """Fit the kernel's `LinearFlow` to the chains, if it uses one and there are enough of them.

        It is frozen before the first step that counts, so the kernel does not adapt while sampling.
        """
        if self.ensemble.num_chains >= LEAST_CHAINS and self.ensemble.workload.kernel.uses_flow:
            z, g = np.asarray(point.position), np.asarray(point.gradient)
            self.use_precision(fitted_precision(z[:, :_FITTED_CHAINS], g[:, :_FITTED_CHAINS]))

    def _advance_burn_in(self) -> None:
        ensemble, num_left = self.ensemble, -self.num_steps
        if self.control_steps is None or num_left > self.num_control_steps:
            ensemble.advance(num_left - self.num_control_steps)
        else:
            self.control_steps.take(ensemble, num_left)
        ensemble.filled = 0  # Its sums are dropped.
        if self.num_steps == 0:
            if self.control_steps is not None:
                self.use_controls(self.control_steps.fit(ensemble, self.seed))
            point = ensemble.chain().point
            self._choose_offsets(ensemble.evaluate(np.asarray(point.original.position))[1])
            self._fit_flow(point)

    def _advance_sampling(self, limit: int) -> None:
        ensemble, length = self.ensemble, self.closed.window_length
        limit = min(limit, length - ensemble.filled)
        if self.draws is None:
            ensemble.advance(limit)
        else:
            limit = min(limit, self.draws.make_room(self.num_steps))
            every = self.draws.keep_every
            self.draws.append(ensemble.advance(limit, every, self.num_steps % every)[1])
        if ensemble.filled == length:
            self.closed, ensemble.filled = ensemble.add_window(self.closed), 0

    def _choose_offsets(self, candidates: Offsets) -> None:
        centre, observed, log_weight = (np.where(np.isfinite(v), v, 0) for v in candidates)
        self.use_offsets(Offsets(*(np.median(v, 1) for v in (centre, observed, log_weight))))
