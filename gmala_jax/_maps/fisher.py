"""The Fisher divergence of a target from N(0, I), and the linear map that makes it least.

The linear fit is that of Seyboldt, Carlson and Carpenter (2026), arXiv:2603.18845.
"""

import numpy as np

from gmala_jax._maps.map import RowMap


@np.errstate(all="ignore")
def fisher_divergence(map: RowMap, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """That of each point, with the target in the map's coordinates; ∞ where undefined."""
    z, _, score = map.transform_rows(positions, gradients)
    errors = divergence_by_row(z, score)
    return np.where(np.isnan(errors), np.inf, errors)


def divergence_by_row(z: np.ndarray, score: np.ndarray) -> np.ndarray:
    """|∇log π(z) + z|²/d, whose mean is the divergence of π from N(0, I) for each coordinate."""
    return np.mean((z + score) ** 2, axis=-1)


def divergence_after_shift(z: np.ndarray, score: np.ndarray) -> float:
    """The mean divergence from the nearest Gaussian of unit variance."""
    return float(divergence_by_row(_centred(z), _centred(score)).mean())


def divergence_after_rescaling(z: np.ndarray, score: np.ndarray) -> np.ndarray:
    """What is left of it once each coordinate has its best scale too. Clouds may be stacked."""
    z, score = _centred(z), _centred(score)
    spread, cross, stiffness = (
        np.einsum("...ij,...ij->...j", a, b) for a, b in ((z, z), (z, score), (score, score))
    )
    return 2 * np.mean(np.sqrt(spread * stiffness) + cross, axis=-1) / z.shape[-2]


def fisher_whitening(x: np.ndarray, g: np.ndarray, ridge: float = 0.0) -> np.ndarray:
    """The W for which rows Wx and their gradients W⁻ᵀg have the same covariance.

    For a Gaussian that is exact whitening from any d + 1 points, in equilibrium or not. A `ridge`,
    added to both covariances, leaves alone the directions that neither cloud spans.
    """
    spread = covariance(x) + ridge * np.eye(x.shape[1])
    stiffness = covariance(g @ matrix_power(spread, 1 / 2)) + ridge * spread
    return matrix_power(stiffness, 1 / 4) @ matrix_power(spread, -1 / 2)


def covariance(rows: np.ndarray) -> np.ndarray:
    centred = _centred(rows)
    return centred.T @ centred / len(rows)


def matrix_power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(covariance)
    values = np.maximum(values, 1e-14 * values.max(initial=0))  # Smaller ones are rounding.
    return vectors * values**exponent @ vectors.T


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(axis=-2, keepdims=True)
