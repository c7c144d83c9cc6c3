"""Whether the highest place that warm-up reached holds mass that the run does not show.

A high density proves nothing, since a funnel's neck or a spike of no width is high and holds no
mass. So the mass there is estimated, too low if anything, and set against an upper bound on the
mass that the run covers.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy import special

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.precision import full_precision
from gmala_jax._maps.linalg import log_abs_det
from gmala_jax._maps.map import History, Map, RowMap
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._warmup.tempering.modes import fit_mode
from gmala_jax._warmup.tuned import Peak

_TOP_SHARE = 0.01  # The run's highest draws. Their least log density is called the ceiling.
_FEWEST_DRAWS = 1000  # Fewer do not show where the ceiling is.
# A peak is checked if it exceeds the ceiling by this many times (ceiling − ℓ's 90% quantile). If ℓ
# has an exponential upper tail, as in a funnel, one draw in 300,000 is that high.
_PEAK_MARGIN = 3.5
_LEAST_LOST_SHARE = 0.04  # For a warning: four times the run's own share above the ceiling.
_RADII = 10.0 ** -np.arange(16)  # Trial widths of the peak, in standard deviations of the draws.
_NUM_PROBES = 128  # The importance samples at the peak.
_MOST_NUMBERS = 2**22  # The draws are thinned to about this many numbers, to bound the entropy.
_BLOCK = 256  # The rows that go through a user's map together.


class Sample(NamedTuple):
    """The run's draws as rows, with their log densities, and the map that the chains moved in."""

    positions: np.ndarray
    heights: np.ndarray
    map: Map | None


def is_far_above(peak: Peak, heights: np.ndarray) -> bool:
    """Whether `peak` is higher than chance would take the run. It costs no gradient to tell."""
    if heights.size < _FEWEST_DRAWS:
        return False
    high, ceiling = np.quantile(heights, [0.9, 1 - _TOP_SHARE])
    return bool(peak.height > ceiling + _PEAK_MARGIN * (ceiling - high))


@np.errstate(all="ignore")
def lost_mass(peak: Peak, sample: Sample, history: History) -> Diagnostic | None:
    ceiling = float(np.quantile(sample.heights, 1 - _TOP_SHARE))
    log_odds = _log_mass_above(ceiling, peak, sample, history) - _log_mass_upper_bound(sample)
    if not (share := special.expit(log_odds)) > _LEAST_LOST_SHARE:
        return None
    place = np.array2string(peak.position, precision=3, threshold=8, max_line_width=200)
    return Diagnostic(
        "lost_mass",
        f"In warm-up a chain reached a log density of {peak.height:.4g} near {place}, in "
        f"unconstrained space, and 99% of the run stays below {ceiling:.4g}. That place seems to "
        f"hold {min(share, 0.99):.0%} of the mass or more, which the estimates leave out.",
    )


def _log_mass_above(ceiling: float, peak: Peak, sample: Sample, history: History) -> float:
    """log ∫exp(ℓ) over the region near the peak where ℓ > `ceiling`.

    It is estimated by importance sampling from a Gaussian at the peak, and tends to be too low.
    """
    d, rng = len(peak.position), history.rng
    widths = _RADII[:, None] * sample.positions.std(axis=0)
    around = history.evaluate(peak.position + widths * rng.standard_normal(d)).logdensity
    widest = widths[np.argmax(around > (peak.height + ceiling) / 2)]
    map = fit_mode(peak.position, -math.inf, widest, history).map
    z = rng.standard_normal((_NUM_PROBES, d))
    heights = np.asarray(history.evaluate(map.position_rows(z)).logdensity, float)
    log_proposal = -np.sum(z * z + math.log(math.tau), axis=1) / 2 - map.log_determinant
    is_above = np.isfinite(heights) & (heights > ceiling)
    log_weights = np.sort(np.where(is_above, heights - log_proposal, -np.inf))
    # Without the two largest, a few lucky probes cannot raise a false alarm.
    return float(np.logaddexp.reduce(log_weights[:-2]) - math.log(_NUM_PROBES))


def _log_mass_upper_bound(sample: Sample) -> float:
    """An upper bound on log ∫exp(ℓ) over the region that the run covers.

    That is E[ℓ] plus the entropy, and no law has more entropy than a Gaussian with its variances.
    """
    stride = sample.positions.size // _MOST_NUMBERS + 1
    z, heights, log_volumes = sample.positions[::stride], sample.heights[::stride], 0
    if isinstance(sample.map, RowMap):
        z = sample.map.forward_rows(z)
        log_volumes = sample.map.inverse_rows(z).log_volume + sample.map.omitted_log_volume
    elif sample.map is not None:
        z, log_volumes = jax.device_get(Compiled(_through_user_map, sample.map)(z))
    entropy = np.log(math.tau * math.e * z.var(axis=0, dtype=float)).sum() / 2
    return float(np.mean(heights + log_volumes, dtype=float) + entropy)


def _through_user_map(map: Map, positions: jax.Array) -> tuple[jax.Array, jax.Array]:
    """z and the log volume of each row, for a user's map, which has no form in NumPy.

    Its `inverse` may leave out a constant, which is recovered from the first row's Jacobian.
    """

    def one(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = map.forward(x)
        return z, map.inverse(z)[1]

    with full_precision():
        z, log_volumes = jax.lax.map(one, positions, batch_size=_BLOCK)
        jacobian, _ = jax.jacrev(map.inverse, has_aux=True)(z[0])
        return z, log_volumes - log_volumes[0] + log_abs_det(jacobian)
