"""Which of a run's two estimates each value gets: the controlled one, or the plain one."""

from typing import Any, NamedTuple

import numpy as np

from gmala_jax._controls.controls import Controls
from gmala_jax._controls.fit import LEAST_GAIN
from gmala_jax._controls.obstacles import Obstacle
from gmala_jax._statistics.batches import Batches
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.estimates import Estimates
from gmala_jax._statistics.running_sums import Counts
from gmala_jax._statistics.stationarity import furthest_from_zero

# If an edge rejects a share r of the proposals, a controlled mean is biased by up to
# `_EDGE_BIAS`·r standard deviations. HMC on a truncated Gaussian reaches 3r.
_EDGE_BIAS = 5
_CONTROLLED_FIELDS = "mean", "standard_error", "asymptotic_variance", "ess"


class Estimator(NamedTuple):
    """A run's estimates, with the batches that they come from."""

    estimates: Estimates
    batches: Batches


class Choice(NamedTuple):
    """The estimates that a run reports: controlled where that helps, and plain elsewhere.

    Attributes:
        gains: Each value's plain asymptotic variance over that of its chosen estimate.
        disputed: If the plain and controlled estimates disagree, the index of the value on which
            they disagree most, and its controlled mean.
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
    plain: Estimator, controlled: Estimator, controls: Controls, counts: Counts, dtype: np.dtype
) -> Choice:
    """Take the controlled estimate of each value that gains by it, unless the run suggests a bias.

    `counts` are the run's events after burn-in, and `dtype` is that of its chains.
    """
    own, no_gains = plain.estimates, np.ones(len(plain.estimates.mean))
    if controls.variates is None:
        return Choice(controls, own, no_gains, controls.obstacle)
    count, deviation = plain.batches.num_draws, own.standard_deviation
    at_edges = _EDGE_BIAS * counts.nonfinite_moves.sum() / count * deviation
    # The error bar is widened by the bias that divergences or a distant wall could cause, and by
    # the rounding of the summed values.
    hidden = _EDGE_BIAS * (counts.divergences.sum() / count + controls.wall_share) * deviation
    rounding = np.finfo(dtype).eps * (np.abs(own.mean) + deviation)
    error = np.hypot(controlled.estimates.standard_error, np.hypot(hidden, rounding))
    other = controlled.estimates._replace(
        standard_error=error, asymptotic_variance=count * error**2, ess=(deviation / error) ** 2
    )
    gains = own.asymptotic_variance / other.asymptotic_variance
    is_helped = gains > LEAST_GAIN
    if (at_edges > error)[is_helped].any():
        return Choice(controls, own, no_gains, Obstacle.EDGE)
    differences = plain.batches.units() - controlled.batches.units()
    if (i := furthest_from_zero(np.where(is_helped[:, None], differences, np.nan))) is not None:
        return Choice(controls, own, no_gains, Obstacle.DISAGREEMENT, (i, float(other.mean[i])))
    chosen = {
        k: np.where(is_helped, getattr(other, k), getattr(own, k)) for k in _CONTROLLED_FIELDS
    }
    chosen["chain_means"] = np.where(is_helped[:, None], other.chain_means, own.chain_means)
    return Choice(controls, own._replace(**chosen), np.where(is_helped, gains, 1), None)
