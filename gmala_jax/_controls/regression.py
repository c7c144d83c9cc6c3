"""Nested least squares: one Cholesky factor gives the fit on the first k terms, for every k."""

from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

_RIDGE = 1e-10  # Terms can be collinear, as they are for Student's t.


class Sums(NamedTuple):
    """The sufficient statistics for regressing values f on terms h: hᵀf, hᵀh and column sums."""

    hh: np.ndarray
    hf: np.ndarray
    h: np.ndarray
    f: np.ndarray
    num_rows: int

    @classmethod
    def of(cls, h: np.ndarray, f: np.ndarray) -> Self:
        return cls(h.T @ h, h.T @ f, h.sum(axis=0), f.sum(axis=0), len(h))


class Regression(NamedTuple):
    """L and L⁻¹b for the normal equations LLᵀc = b, of terms that were divided by `scale`."""

    root: np.ndarray
    right: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(cls, parts: list[Sums]) -> Self:
        """Regress on the rows of all the parts together, with an intercept."""
        hh, hf, h, f, count = (np.sum(each, axis=0) for each in zip(*parts, strict=True))
        scale = np.sqrt(np.where(hh.diagonal() > 0, hh.diagonal(), 1))
        gram = (hh - np.outer(h, h / count)) / np.outer(scale, scale) + _RIDGE * np.eye(len(h))
        root = linalg.cholesky(gram, lower=True)
        right = (hf - np.outer(h, f / count)) / scale[:, None]
        return cls(root, linalg.solve_triangular(root, right, lower=True), scale)

    def coefficients(self, size: int) -> np.ndarray:
        """The coefficients of the fit on only the first `size` terms, shaped (term, value)."""
        root, right = self.root[:size, :size], self.right[:size]
        return linalg.solve_triangular(root, right, lower=True, trans=1) / self.scale[:size, None]
