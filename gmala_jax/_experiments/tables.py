"""The cells of a table of measurements."""

import math
from typing import Any

from gmala_jax._experiments.measurement import Estimate, Measurement, cost_of_step
from gmala_jax._results.text import printable, to_digits, to_error
from gmala_jax._statistics.batches import FEWEST_BATCHES
from gmala_jax._statistics.mixing import LEAST_TIMES

UNKNOWN = "unknown"
TOO_SHORT_NOTE = (
    f"* Under {LEAST_TIMES} effective draws a chain, or {LEAST_TIMES * FEWEST_BATCHES} in all: too "
    "short for the variance to be asymptotic. Run more steps."
)


def number(value: float | None, count: int = 3) -> str:
    """Write `count` significant digits, or nothing if there is no such number."""
    if value is None or math.isnan(value):
        return ""
    is_extreme = abs(value) >= 1e4 or 0 < abs(value) < 1e-3
    return f"{value:.{count - 1}e}" if is_extreme else to_digits(value, count)


def percent(rate: float) -> str:
    if math.isnan(rate):
        return ""
    if rate < 1e-6:
        return "<0.0001%"
    return f"{100 * rate:#.2g}%" if rate < 0.01 else f"{rate:.1%}"


def mean_and_error(estimate: Estimate) -> str:
    error = estimate.standard_error
    return f"{to_error(estimate.mean, error)} ± {to_digits(error, 2)}"


def gradients(run: Measurement) -> str:
    """The gradients that one step of one chain takes."""
    return number(cost_of_step(run, "gradient")) or UNKNOWN


def variance(estimate: Estimate, cost: float = 1.0) -> str:
    """Given the cost of a step, the variance for one unit of that cost."""
    return number(cost * estimate.asymptotic_variance) + "*" * estimate.is_too_short


def warning_kinds(run: Measurement) -> str:
    return ", ".join(warning.code.replace("_", " ") for warning in run.warnings)


def interval(low: float, high: float) -> str:
    return "" if math.isnan(low + high) else f"{number(low)} to {number(high)}"


def parameter(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value))


def place(parameters: dict[str, Any]) -> str:
    return ", ".join(f"{parameter(name)} = {parameter(v)}" for name, v in parameters.items())
