"""Bounds on the integral of a density of a few coordinates, by importance sampling.

A mean of weights is often far too low, and hardly ever far too high. So the mean of exp(ℓ)/q under
a proposal q bounds the integral from below. The mean of q/exp(ℓ) under exact draws bounds its
reciprocal from below, and so the integral from above. A poor q only makes the bounds wide.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import linalg, special, stats

_NUM_PROPOSED = 4096
_NUM_PATCHES = 32  # A patch is a Gaussian that is fitted to the neighbours of one draw.
_PATCH_SHARE = 1 / 16  # The share of the draws that count as those neighbours.
# Factors on the first Gaussian's scale, for components that find mass where no draw went.
_WIDTHS = 2.0 ** np.arange(-4, 28, 2)
_STANDARD_ERRORS = 5
_CLIPPED_SHARE = 0.005  # The largest weights are clipped, to make the standard error reliable.
# Markov's inequality: a mean of weights is 1/p times too high with a probability of at most p.
_MARKOV_LEVEL = 1e-4

LogDensity = Callable[[np.ndarray], np.ndarray]


class Bound(NamedTuple):
    """An estimate of the log of an integral, and a one-sided confidence limit for that log."""

    estimate: float
    limit: float


class Mixture(NamedTuple):
    """Gaussians, each with its share, its centre and a Cholesky factor of its covariance."""

    shares: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    @classmethod
    def fitted(cls, draws: np.ndarray) -> "Mixture":
        """Half the weight is on one Gaussian for all draws, and half on local patches.

        The patches follow modes and funnels.
        """
        ranks, groups = stats.rankdata(draws, axis=0), [draws]
        size = max(int(_PATCH_SHARE * len(draws)), 8 * draws.shape[1])
        for rank in ranks[:_NUM_PATCHES]:
            groups.append(draws[np.argsort(np.linalg.norm(ranks - rank, axis=1))[:size]])
        shares = np.append(1, np.full(len(groups) - 1, 1 / (len(groups) - 1))) / 2
        centres = np.array([group.mean(axis=0) for group in groups])
        return cls(shares, centres, np.array(list(map(_factor, groups))))

    @classmethod
    def around(cls, centre: np.ndarray) -> "Mixture":
        return cls(np.ones(1), centre[None], np.eye(len(centre))[None])

    def widened(self) -> "Mixture":
        """Move a quarter of the weight to rescaled copies of the first Gaussian, most far wider."""
        count = len(_WIDTHS)
        shares = np.append(0.75 * self.shares, np.full(count, 0.25 / count))
        centres = np.vstack([self.centres, np.tile(self.centres[0], (count, 1))])
        factors = np.concatenate([self.factors, np.multiply.outer(_WIDTHS, self.factors[0])])
        return Mixture(shares, centres, factors)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        parts = zip(rng.multinomial(count, self.shares), self.centres, self.factors, strict=True)
        return np.vstack([c + rng.standard_normal((n, len(c))) @ f.T for n, c, f in parts])

    def logdensity(self, x: np.ndarray) -> np.ndarray:
        def part(share: float, centre: np.ndarray, factor: np.ndarray) -> np.ndarray:
            z = linalg.solve_triangular(factor, (x - centre).T, lower=True)
            constant = np.log(share) - np.log(np.diag(factor) * math.tau**0.5).sum()
            return constant - np.sum(z * z, axis=0) / 2

        return np.asarray(special.logsumexp(list(map(part, *self)), axis=0))


def lower_bound(logdensity: LogDensity, proposal: Mixture, rng: np.random.Generator) -> Bound:
    x = proposal.draw(_NUM_PROPOSED, rng)
    return _log_mean_lower_bound(logdensity(x) - proposal.logdensity(x))


def upper_bound(logdensity: LogDensity, proposal: Mixture, draws: np.ndarray) -> Bound:
    """`draws` follow the density exactly, and the proposal was not fitted to them."""
    estimate, limit = _log_mean_lower_bound(proposal.logdensity(draws) - logdensity(draws))
    return Bound(-estimate, -limit)


def _log_mean_lower_bound(log_weights: np.ndarray) -> Bound:
    log_weights = np.where(np.isfinite(log_weights), log_weights, -np.inf)
    estimate = np.logaddexp.reduce(log_weights) - math.log(len(log_weights))
    largest = np.quantile(log_weights, 1 - _CLIPPED_SHARE, method="lower")
    weights = np.exp(np.minimum(log_weights - largest, 0))
    least = weights.mean() - _STANDARD_ERRORS * weights.std() / math.sqrt(len(weights))
    limit = largest + np.log(least) if least > 0 else -math.inf
    return Bound(float(estimate), float(max(limit, estimate + math.log(_MARKOV_LEVEL))))


def _factor(rows: np.ndarray) -> np.ndarray:
    """The Cholesky factor of the rows' covariance, by QR so that a singular one does not fail."""
    factor = np.linalg.qr((rows - rows.mean(axis=0)) / math.sqrt(len(rows))).R.T
    np.fill_diagonal(factor, np.where(np.diag(factor) == 0, 1, np.diag(factor)))
    return factor * np.sign(np.diag(factor))
