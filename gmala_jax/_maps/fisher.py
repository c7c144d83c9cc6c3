"""The Fisher divergence of a target from N(0, I), and the linear map that makes it least.

The linear fit is that of Seyboldt, Carlson and Carpenter (2026), arXiv:2603.18845.
"""

import numpy as np

from gmala_jax._maps.map import RowMap


@np.errstate(all="ignore")
def fisher_divergence(map: RowMap, positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """`divergence_by_row` of each point, in the map's coordinates; ∞ where it is undefined."""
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
    """The mean divergence after the best shift and scale of each coordinate.

    Leading axes hold separate sets of points.
    """
    z, score = _centred(z), _centred(score)
    spread, cross, stiffness = (
        np.einsum("...ij,...ij->...j", a, b) for a, b in ((z, z), (z, score), (score, score))
    )
    return 2 * np.mean(np.sqrt(spread * stiffness) + cross, axis=-1) / z.shape[-2]


def divergence_after_whitening(z: np.ndarray, score: np.ndarray) -> np.ndarray:
    """The divergence after `fisher_whitening`, summed over the coordinates.

    Leading axes hold separate sets of points.
    """
    z, score = _centred(z), _centred(score)
    lower = np.linalg.cholesky(z.mT @ z)
    values = np.linalg.eigvalsh(lower.mT @ (score.mT @ score) @ lower).clip(0)
    return 2 * (np.sqrt(values).sum(axis=-1) + np.sum(z * score, axis=(-2, -1))) / z.shape[-2]


def fisher_whitening(x: np.ndarray, g: np.ndarray) -> np.ndarray:
    """The W for which rows Wx and their gradients W⁻ᵀg have the same covariance.

    For a Gaussian that is exact whitening from any d + 1 points, in equilibrium or not.
    """
    values, vectors = _spectrum(covariance(x))
    root, inverse_root = (vectors * values**power @ vectors.T for power in (1 / 2, -1 / 2))
    return matrix_power(covariance(g @ root), 1 / 4) @ inverse_root


def fisher_precision(spread: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """WᵀW of `fisher_whitening`, from the covariances of x and g. They may be stacked."""
    lower = np.linalg.cholesky(spread)
    values, vectors = _spectrum(lower.mT @ stiffness @ lower)
    root = np.linalg.solve(lower.mT, vectors * values[..., None, :] ** (1 / 4))
    return root @ root.mT


def covariance(rows: np.ndarray) -> np.ndarray:
    centred = _centred(rows)
    return centred.T @ centred / len(rows)


def matrix_power(covariance: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = _spectrum(covariance)
    return vectors * values**exponent @ vectors.T


def _spectrum(covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(covariance)
    return np.maximum(values, 1e-14 * np.abs(values[..., -1:])), vectors  # Less is rounding.


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - np.einsum("...ij->...j", rows)[..., None, :] / rows.shape[-2]
