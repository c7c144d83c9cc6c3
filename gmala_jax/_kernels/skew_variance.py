"""The asymptotic variance that a skew gives an observable, predicted from draws with no chain.

The diffusion's variance is 2E[φ(f − f̄)], where φ solves the Poisson equation −𝓛φ = f − f̄. Here φ is
sought among linear and quadratic functions, which is exact for a quadratic f on a Gaussian.

Everything is in whitened coordinates y = Wᵀ(x − x̄). There the diffusion's matrix I + J becomes
D = Wᵀ(I + J)W, and the variance is

    2bᵀD⁻¹b + tr(BQ),  where DB + BDᵀ = Q,  b = E[yf],  Q = E[yyᵀr],

and r is what is left of f after its linear regression on y.
"""

from typing import NamedTuple, Self

import numpy as np

# Each quadratic form costs two Lyapunov solves, so more outputs than this are mixed at random.
_MOST_FORMS = 4
# A residual with less than this share of the observable's variance is only rounding.
_NEGLIGIBLE = 1e-9
# A Lyapunov series ends when a term's factor has this squared norm, which bounds what is left.
_SERIES_TOLERANCE = 1e-8
_MOST_DOUBLINGS = 60


class Expansion(NamedTuple):
    """The linear and quadratic parts of an observable's outputs.

    Attributes:
        slopes: b, with a column for each output.
        forms: Q, along a leading axis. A linear observable has none.
    """

    slopes: np.ndarray
    forms: np.ndarray

    @classmethod
    def of(cls, y: np.ndarray, values: np.ndarray) -> Self:
        """From rows of whitened positions, and of centred values."""
        count, dimension = y.shape
        slopes = y.T @ values / count
        residuals = values - y @ slopes
        residuals = residuals[:, residuals.var(axis=0) > _NEGLIGIBLE * values.var(axis=0)]
        if residuals.shape[1] > _MOST_FORMS:
            # Over random signs, the variance of a signed sum averages to the sum of the variances.
            signs = np.random.default_rng(0).choice([-1, 1], (residuals.shape[1], _MOST_FORMS))
            residuals = residuals @ signs / np.sqrt(_MOST_FORMS)
        if slopes.shape[1] > dimension:
            slopes = np.linalg.qr(slopes.T, mode="r").T  # Fewer columns with the same bbᵀ.
        forms = [(y.T * residual) @ y / count for residual in residuals.T]
        return cls(slopes, np.reshape(forms, (-1, dimension, dimension)))


def predicted_variance(drift: np.ndarray, expansion: Expansion) -> tuple[float, np.ndarray]:
    """Return the variance under D = `drift`, summed over the outputs, and its gradient in D."""
    b, q = expansion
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


def _solve_lyapunov(
    drift: np.ndarray, forms: np.ndarray, shift: float
) -> tuple[np.ndarray, np.ndarray]:
    """Solve DB + BDᵀ = Q and its adjoint DᵀC + CD = Q, by Smith's doubling.

    With R = (D + sI)⁻¹ and the contraction T = I − 2sR, B is the sum of Tᵏ(2sRQRᵀ)Tᵏᵀ over k ≥ 0.
    Each pass doubles the terms summed. It takes only matrix products, which are several times
    quicker than a Schur form.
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
