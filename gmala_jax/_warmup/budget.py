"""What warm-up may spend: the predicted cost of the call, in the unit of `Costs`."""

import math
from typing import NamedTuple

from gmala_jax._engine.costs import FACTOR_ENTRY, Costs
from gmala_jax._engine.goal import USUAL_ESS, Forecast, most_steps
from gmala_jax._statistics.ladder_record import wanted_round_trips
from gmala_jax._warmup.settings import Settings
from gmala_jax._warmup.thresholds import MOST_PROBES, RISK_SHARE
from gmala_jax._warmup.tuned import Tuned


class Budget(NamedTuple):
    """The prices of one density, and where warm-up stands."""

    costs: Costs
    tuned: Tuned

    def repays(self, saving: float, price: float) -> bool:
        """Whether to pay `price` for a chance of `saving`, given what has been lost on others."""
        return price < min(saving, self.allowance)

    @property
    def allowance(self) -> float:
        """What may still be lost on maps and searches that fail."""
        return RISK_SHARE * self.whole_call - self.tuned.wasted_cost

    def limits_of_fit(self, price: float) -> dict[str, float]:
        """The limits to set in `History`, for a fit that should cost `price` but may cost more."""
        probe = self.costs.probes(1000) / 1000
        most = max(min(self.sampling, MOST_PROBES * self.tuned.num_gradients * probe), 5 * price)
        return {
            "most_terms": max(self.allowance, 2 * price) / self.costs.curved_term(),
            "most_probes": most / probe,
            "most_entries": most / FACTOR_ENTRY,
        }

    @property
    def whole_call(self) -> float:
        """What the call would cost if warm-up ended now, apart from its fits."""
        tuned, settings = self.tuned, self.tuned.settings
        num_programs = max(len(tuned.compiled), self.is_compiled(settings))
        compilations = num_programs * self.compilation(settings)
        return self.costs.gradient_compilation + compilations + self.spent + self.sampling

    @property
    def spent(self) -> float:
        """What warm-up's gradients have cost so far."""
        tuned = self.tuned
        substeps = tuned.num_gradients / (self._num_chains * max(tuned.num_steps, 1))
        return self.steps(tuned.settings.but(num_substeps=substeps, ladder=None), tuned.num_steps)

    @property
    def sampling(self) -> float:
        """What the run will cost, compiling included where that is the cheaper way."""
        settings, num_steps = self.tuned.settings, self.sampling_steps
        compiled = num_steps * self._compiled_step(settings) + self.compilation(settings)
        return min(self.steps(settings, num_steps), compiled)

    @property
    def sampling_steps(self) -> float:
        return self.tuned.wanted_ess * self.tuned.autocorrelation_time / self._num_chains

    def steps(self, settings: Settings, num_steps: float) -> float:
        """What `num_steps` steps of warm-up's chains cost, if nothing more is compiled."""
        if self.is_compiled(settings):
            return num_steps * self._compiled_step(settings)
        return num_steps * self.costs.host_step(settings.map, self._num_chains, settings.step_cost)

    def compilation(self, settings: Settings) -> float:
        return self.costs.steps_compilation(settings.map, settings.ladder is not None)

    def is_compiled(self, settings: Settings) -> bool:
        return settings.program in self.tuned.compiled or not settings.runs_on_host

    def steps_to_repay_compiling(self, settings: Settings) -> float:
        """The number of steps beyond which compiling is cheaper than NumPy; 0 if compiled."""
        if self.is_compiled(settings):
            return 0
        saving = self.steps(settings, 1) - self._compiled_step(settings)
        return math.ceil(self.compilation(settings) / saving)

    def forecast(self) -> Forecast:
        """What the run will be like, if warm-up ends here."""
        tuned, settings, count = self.tuned, self.tuned.settings, self._num_chains
        for_round_trips = tuned.trip_time * wanted_round_trips(count) / count
        cap = most_steps(self.costs, count, settings.step_cost)
        usual = self._replace(tuned=tuned._replace(wanted_ess=USUAL_ESS))
        costs = self.steps(settings, 1), usual.whole_call
        is_controlled = bool(tuned.controls and tuned.controls.variates)
        return Forecast(
            count, tuned.autocorrelation_time, for_round_trips, cap, *costs, is_controlled
        )

    def _compiled_step(self, settings: Settings) -> float:
        return self.costs.compiled_step(settings.map, self._num_chains, settings.step_cost)

    @property
    def _num_chains(self) -> int:
        return len(self.tuned.positions)
