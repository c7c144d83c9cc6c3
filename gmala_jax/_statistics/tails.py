"""Whether tails are so heavy that a mean has no usable error bar.

The draws then miss the rare values that carry the mean, and the error bar misses them too. The test
is the Pareto k̂ of Vehtari, Simpson, Gelman, Yao and Gabry (2024): a tail of shape k has moments
only of order below 1/k, so above 1/2 the variance that an error bar rests on is out of reach.
"""

import numpy as np
from scipy import special, stats

from gmala_jax._statistics.arrays import ess
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.run_record import listed

_LARGEST_SHAPE = 0.5
_STANDARD_ERRORS = 3.0  # By which k̂ must also exceed an exponential tail's 0.
# Only a series with a larger kurtosis is fitted. A heavy tail whose far end was missed has a k̂
# barely over ½, as Student's t(5) can by chance, but about ten times its kurtosis.
_LARGEST_KURTOSIS = 40
# An error bar that rests on more draws than this is sound, whatever the shape of the tail.
_FEW_DRAWS = 100
_SHORTEST_TAIL = 30
_MOST_FITS = 8  # Only the likeliest series get a Pareto fit, since each takes an optimisation.
SAFE_RADIUS = 4.3  # In standard deviations: one draw in 100,000 lies beyond.
# In the neck of a funnel, x² lies this many of its own standard deviations from its mean. So a
# missed mass m there shifts a variance by `_LEVERAGE` · m · √ESS error bars.
_LEVERAGE = 20


def heavy_tails(
    values: np.ndarray, names: list[str], checks_variance: bool, margin: float = 0.0
) -> Diagnostic | None:
    """Warn of heavy tails in the observable's `values`, which are shaped (series, chain, draw)."""
    if not (shapes := heavy_series(values, checks_variance, margin)):
        return None
    heavy = listed([names[i] for i in sorted(shapes)])
    estimate = "standard deviation and variance" if checks_variance else "mean"
    return Diagnostic(
        "heavy_tails",
        f"The tails of {heavy} are too heavy for this run (Pareto k up to "
        f"{max(shapes.values()):.2f}): a few rare draws decide the {estimate}, which can be "
        "several error bars off.",
    )


def heavy_derived_tails(values: np.ndarray, names: list[str]) -> Diagnostic | None:
    """`heavy_tails` for the means of n derived values.

    The largest of n k̂ is too high by chance, so the margin is about the largest of n normals.
    """
    if not names:
        return None
    margin = -float(special.ndtri(1 / (len(names) + 1)))
    return heavy_tails(values, names, checks_variance=False, margin=margin)


@np.errstate(all="ignore")
def heavy_series(
    values: np.ndarray, checks_variance: bool, margin: float = 0.0
) -> dict[int, float]:
    """Return {index: k̂} for a few series whose k̂ is over ½ by `margin` standard errors."""
    centre = (np.mean if checks_variance else np.median)(values, axis=(1, 2), keepdims=True)
    sizes = np.abs(values - centre, dtype=float)
    sizes = (sizes / sizes.max(axis=(1, 2), keepdims=True)) ** (2 if checks_variance else 1)
    squares = sizes * sizes
    # Kish's effective number of the draws that the error bar rests on.
    effective_draws = squares.sum(axis=(1, 2)) ** 2 / np.einsum("scd,scd->s", squares, squares)
    # The kurtosis of the values if `checks_variance`, and otherwise that of ±√|deviation|.
    kurtosis = squares.mean(axis=(1, 2)) / sizes.mean(axis=(1, 2)) ** 2
    is_suspect = (effective_draws < _FEW_DRAWS) & (kurtosis > _LARGEST_KURTOSIS)
    suspects = [i for i in np.argsort(effective_draws) if is_suspect[i]][:_MOST_FITS]
    return {i: shape for i in suspects if (shape := _excessive_shape(sizes[i], margin))}


def _excessive_shape(sizes: np.ndarray, margin: float) -> float | None:
    """k̂ of the largest 3√n among `sizes`, if it is too large."""
    threshold = np.quantile(sizes, 1 - min(0.2, 3 / np.sqrt(sizes.size)))
    is_in_tail = sizes > threshold
    excesses = sizes[is_in_tail] - threshold
    if len(np.unique(excesses)) < _SHORTEST_TAIL:
        return None
    shape = stats.genpareto.fit(excesses / np.median(excesses), 0.5, floc=0, scale=1)[0]
    independent = len(excesses) * min(1, ess(is_in_tail) / sizes.size)
    error = (1 + _LARGEST_SHAPE) / np.sqrt(independent)
    limit = max(_LARGEST_SHAPE + margin * error, _STANDARD_ERRORS * error)
    return float(shape) if shape > limit else None


def map_tails(valid_radius: float, ess: float | None) -> tuple[Diagnostic, ...]:
    """Warn if the mass beyond a map's valid radius could shift a variance by its error bar.

    Without `ess`, warn if it ever might.
    """
    mass = float(special.ndtr(-valid_radius))
    if valid_radius > SAFE_RADIUS if ess is None else _LEVERAGE * mass * ess**0.5 < 1:
        return ()
    finding = (
        f"The learned map fails beyond {valid_radius:.1f} standard deviations, where there is "
        f"still density, so the chains may miss about {mass:.1g} of the mass. That biases a run "
        f"with an ESS above about {(_LEVERAGE * mass) ** -2:.1g}."
    )
    return (Diagnostic("map_tails", finding),)
