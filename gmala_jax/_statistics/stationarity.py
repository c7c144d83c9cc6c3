"""Whether the chains follow the target: each check returns a warning, or None.

With many chains the standard error is so small that bias dominates, and since all chains share the
bias, their spread does not show it.
"""

import numpy as np
from scipy import special

from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.estimates import unskewed
from gmala_jax._statistics.mixing import is_slow
from gmala_jax._statistics.run_record import FALSE_ALARM_RATE, RunRecord, listed, worst

_BIAS = "The error bars do not cover this bias."


def runaway(record: RunRecord) -> Diagnostic | None:
    """Warn if the density seems improper. Under a proper one, the covariance of zᵢ and gᵢ is −1."""
    rows, logdensity = record.rows, record.logdensity
    position = record.batches(rows.position)
    z = position.chain_means() - record.centre[:, None]
    g, virial = (record.batches(r).chain_means() for r in (rows.gradient, rows.virial))
    overall = virial.mean(axis=1) - z.mean(axis=1) * g.mean(axis=1)
    # Between modes the overall covariance is noisy; in a short run the chains' own is near 0.
    pull = np.minimum(overall, (virial - z * g).mean(axis=1))
    is_loose = (pull > -1e-3) & (position.variance > 0) & is_slow(position, record.level)
    is_loose &= (overall > 1e-3) | (record.moves.mean() >= 10)
    is_loose &= position.num_steps >= 10 and not record.has_edge
    i = worst(pull, is_loose)
    # Chains that ran away during warm-up have since been stopped by rounding or by overflow.
    lost = escaped(record.position, record.gradient, record.has_edge)
    size = np.median(np.abs(record.position).max(axis=0))
    if lost.any():
        names = listed([record.names[i] for i in np.flatnonzero(lost)])
        finding = f"nothing holds {names} back, and they have reached {size:.2g}"
    elif np.median(logdensity) > np.finfo(logdensity.dtype).eps ** -2:
        finding = f"they have reached {size:.2g}, where the log density is {logdensity.max():.2g}"
    elif i is not None:
        finding = f"nothing pulls {record.monitored_names[i]} back"
    else:
        return None
    return Diagnostic(
        "runaway", f"The chains run away: {finding}, so the density seems flat or improper."
    )


def escaped(position: np.ndarray, gradient: np.ndarray, has_edge: bool) -> np.ndarray:
    """Mark the coordinates that are near overflow, or vast and still without any curvature.

    Both arrays are shaped (coordinate, chain).
    """
    limits, size = np.finfo(position.dtype), np.median(np.abs(position), axis=1)
    is_straight = (np.ptp(gradient, axis=1) == 0) & (position.shape[1] > 1) & (not has_edge)
    distance = np.where(gradient[:, 0] == 0, np.ptp(position, axis=1), size)
    return (size > limits.max**0.3) | (is_straight & (distance > 100 / limits.eps))


def drift(record: RunRecord) -> Diagnostic | None:
    """Pair each chain's first half with its second, and its first eighth with its last.

    At equilibrium these differences are symmetric about 0 however skewed the series is.
    """
    batches = record.watched
    whole = batches.num_whole
    if whole < 2:
        return None
    limit = -special.stdtrit(batches.num_chains - 1, record.level / 4)
    for count in whole // 2, max(1, whole // 8):
        early, late = batches.sums[:count], batches.sums[whole - count : whole]
        changes = (late.sum(axis=0) - early.sum(axis=0)) / batches.lengths[:count].sum()
        scores = np.abs(_t_scores(changes))
        if (i := worst(scores, scores > limit)) is not None:
            return Diagnostic(
                "drift",
                f"The chains are still drifting from their start: the mean of "
                f"{record.watched_names[i]} changes by {changes[i].mean():+.3g} during the run. "
                f"{_BIAS}",
            )
    return None


def late_arrival(record: RunRecord) -> Diagnostic | None:
    """Warn if ℓ in the first batch is far from its later mean. `drift` needs more chains."""
    batches = record.batches(record.rows.logdensity)
    means = batches.merged(max(8, len(batches.longest().lengths))).means()[:, 0]
    first, later = means[0], means[len(means) // 2 :]
    if later.size < 16 or batches.variance[0] == 0:
        return None
    # Ten standard errors, since ℓ is skewed and few batches know little of its tail.
    if not abs(first.mean() - later.mean()) > 10 * later.std(ddof=1) / len(first) ** 0.5:
        return None
    return Diagnostic(
        "drift",
        f"The chains were still drifting from their start: the log density averages "
        f"{first.mean():.4g} at first and {later.mean():.4g} later. {_BIAS}",
    )


def broken_identity(record: RunRecord) -> Diagnostic | None:
    """Integration by parts gives E[gᵢ] = 0 and E[(zᵢ − c)gᵢ] = −1, unless π has an edge."""
    if record.has_edge:
        return None
    rows = record.rows
    g, virial = (record.batches(r).units() for r in (rows.gradient, rows.virial))
    # Measured from the mean, the virial is least noisy.
    virial = virial - (record.totals.mean[rows.position] - record.centre)[:, None] * g
    errors = np.concatenate([g, virial + 1])
    if (i := furthest_from_zero(errors)) is None:
        return None
    is_virial, coordinate = divmod(i, len(g))
    quantity = "(position - mean) * gradient" if is_virial else "the gradient"
    return Diagnostic(
        "broken_identity",
        f"The draws break an identity of the target: along {record.monitored_names[coordinate]}, "
        f"{quantity} averages {errors[i].mean() - is_virial:.4g} and should average {-is_virial}. "
        "Unless the density has jumps, the chains miss a region or have not settled, and the error "
        "bars do not cover the bias.",
    )


def furthest_from_zero(units: np.ndarray) -> int | None:
    """The series whose mean differs most from 0, if any does by more than chance allows."""
    scores = _unskewed_scores(units)
    limit = -special.stdtrit(units.shape[1] - 1, FALSE_ALARM_RATE / (2 * len(units)))
    return worst(scores, scores > limit)


def _t_scores(values: np.ndarray) -> np.ndarray:
    count = values.shape[1]
    return values.mean(axis=1) * np.sqrt((count - 1) / values.var(axis=1))


def _unskewed_scores(values: np.ndarray) -> np.ndarray:
    """|t|, or Hall's skewness-corrected |t| if that is smaller: a long tail alone can inflate t."""
    t = _t_scores(values)
    deviations = values - values.mean(axis=1, keepdims=True)
    squares = deviations * deviations
    skew = (squares * deviations).sum(axis=1) / squares.sum(axis=1) ** 1.5
    return np.fmin(np.abs(t), np.abs(unskewed(t, skew)))
