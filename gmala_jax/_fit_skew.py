"""`fit_skew`: from draws of the target to the skew that suits one observable."""

from collections.abc import Callable

import jax
import numpy as np

from gmala_jax._arguments import checks
from gmala_jax._density.density import Density
from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model
from gmala_jax._density.over_rows import OverRows, over_rows
from gmala_jax._density.stacked import flatten_stacked
from gmala_jax._density.types import PyTree, Scalar
from gmala_jax._engine.workload import Problem
from gmala_jax._kernels.skew_fit import DRAWS_A_COORDINATE, best_skew, centred, spans, varies
from gmala_jax._system.blas import one_blas_thread

_HOW_TO_DRAW = (
    "Take the `draws` of `run(sampler, positions, ..., keep_every=...)`, and merge their axes of "
    "chains and of draws into one."
)


def fit_skew(
    logdensity_fn: Callable[[PyTree], Scalar] | Model,
    positions: PyTree,
    observable: Callable[[PyTree], PyTree],
    *,
    strength: float,
) -> np.ndarray:
    """Choose the skew J that minimises an observable's predicted asymptotic variance.

    It runs no chain, takes one gradient at each position, and always gives the same answer. The
    prediction knows nothing of rejections, so it overstates the gain. The skew serves this
    observable, and others may mix more slowly than under plane rotations.

    Args:
        logdensity_fn: The log density of one position, up to a constant; or a `Model`.
        positions: Draws from the target, as a pytree whose leaves have a leading axis. It needs two
            for each coordinate, and does better with 50. For a `Model` they are unconstrained,
            like those of `tune`.
        observable: Maps one position, or a `Model`'s constrained values, to a pytree. The variances
            of its outputs are summed, each divided by that output's variance under the target.
        strength: α. J is as large as `PlaneRotations(d, α)`, as measured by tr(JFJᵀF), where F is
            the mean of ggᵀ over the positions.

    Returns:
        A (d, d) skew-symmetric matrix in `ravel_pytree` order, for the `skew` of a `GMALA` or
        `GHMALA` that has no preconditioner. It is never predicted to be worse than the plane
        rotations, and up to two dimensions it equals them.

    Examples:
        >>> sds = np.array([3.0, 0.5, 2.0, 0.5])
        >>> def logdensity(x):
        ...     return -jnp.sum((x / sds) ** 2) / 2
        >>> draws = sds * np.random.default_rng(0).normal(size=(1000, 4))
        >>> skew = gj.fit_skew(logdensity, draws, jnp.sum, strength=1.0)
        >>> def variance(skew):
        ...     sampler = gj.GMALA(logdensity, 0.04, skew)
        ...     result = gj.run(sampler, draws[:64], key=0, num_steps=4000, observable=jnp.sum)
        ...     return result.asymptotic_variance
        >>> bool(variance(skew) < variance(gj.PlaneRotations(4, 1.0)) / 2)
        True
    """
    if checks.is_traced((positions, strength, jax.device_put(0))):  # Under `jit` even 0 is traced.
        raise TypeError(
            "`fit_skew` cannot be traced by JAX, since it works in NumPy. Call it outside `jit`, "
            "`vmap` and `grad`, and pass in the matrix that it returns."
        )
    strength = float(checks.at_least(0, strength, "strength"))
    if not callable(observable):
        raise TypeError(
            f"`observable` must be a function of one position, not {type(observable)}. To serve "
            "the means of all coordinates, pass `lambda x: x`."
        )
    layout, z = flatten_stacked(positions, row="draw")
    _check_positions(z, layout)
    model = logdensity_fn if isinstance(logdensity_fn, Model) else None
    density = Density.of(model.logdensity_fn if model else logdensity_fn, layout)
    problem = Problem.of(density, observable, model=model)
    assert problem.summed is not None
    logdensities, g = OverRows(density.value_and_gradient).of_several([z])
    _check_density(logdensities, g, layout)
    values = over_rows(problem.summed, z)
    _check_values(values, problem.observed)
    with one_blas_thread(True):
        return best_skew(z, g, values, strength)


def _check_positions(z: np.ndarray, layout: Layout) -> None:
    count, dimension = z.shape
    _require_finite(z, "`positions`", layout.names(), "Drop those draws.")
    if count < DRAWS_A_COORDINATE * dimension:
        raise ValueError(
            f"`positions` has too few draws: {count}, where {dimension} coordinates need at least "
            f"{DRAWS_A_COORDINATE * dimension}. {_HOW_TO_DRAW}"
        )
    if not (is_varying := varies(z)).all():
        raise ValueError(
            f"`positions` must be draws from the target, but {layout.names()[is_varying.argmin()]} "
            f"is the same in all of them. {_HOW_TO_DRAW}"
        )
    if not spans(centred(z)):
        raise ValueError(
            f"`positions` must be draws from the target, but they span fewer than its {dimension} "
            f"dimensions, as copies of a few points do. {_HOW_TO_DRAW}"
        )


def _check_density(logdensities: np.ndarray, g: np.ndarray, layout: Layout) -> None:
    remedy = "Pass draws from inside the support; for a `Model`, unconstrained ones."
    _require_finite(logdensities[:, None], "The log density", ["its value"], remedy)
    remedy = "Drop those draws, or look for a jnp.where whose unused branch is NaN."
    _require_finite(g, "The gradient of the log density", layout.names(), remedy)
    if not spans(g):
        raise ValueError(
            "Along some direction `logdensity_fn` is flat at all `positions`, so `strength` sets "
            "no limit to the skew. Give every coordinate a proper density, and use `constrained` "
            "for hard edges."
        )


def _check_values(values: np.ndarray, observed: Layout) -> None:
    remedy = "Make it finite wherever the target has mass."
    _require_finite(values[:, : observed.size], "`observable`", observed.names("f"), remedy)
    if not varies(values).any():
        raise ValueError(
            f"`observable` is constant over the {len(values)} positions, so it favours no skew. "
            "For a rare event, pass more draws, or a smooth function that rises towards it."
        )


def _require_finite(rows: np.ndarray, subject: str, names: list[str], remedy: str) -> None:
    draws, columns = np.nonzero(~np.isfinite(rows))
    if len(draws):
        raise ValueError(
            f"{subject} is not finite at {len(set(draws))} of {len(rows)} draws: at draw "
            f"{draws[0]}, {names[columns[0]]} is {rows[draws[0], columns[0]]}. {remedy}"
        )
