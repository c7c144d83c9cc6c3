"""How many rungs a ladder has, where they stand, and the scale of each one's moves."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gmala_jax._kernels.tempering.ladder import Ladder, Mixture
from gmala_jax._kernels.tempering.rungs import Rungs
from gmala_jax._maps.linear.fit import typical_rows
from gmala_jax._maps.linear.map import DenseMap, DiagonalMap

LARGEST_DENSE = 64  # Beyond this dimension a rung's scale is diagonal.
# Pairs of rungs for each unit of the barrier Λ, on the wide leg and on the fitted one.
# The fitted leg brings most of the effective draws, and is short, so more pairs there cost little.
_PAIRS_PER_BARRIER = np.array([2, 4])
_RUNG_STEP = 4  # The number of rungs is a multiple of this.
_MOST_RUNGS = 128
# Another number of rungs is another compilation, so one within these factors of the best will do.
_TOO_FEW, _TOO_MANY = 0.8, 1.35


class Scales(NamedTuple):
    """What each rung's moves need. Between rungs, a Gaussian's precision is linear in β."""

    centres: np.ndarray
    precisions: np.ndarray
    log_step_sizes: np.ndarray


def barriers(rejection: np.ndarray) -> np.ndarray:
    """Each pair's barrier Λ. Its rejection rate is erf(√π·Λ/2) if ℓ − log q is Gaussian."""
    return 2 / np.sqrt(np.pi) * special.erfinv(rejection.clip(1e-3, 0.99))


def num_rungs(ladder: Ladder, rejection: np.ndarray) -> int:
    best = _wanted_pairs(ladder, rejection).sum() + 1
    if _TOO_FEW * best <= ladder.num_rungs <= _TOO_MANY * best + _RUNG_STEP:
        return ladder.num_rungs
    return rounded(best)


def rounded(count: float) -> int:
    """Round up to one of a few numbers of rungs, so that calls share compilations."""
    return int(np.clip(_RUNG_STEP * np.ceil(count / _RUNG_STEP), 2 * _RUNG_STEP, _MOST_RUNGS))


def respaced(ladder: Ladder, rejection: np.ndarray, count: int) -> list[np.ndarray]:
    """The β of both legs, with `count` rungs in all, at equal steps of each leg's barrier."""
    wanted = _wanted_pairs(ladder, rejection)
    fitted = int(np.clip(round((count - 1) * wanted[1] / wanted.sum()), 1, count - 3))
    legs = ladder.legs(ladder.betas), ladder.legs(barriers(rejection)), (count - 1 - fitted, fitted)
    return [_at_equal_steps(*leg) for leg in zip(*legs, strict=True)]


def carried_over(ladder: Ladder, by_rung: np.ndarray, legs: list[np.ndarray]) -> np.ndarray:
    """Interpolate values of the ladder's rungs, linearly in β, at those of new `legs`."""
    parts = zip(legs, ladder.legs(ladder.betas), ladder.legs(by_rung), strict=True)
    return joined([interpolated(*part) for part in parts])


def interpolated(betas: np.ndarray, known: np.ndarray, values: np.ndarray) -> np.ndarray:
    weights = [np.interp(betas, known, unit) for unit in np.eye(len(known))]
    return np.tensordot(np.transpose(weights), values, axes=1)


def joined(legs: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([legs[0], legs[1][-2::-1]])


def build_ladder(legs: list[np.ndarray], scales: Scales, fitted: Mixture) -> Ladder:
    betas, target = joined(legs), len(legs[0]) - 1
    is_wide = np.arange(len(betas)) < target
    exponents = np.column_stack([betas, (1 - betas) * is_wide, (1 - betas) * ~is_wide])
    maps, step_sizes = _whitening(scales.centres, scales.precisions), np.exp(scales.log_step_sizes)
    arrays: Any = exponents, np.array(target, np.int32), maps, step_sizes, np.zeros_like(betas[1:])
    return Ladder(*arrays, fitted=fitted)


def measured_scales(ladder: Ladder, rungs: Rungs) -> Scales:
    """Estimate each rung's scales from snapshots, shaped (rung, row, coordinate).

    The precision is the gradients' covariance, which sees the width within the modes and not the
    distance between them. The states' own spread bounds it where a density is flat.
    """
    maps, x, scores = ladder.maps, np.asarray(rungs.points.position), rungs.scores
    duals = maps.dual_basis if isinstance(maps, DenseMap) else 1 / maps.scale
    centres, precisions = np.array(maps.centre), []
    for rung, (own, score, dual) in enumerate(zip(x, scores, duals, strict=True)):
        is_finite = np.isfinite(own + score).all(axis=1)
        own, score, d = own[is_finite], score[is_finite], own.shape[1]
        if len(own):
            centres[rung], score = np.median(own, axis=0), score[typical_rows(score, score)]
        floor = np.nan_to_num(0.1 / own.var(axis=0), posinf=0.0)
        if dual.ndim == 1:  # The scale so far counts as one more row here, and as d if dense.
            precisions.append(dual**2 * ((score**2).sum(axis=0) + 1) / (len(score) + 1) + floor)
        else:
            shrunk = (score.T @ score + d * np.eye(d)) / (len(score) + d)
            precisions.append(dual.T @ shrunk @ dual + np.diag(floor))
    return Scales(centres, np.array(precisions), np.log(ladder.step_sizes))


def _wanted_pairs(ladder: Ladder, rejection: np.ndarray) -> np.ndarray:
    totals = [leg.sum() for leg in ladder.legs(barriers(rejection))]
    return np.maximum(_PAIRS_PER_BARRIER * totals, [2, 1])


def _at_equal_steps(betas: np.ndarray, barrier: np.ndarray, num_pairs: int) -> np.ndarray:
    """The β that cut a leg's barrier into `num_pairs` equal parts.

    Λ is interpolated in logit β, where it is nearly linear. The first and the last gap of `betas`
    are added as margins, to keep the logit finite at 0 and 1.
    """
    low, high = max(betas[1], 1e-30), max(1 - betas[-2], 1e-6)
    climbed = np.cumsum([0, *barrier])
    logits = np.log(betas + low) - np.log(1 - betas + high)
    logits = np.interp(np.linspace(0, climbed[-1], num_pairs + 1), climbed, logits)
    return np.array([0, *(special.expit(logits[1:-1]) * (1 + low + high) - low).clip(0, 1), 1])


def _whitening(centres: Any, precisions: Any) -> DenseMap | DiagonalMap:
    if precisions.ndim == 2:
        return DiagonalMap(centres, precisions**-0.5)
    scale = np.diagonal(precisions, axis1=1, axis2=2)[:, :, None] ** -0.5
    values, axes = np.linalg.eigh(scale * precisions * scale.mT)
    roots = np.sqrt(values.clip(1e-12))[:, None]
    # The symmetric root, so that the coordinates change little when the precision does.
    bases: Any = scale * (axes / roots) @ axes.mT, (axes * roots) @ axes.mT / scale.mT
    return DenseMap(centres, *bases)
