"""A result as a comparison reads it: coordinate by coordinate, with intervals on variances."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from gmala_jax._results.result import Result
from gmala_jax._results.rows import Rows
from gmala_jax._results.warning_codes import with_codes
from gmala_jax._statistics.batches import FEWEST_BATCHES
from gmala_jax._statistics.mixing import least_ess

UNITS = "step", "gradient", "second"  # Of work.
_CONFIDENCE = 0.95
_COLUMNS = "mean", "standard_error", "standard_deviation", "ess", "rhat", "asymptotic_variance"
_DROPPED_FIELDS: dict[str, Any] = dict.fromkeys(
    ("chain_means", "draws", "draw_stats", "state", "_observed_data", "_constant_data")
)
_JSON_KEYS = (
    "parameters", "estimates", "rejection_rate", "hybrid_rejection_rate", "solver_failure_rate",
    "num_chains", "num_steps", "num_gradients", "seconds", "warnings", "is_partial", "settings",
)  # fmt: skip
_NORMALIZER = "log_normalizer", "log_normalizer_error"  # Since version 3.


@dataclasses.dataclass(frozen=True)
class Estimate:
    """One coordinate of the observable.

    Attributes:
        name: With indices, such as `b[1]`.
        variance_low: With `variance_high`, a 95% confidence interval for `asymptotic_variance`.
        is_too_short: Whether the run was too short for the variance to be asymptotic.
        skewness: The skewness of the chains' means.
        label: The name with a model's labels, such as `b[slope]`. By default, `name`.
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
    label: str = ""

    def __post_init__(self) -> None:
        object.__setattr__(self, "label", self.label or self.name)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"label": state["name"]} | state)  # An old pickle has no label.


@dataclasses.dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Measurement(Result):
    """A `Result` at the `parameters` of a grid, without the arrays that grow with the chains."""

    parameters: dict[str, Any]
    estimates: tuple[Estimate, ...]
    rejection_rate: float
    hybrid_rejection_rate: float

    def __eq__(self, other: object) -> bool:
        is_same_kind = isinstance(other, Measurement)
        return is_same_kind and measurement_fields(self) == measurement_fields(other)

    def __repr__(self) -> str:
        return f"{super().__repr__()} at {self.parameters}"

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state if "mean" in state else _completed(state))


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
        **result.__getstate__() | _DROPPED_FIELDS,
        parameters=parameters or {},
        estimates=_estimates(result),
        rejection_rate=1 - result.acceptance_rate,
        hybrid_rejection_rate=1 - result.hybrid_acceptance_rate,
    )


def measurement_fields(run: Measurement) -> dict[str, Any]:
    codes = [warning.code for warning in run.warnings]
    return {key: getattr(run, key) for key in _JSON_KEYS + _NORMALIZER} | {"warning_codes": codes}


def measurement_from_json(document: dict[str, Any]) -> Measurement:
    fields = _with_nans({key: document[key] for key in _JSON_KEYS})
    fields |= {key: document.get(key) for key in _NORMALIZER}
    fields["warnings"] = with_codes(fields["warnings"], document.get("warning_codes"))
    fields["estimates"] = tuple(Estimate(**_with_nans(e)) for e in fields["estimates"])
    return Measurement(**_completed(fields))


def cost_of_step(run: Measurement, unit: str) -> float:
    """What one step of one chain takes, in one of the `UNITS`. NaN if that is unknown."""
    steps = run.num_chains * run.num_steps
    return {
        "step": 1.0,
        "gradient": ratio(run.num_gradients, steps),
        "second": ratio(run.seconds, steps + run.num_chains * run.settings["burn_in"]),
    }[unit]


def gain(run: Measurement, baseline: Measurement, index: int = 0) -> Gain:
    """The gain for the observable's coordinate number `index`."""
    pair = baseline.estimates[index], run.estimates[index]
    factor = ratio(*(estimate.asymptotic_variance for estimate in pair))
    # The two intervals' half-widths on a log scale add in quadrature.
    width = math.hypot(*(math.log(ratio(e.variance_high, e.variance_low)) / 2 for e in pair))
    gains = (factor * ratio(cost_of_step(baseline, u), cost_of_step(run, u)) for u in UNITS)
    return Gain._make([*gains, factor * math.exp(-width), factor * math.exp(width)])


def with_gains(runs: Mapping[str, Measurement]) -> dict[str, Any]:
    """Each run as a command's JSON has it, with its gains over the first."""
    baseline = next(iter(runs.values()))
    return {
        name: measurement_fields(run)
        | {"gains": [gain(run, baseline, i) for i in range(len(run.estimates))]}
        for name, run in runs.items()
    }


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
    rows = Rows.of_estimates(result)
    layout = rows.layout
    names = layout.names("observable" if result.settings.get("has_observable") else "x")
    columns = {field: layout.pack(getattr(result, field), 0) for field in _COLUMNS}
    chain_means = layout.pack(result.chain_means)
    bounds = variance_interval(columns["asymptotic_variance"], chain_means)
    columns["variance_low"], columns["variance_high"] = bounds
    columns["skewness"] = (_standardised(chain_means) ** 3).mean(axis=0)
    columns["is_too_short"] = ~(columns["ess"] >= least_ess(max(result.num_chains, FEWEST_BATCHES)))
    return tuple(
        Estimate(name, label=label, **{k: column[i].item() for k, column in columns.items()})
        for i, (name, label) in enumerate(zip(names, rows.labels, strict=True))
    )


def _completed(stored: dict[str, Any]) -> dict[str, Any]:
    """All the fields, from the `_JSON_KEYS` that a file or an old pickle holds."""
    fields: dict[str, Any] = (
        stored | _DROPPED_FIELDS | {"nonfinite_rate": math.nan, "num_warmup_gradients": math.nan}
    )
    for prefix in "", "hybrid_":
        fields[f"{prefix}acceptance_rate"] = 1 - fields[f"{prefix}rejection_rate"]
    return fields | {k: np.array([getattr(e, k) for e in stored["estimates"]]) for k in _COLUMNS}


def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def _with_nans(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: math.nan if value is None else value for name, value in fields.items()}
