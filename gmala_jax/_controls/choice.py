"""Which of a run's two estimates each value gets: the controlled one, or the plain one."""

from typing import Any, NamedTuple

import numpy as np

from gmala_jax._controls.controls import Controls
from gmala_jax._controls.obstacles import Obstacle
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.estimates import Estimates
from gmala_jax._statistics.stationarity import furthest_from_zero

# Two error bars from one run differ by chance, and always taking the smaller would understate.
_LEAST_GAIN = 1.2
_CONTROLLED = "mean", "standard_error", "asymptotic_variance", "ess"


class Estimator(NamedTuple):
    """A run's estimates, with the batches that they come from."""

    estimates: Estimates
    batches: Batches


class Choice(NamedTuple):
    """`gains` are in asymptotic variance, and 1 where the estimate is the plain one.

    Attributes:
        disputed: If the two estimates disagree, the value for which they do so most, with its
            controlled mean.
    """

    controls: Controls
    estimates: Estimates
    gains: np.ndarray
    obstacle: Obstacle | None
    disputed: tuple[int, float] | None = None

    def describe(self) -> dict[str, Any]:
        """`result.settings["control_variates"]`."""
        variates = self.controls.variates
        return {
            "gains": self.gains.tolist(),
            "degree": variates.groups[-1].degree if variates else 0,
            "num_terms": variates.coefficients.shape[1] if variates else 0,
            "num_draws": self.controls.num_draws,
            "obstacle": self.obstacle and self.obstacle.value,
        }

    def warning(self, names: list[str]) -> Diagnostic | None:
        if self.disputed is not None:
            i, mean = self.disputed
            finding = (
                f"they put the mean of {names[i]} at {mean:.5g}, and the plain estimate is "
                f"{self.estimates.mean[i]:.5g} with an error of "
                f"{self.estimates.standard_error[i]:.2g}. Either the density has a jump, or the "
                "chains miss a region or have not settled"
            )
        elif self.obstacle is Obstacle.JUMP:
            finding = f"{self.obstacle}, which would bias them"
        else:
            return None
        opening = "The estimates are the plain ones, without control variates"
        return Diagnostic("control_variates", f"{opening}: {finding}.")


@np.errstate(all="ignore")
def choose(
    plain: Estimator, controlled: Estimator, controls: Controls, edge_rate: float, dtype: np.dtype
) -> Choice:
    """`edge_rate` is the share of steps that proposed a point outside the support."""
    own, no_gains = plain.estimates, np.ones(len(plain.estimates.mean))
    if controls.variates is None:
        return Choice(controls, own, no_gains, controls.obstacle)
    other = _with_rounding(controlled.estimates, own, plain.batches.num_draws, dtype)
    gains = own.asymptotic_variance / other.asymptotic_variance
    is_helped = gains > _LEAST_GAIN
    # An edge shifts a controlled mean by a few standard deviations × the rate of meeting it.
    if (10 * edge_rate * own.standard_deviation > other.standard_error)[is_helped].any():
        return Choice(controls, own, no_gains, Obstacle.EDGE)
    differences = plain.batches.units() - controlled.batches.units()
    if (i := furthest_from_zero(np.where(is_helped[:, None], differences, np.nan))) is not None:
        return Choice(controls, own, no_gains, Obstacle.DISAGREEMENT, (i, float(other.mean[i])))
    chosen = {k: np.where(is_helped, getattr(other, k), getattr(own, k)) for k in _CONTROLLED}
    chosen["chain_means"] = np.where(is_helped[:, None], other.chain_means, own.chain_means)
    return Choice(controls, own._replace(**chosen), np.where(is_helped, gains, 1), None)


def _with_rounding(
    controlled: Estimates, plain: Estimates, count: int, dtype: np.dtype
) -> Estimates:
    """No error is smaller than the last digit of the values that were summed."""
    eps, deviation = float(np.finfo(dtype).eps), plain.standard_deviation
    rounding = eps * (np.abs(plain.mean) + deviation)
    error = np.hypot(controlled.standard_error, rounding)
    return controlled._replace(
        standard_error=error, asymptotic_variance=count * error**2, ess=(deviation / error) ** 2
    )
