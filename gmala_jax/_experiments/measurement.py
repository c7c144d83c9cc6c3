"""What a comparison keeps of one run: plain numbers, with an interval on each variance."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from gmala_jax._results.result import Result
from gmala_jax._results.summary import observed_layout
from gmala_jax._results.warning_codes import with_codes
from gmala_jax._statistics.diagnostic import Diagnostic

# With this many effective draws a chain, an exponential autocorrelation hides 2.5% of the variance.
LEAST_ESS_PER_CHAIN = 20
_CONFIDENCE = 0.95


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One coordinate of the observable.

    Attributes:
        variance_low: With `variance_high`, a 95% confidence interval for `asymptotic_variance`.
        is_too_short: Whether the run was too short for the variance to be asymptotic.
        skewness: That of the chains' means.
    """

    name: str
    mean: float
    standard_error: float
    standard_deviation: float
    ess: float
    rhat: float
    asymptotic_variance: float
    variance_low: float
    variance_high: float
    is_too_short: bool
    skewness: float


@dataclasses.dataclass(frozen=True)
class Measurement:
    """One run, without its arrays. The fields that `Result` also has mean the same.

    Attributes:
        parameters: The point of the grid, in a sweep.
    """

    parameters: dict[str, Any]
    estimates: tuple[Estimate, ...]
    rejection_rate: float
    hybrid_rejection_rate: float
    solver_failure_rate: float
    num_chains: int
    num_steps: int
    num_gradients: int
    seconds: float
    warnings: tuple[Diagnostic, ...]
    is_partial: bool
    settings: dict[str, Any]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, warnings=with_codes(state["warnings"]))


class Gain(NamedTuple):
    """How many times less work than a baseline a sampler needs for the same error.

    `low` and `high` are a 95% interval for `per_step`.
    """

    per_step: float
    per_gradient: float
    per_second: float
    low: float
    high: float


def measure(result: Result, parameters: dict[str, Any] | None = None) -> Measurement:
    return Measurement(
        parameters=parameters or {},
        estimates=_estimates(result),
        rejection_rate=1 - result.acceptance_rate,
        hybrid_rejection_rate=1 - result.hybrid_acceptance_rate,
        solver_failure_rate=result.solver_failure_rate,
        num_chains=result.num_chains,
        num_steps=result.num_steps,
        num_gradients=result.num_gradients,
        seconds=result.seconds,
        warnings=result.warnings,
        is_partial=result.is_partial,
        settings=result.settings,
    )


def measurement_fields(run: Measurement) -> dict[str, Any]:
    return vars(run) | {"warning_codes": [warning.code for warning in run.warnings]}


def measurement_from_json(fields: dict[str, Any]) -> Measurement:
    fields = dict(fields)
    fields["warnings"] = with_codes(fields["warnings"], fields.pop("warning_codes", None))
    fields["estimates"] = tuple(Estimate(**_with_nans(e)) for e in fields["estimates"])
    return Measurement(**_with_nans(fields))


def gradients_per_step(run: Measurement) -> float:
    return ratio(run.num_gradients, run.num_chains * run.num_steps)


def _seconds_per_step(run: Measurement) -> float:
    return ratio(run.seconds, run.num_chains * (run.settings["burn_in"] + run.num_steps))


def gain(run: Measurement, baseline: Measurement, index: int = 0) -> Gain:
    """The gain for the observable's coordinate number `index`."""
    pair = baseline.estimates[index], run.estimates[index]
    factor = ratio(*(estimate.asymptotic_variance for estimate in pair))
    # The two intervals' half-widths on a log scale add in quadrature.
    width = math.hypot(*(math.log(ratio(e.variance_high, e.variance_low)) / 2 for e in pair))
    return Gain(
        factor,
        factor * ratio(gradients_per_step(baseline), gradients_per_step(run)),
        factor * ratio(_seconds_per_step(baseline), _seconds_per_step(run)),
        factor * math.exp(-width),
        factor * math.exp(width),
    )


def slowest(run: Measurement, most: int) -> list[int]:
    """The indices, in order, of the `most` coordinates with the least effective sample size."""
    return sorted(np.argsort([e.ess for e in run.estimates], kind="stable")[:most].tolist())


def ratio(top: float, bottom: float) -> float:
    return top / bottom if bottom else math.nan


@np.errstate(all="ignore")
def variance_interval(variance: np.ndarray, chain_means: np.ndarray) -> list[np.ndarray]:
    """A chi-square interval, with the degrees of freedom that the chain means' kurtosis leaves.

    For n draws of kurtosis κ, Var(s²)/σ⁴ = (κ − 1)/n + 2/(n(n − 1)), and a chi-square with ν
    degrees of freedom has 2/ν. One chain gives no interval.
    """
    n = np.float64(len(chain_means))
    # Small samples understate the kurtosis, so never take less than a Gaussian's.
    kurtosis = np.fmax((_standardised(chain_means) ** 4).mean(axis=0), 3)
    freedom = 2 / ((kurtosis - 1) / n + 2 / (n * (n - 1)))
    return [variance * freedom / q for q in stats.chi2.interval(_CONFIDENCE, freedom)[::-1]]


@np.errstate(all="ignore")
def _estimates(result: Result) -> tuple[Estimate, ...]:
    layout, names = observed_layout(result)
    fields = "mean", "standard_error", "standard_deviation", "ess", "rhat", "asymptotic_variance"
    columns = {field: layout.pack(getattr(result, field), 0) for field in fields}
    chain_means = layout.pack(result.chain_means)
    bounds = variance_interval(columns["asymptotic_variance"], chain_means)
    columns["variance_low"], columns["variance_high"] = bounds
    columns["skewness"] = (_standardised(chain_means) ** 3).mean(axis=0)
    columns["is_too_short"] = ~(columns["ess"] >= LEAST_ESS_PER_CHAIN * result.num_chains)
    return tuple(
        Estimate(name, **{field: column[i].item() for field, column in columns.items()})
        for i, name in enumerate(names)
    )


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _with_nans(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: math.nan if value is None else value for name, value in fields.items()}
