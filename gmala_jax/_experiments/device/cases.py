"""The targets and samplers of `gmala benchmark`.

Each setting is the best by variance a gradient among the points of a coarse grid that ran without a
warning. On the paper's targets, MALA, GMALA and GHMALA take the settings of `gmala compare`
instead. No sampler has a preconditioner.
"""

import functools
import importlib.util
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from gmala_jax._arguments.seeds import Seed
from gmala_jax._density.types import Scalar, Vector
from gmala_jax._experiments.presets import TARGETS, paper_presets
from gmala_jax._kernels.base import Sampler
from gmala_jax._kernels.external.programs import Algorithm
from gmala_jax._kernels.external.sampler import External
from gmala_jax._kernels.phase_space import Trajectory
from gmala_jax._kernels.samplers import GHMALA, GMALA, HMC, MALA
from gmala_jax._kernels.skews import PlaneRotations

Function = Callable[[Vector], Scalar]
NUM_STEPS = 4000
_GOLDEN_RATIO = 0.6180339887
# HMC's step size and substeps, and the steps that MALA needs for its variance to be asymptotic.
_PAPER = {
    "anisotropic": (1.0, 16, 30_000),
    "warped": (0.3, 32, 50_000),
    "quartic": (0.2, 32, 10_000),
}


class Case(NamedTuple):
    """One target with its samplers.

    Attributes:
        draw: Gives starts for a seed and a number of chains.
        mala_steps: The steps of each MALA. The other samplers take `NUM_STEPS`.
    """

    samplers: dict[str, Sampler]
    observable: Function
    exact_mean: float | None
    draw: Callable[[int, int], np.ndarray]
    dimension: int
    mala_steps: int = NUM_STEPS
    burn_in: int = 0

    def num_steps(self, sampler: str) -> int:
        return self.mala_steps if "MALA" in sampler.split() else NUM_STEPS


def paper_case(name: str, dtype: str) -> Case:
    target, (step_size, num_substeps, mala_steps) = TARGETS[name], _PAPER[name]
    samplers = {label: family(**point) for label, (family, point) in paper_presets(name).items()}
    samplers["HMC"] = HMC(target.logdensity_fn, step_size, num_substeps, precision=0)
    samplers |= _blackjax(samplers, np.ones(2, dtype))
    return Case(samplers, target.observable, target.exact_mean, target.draw, 2, mala_steps)


def gaussian_case(dtype: str) -> Case:
    """A hundred independent coordinates, whose widths go from 1 to 3."""
    widths = np.geomspace(1, 3, 100, dtype=dtype)

    def logdensity(x: Vector) -> Scalar:
        return -jnp.sum((x / widths) ** 2) / 2

    def draw(seed: int, count: int) -> np.ndarray:
        return widths * _normals(seed, count, len(widths))

    # Each plane joins a narrow coordinate with a wide one.
    pairs = np.column_stack([np.arange(50), np.arange(99, 49, -1)])
    samplers: dict[str, Sampler] = {
        "MALA": MALA(logdensity, 0.5),
        "GMALA": GMALA(logdensity, 0.5, PlaneRotations(100, 4.0, pairs)),
        "GHMALA": GHMALA(logdensity, 0.5, PlaneRotations(100, 2.0, pairs)),
        "HMC": HMC(logdensity, 0.7, 3, precision=0),
    }
    samplers |= _blackjax(samplers, np.ones(100, dtype))
    return Case(samplers, _squared_radius, float(np.sum(widths**2.0)), draw, len(widths))


def logistic_case(dtype: str) -> Case:
    """200 simulated outcomes, 10 correlated predictors, and a standard normal prior."""
    rng = np.random.default_rng(0)
    predictors = (rng.normal(size=(200, 10)) + rng.normal(size=(200, 1))) / np.sqrt(2)
    is_success = rng.random(200) < special.expit(predictors @ rng.normal(0, 0.5, 10))
    signed = (predictors * np.where(is_success, 1, -1)[:, None]).astype(dtype)

    def logdensity(beta: Vector) -> Scalar:
        return -jnp.sum(jnp.logaddexp(0, -jnp.dot(signed, beta))) - jnp.sum(beta**2) / 2

    def draw(seed: int, count: int) -> np.ndarray:
        mode, precision = _laplace_approximation(signed)
        return mode + _normals(seed, count, 10) @ np.linalg.inv(np.linalg.cholesky(precision))

    samplers: dict[str, Sampler] = {
        "MALA": MALA(logdensity, 0.015),
        "GMALA": GMALA(logdensity, 0.01, PlaneRotations(10, 4.0)),
        "GHMALA": GHMALA(logdensity, 0.01, PlaneRotations(10, 4.0)),
        "HMC": HMC(logdensity, 0.12, 6, precision=0),
    }
    samplers |= _blackjax(samplers, np.ones(10, dtype))
    return Case(samplers, _squared_radius, None, draw, 10, burn_in=200)


CASES: dict[str, Callable[[str], Case]] = {
    **{name: functools.partial(paper_case, name) for name in _PAPER},
    "gaussian": gaussian_case,
    "logistic": logistic_case,
}


def _blackjax(ours: dict[str, Sampler], unit_mass: np.ndarray) -> dict[str, Sampler]:
    """BlackJAX's MALA and HMC with the settings of ours, if BlackJAX is installed."""
    if importlib.util.find_spec("blackjax") is None:
        return {}
    import blackjax

    logdensity_fn, h, hmc = ours["MALA"].logdensity_fn, float(ours["MALA"].step_size), ours["HMC"]
    assert isinstance(hmc, HMC)
    trajectory = Trajectory(hmc.num_substeps, hmc.precision)

    def num_substeps(step: jax.Array) -> jax.Array:
        """A fixed length would resonate, so it varies as ours does: alike in all chains."""
        return trajectory.num_substeps(step * _GOLDEN_RATIO % 1)

    def build_hmc(fn: Function) -> Algorithm:
        kernel = blackjax.dynamic_hmc(
            fn,
            float(hmc.step_size),
            unit_mass,
            next_random_arg_fn=lambda step: step + 1,
            integration_steps_fn=num_substeps,
        )
        return Algorithm(lambda x: blackjax.dynamic_hmc.init(x, fn, jnp.int32(0)), kernel.step)

    return {
        "BlackJAX MALA": External(logdensity_fn, lambda fn: blackjax.mala(fn, h)),
        "BlackJAX HMC": External(logdensity_fn, build_hmc),
    }


def _laplace_approximation(signed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logistic regression's mode and its precision there, by Newton's method."""
    mode, precision = np.zeros(signed.shape[1]), np.eye(signed.shape[1])
    for _ in range(20):
        misfit = special.expit(-signed @ mode)
        precision = np.eye(len(mode)) + signed.T * (misfit * (1 - misfit)) @ signed
        mode += np.linalg.solve(precision, misfit @ signed - mode)
    return mode, precision


def _normals(seed: int, count: int, dimension: int) -> np.ndarray:
    return Seed.of(seed).child("starts").generator().standard_normal((count, dimension))


def _squared_radius(x: Vector) -> Scalar:
    return jnp.sum(x**2)
