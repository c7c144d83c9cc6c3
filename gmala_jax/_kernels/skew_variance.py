"""The asymptotic variance that a skew gives an observable, predicted from draws with no chain.

The diffusion's variance is 2E[φ(f − f̄)], where φ solves the Poisson equation −𝓛φ = f − f̄. Here φ is
sought among linear and quadratic functions, which is exact for a quadratic f on a Gaussian.

In whitened coordinates y = Wᵀ(x − x̄) the diffusion's matrix I + J becomes D = Wᵀ(I + J)W, and the
variance is

    2bᵀD⁻¹b + tr(BQ),  where DB + BDᵀ = Q,  b = E[yf],  Q = E[yyᵀ(f − f̄)].

Plain averages would make these moments noisy, and the best skew is sensitive to that. So the
gradient g in y serves as a control variate, by Stein's identities E[ygᵀ] = −I and E[yyᵀgₖ] = 0.
"""

from typing import NamedTuple, Self

import numpy as np

# Each quadratic form costs two Lyapunov solves, so more outputs than this are mixed at random.
_MOST_FORMS = 4
# Stein's identities fail at a hard edge, so they may correct a variance by at most this factor.
# Sampling error alone reaches 12, with two draws a coordinate.
_LARGEST_CORRECTION = 16
# A residual with less than this share of the observable's variance is only rounding.
_NEGLIGIBLE = 1e-9
# A Lyapunov series ends when a term's factor has this squared norm, which bounds what is left.
_SERIES_TOLERANCE = 1e-8
_MOST_DOUBLINGS = 60


class Moments(NamedTuple):
    """All that the prediction needs of the target and the observable.

    Attributes:
        whitening: W.
        slopes: b, with a column for each output.
        forms: Q, along a leading axis. A linear observable on a Gaussian has none.
    """

    whitening: np.ndarray
    slopes: np.ndarray
    forms: np.ndarray

    @classmethod
    def of(cls, z: np.ndarray, g: np.ndarray, values: np.ndarray) -> Self:
        """From rows of centred positions, gradients and centred values."""
        count, dimension = z.shape
        rough = whitening(z)
        y, g = z @ rough, np.linalg.solve(rough, g.T).T
        g = g - g.mean(axis=0)
        coefficients = np.linalg.lstsq(g, np.hstack([y, values]))[0]
        y_on_g, values_on_g = np.split(coefficients, [dimension], axis=1)

        # With y = Cᵀg + e, the covariance of y is E[eeᵀ] − C. On a Gaussian that has no error.
        unexplained = y - g @ y_on_g
        covariance = unexplained.T @ unexplained / count - (y_on_g + y_on_g.T) / 2
        variances, axes = np.linalg.eigh(covariance)
        sds = np.sqrt(variances.clip(1 / _LARGEST_CORRECTION, _LARGEST_CORRECTION))
        # Turn to the target's principal axes, so that Adam scales slow and fast ones separately.
        turn = np.linalg.svd(rough @ axes / sds)[2].T
        # Coordinates change by axes/sds, and so a function's coefficients change by axes·sds.
        change = (axes * sds) @ turn

        slopes = change.T @ (y.T @ values / count)
        if slopes.shape[1] > dimension:
            left, lengths, _ = np.linalg.svd(slopes, full_matrices=False)
            slopes = left * lengths  # Fewer columns with the same bbᵀ.
        residuals = values - g @ values_on_g
        residuals = residuals[:, residuals.var(axis=0) > _NEGLIGIBLE * values.var(axis=0)]
        forms = [(y.T * residual) @ y / count for residual in _sketch(residuals).T]
        forms = change.T @ np.reshape(forms, (-1, dimension, dimension)) @ change
        return cls(rough @ (axes / sds) @ turn, slopes, forms)


def whitening(rows: np.ndarray) -> np.ndarray:
    """A matrix W for which rows·W has the identity as its second moment."""
    scales = np.sqrt(np.mean(rows**2, axis=0))
    rows = rows / scales
    variances, axes = np.linalg.eigh(rows.T @ rows / len(rows))
    return (axes / np.sqrt(variances)) @ axes.T / scales[:, None]


def predicted_variance(drift: np.ndarray, moments: Moments) -> tuple[float, np.ndarray]:
    """Return the variance under D = `drift`, summed over the outputs, and its gradient in D."""
    b, q = moments.slopes, moments.forms
    inverse = np.linalg.inv(drift)
    solution, adjoint = inverse @ b, inverse.T @ b
    variance, gradient = 2 * np.sum(b * solution), -2 * adjoint @ solution.T
    if len(q):
        # The geometric mean of the fastest and the slowest rate makes the series shortest.
        shift = np.sqrt(np.linalg.norm(drift) / np.linalg.norm(inverse))
        solutions, adjoints = _solve_lyapunov(drift, q, shift)
        variance += np.sum(q * solutions)
        gradient -= 2 * np.sum(adjoints @ solutions, axis=0)
    return float(variance), gradient


def _sketch(columns: np.ndarray) -> np.ndarray:
    """A few sums of the columns with random signs, which keep their total variance on average."""
    if columns.shape[1] <= _MOST_FORMS:
        return columns
    signs = np.random.default_rng(0).choice([-1, 1], (columns.shape[1], _MOST_FORMS))
    return columns @ signs / np.sqrt(_MOST_FORMS)


def _solve_lyapunov(
    drift: np.ndarray, forms: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """Solve DB + BDᵀ = Q and its adjoint DᵀC + CD = Q, by Smith's doubling.

    With R = (D + sI)⁻¹ and the contraction T = I − 2sR, B is the sum of Tᵏ(2sRQRᵀ)Tᵏᵀ over k ≥ 0.
    Each pass doubles the terms summed. It takes only matrix products.
    """
    identity = np.eye(len(drift))
    resolvent = np.linalg.inv(drift + shift * identity)
    power = identity - 2 * shift * resolvent
    solutions = 2 * shift * resolvent @ forms @ resolvent.T
    adjoints = 2 * shift * resolvent.T @ forms @ resolvent
    for _ in range(_MOST_DOUBLINGS):
        if not np.sum(power**2) > _SERIES_TOLERANCE:
            break
        solutions += power @ solutions @ power.T
        adjoints += power.T @ adjoints @ power
        power = power @ power
    return solutions, adjoints
