"""How much a fitted skew gains over plane rotations of the same strength, on real GMALA chains.

    python -m benchmarks.fitted_skew

Each observable gets its own skew. The exit status is 1 if that gains less than 5 times in
asymptotic variance for a linear observable, or loses for Σxᵢ². A gain's standard error is about
13% of it. Where a cell has two figures, the first is that of the plane rotations.
"""

import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmala_jax as gj

STRENGTH, NUM_DRAWS, NUM_CHAINS = 2.0, 4000, 256
# The step size times the target's largest curvature. On the Gaussian that makes h = 0.04.
RELATIVE_STEP = 0.16
NUM_ROWS, CORRELATION = 200, 0.7
OBSERVABLES = {"Σxᵢ": jnp.sum, "x₀": lambda x: x[0], "Σxᵢ²": lambda x: x @ x}
LEAST_GAINS = {"Σxᵢ": 5, "x₀": 5, "Σxᵢ²": 1}


class Case(NamedTuple):
    """`draws` are for the fit, and `starts`, which are other draws, for the chains."""

    name: str
    logdensity: Callable[[jax.Array], jax.Array]
    draws: np.ndarray
    starts: np.ndarray
    step_size: float
    num_steps: int


def gaussian(dimension: int) -> Case:
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(dimension, dimension)))[0]
    sds = np.linspace(0.5, 3, dimension)
    precision = axes / sds**2 @ axes.T
    draws = rng.normal(size=(NUM_DRAWS + NUM_CHAINS, dimension)) * sds @ axes.T
    step_size = RELATIVE_STEP * sds.min() ** 2

    def logdensity(x: jax.Array) -> jax.Array:
        return -x @ (precision @ x) / 2

    return Case("Gaussian", logdensity, draws[:NUM_DRAWS], draws[NUM_DRAWS:], step_size, 10_000)


def logistic(dimension: int) -> Case:
    """Predictors i and j have the correlation 0.7^|i − j|, and the prior is N(0, I)."""
    rng = np.random.default_rng(0)
    lags = np.abs(np.subtract.outer(np.arange(dimension), np.arange(dimension)))
    design = rng.normal(size=(NUM_ROWS, dimension)) @ np.linalg.cholesky(CORRELATION**lags).T
    truth = rng.normal(size=dimension) / np.sqrt(dimension)
    outcomes = rng.random(NUM_ROWS) < special.expit(design @ truth)
    signed = design * np.where(outcomes, 1, -1)[:, None]

    def logdensity(x: jax.Array) -> jax.Array:
        return jnp.sum(jax.nn.log_sigmoid(signed @ x)) - x @ x / 2

    # Each draw is the end of a chain of its own.
    sampler, positions = gj.tune(logdensity, np.zeros(dimension), progress=False)
    positions = np.resize(positions, (NUM_DRAWS + NUM_CHAINS, dimension))
    draws = gj.run(sampler, positions, key=0, num_steps=40, progress=False).state.position
    gradients = special.expit(-draws @ signed.T) @ signed - draws
    step_size = RELATIVE_STEP / np.linalg.eigvalsh(np.cov(gradients.T))[-1]
    num_steps = 3000 if dimension <= 10 else 6000
    return Case("logistic", logdensity, draws[:NUM_DRAWS], draws[NUM_DRAWS:], step_size, num_steps)


def cases() -> Iterator[Case]:
    return (make(dimension) for make in (gaussian, logistic) for dimension in (10, 50))


def run(case: Case, skew: np.ndarray | gj.PlaneRotations) -> gj.Result:
    def observe(x: jax.Array) -> dict[str, jax.Array]:
        return {name: observable(x) for name, observable in OBSERVABLES.items()}

    sampler = gj.GMALA(case.logdensity, case.step_size, skew)
    options = {"num_steps": case.num_steps, "observable": observe, "progress": False}
    return gj.run(sampler, case.starts, key=1, **options)


def gradients_a_step(result: gj.Result) -> float:
    return result.num_gradients / (result.num_chains * result.num_steps)


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gj.SamplingWarning)
    print(
        "| target | d | h | observable | asymptotic variance | gain | gain a gradient "
        "| least gain of the other two | gradients a step | acceptance | solver failures "
        "| fit: gradients, seconds | warnings |"
    )
    print("|---|--:|--:|---|" + "--:|" * 8 + "---|")
    misses = []
    for case in cases():
        dimension = case.draws.shape[1]
        planes = run(case, gj.PlaneRotations(dimension, STRENGTH))
        for name, observable in OBSERVABLES.items():
            start = time.perf_counter()
            skew = gj.fit_skew(case.logdensity, case.draws, observable, strength=STRENGTH)
            seconds = time.perf_counter() - start
            fitted = run(case, skew)
            gains = jax.tree.map(np.divide, planes.asymptotic_variance, fitted.asymptotic_variance)
            gain, pair = gains.pop(name), (planes, fitted)
            cells = (
                f"{case.name} | {dimension} | {case.step_size:.2g} | {name}",
                " → ".join(f"{float(f'{r.asymptotic_variance[name]:.3g}'):,g}" for r in pair),
                f"{gain:.1f}",
                f"{gain * gradients_a_step(planes) / gradients_a_step(fitted):.1f}",
                f"{min(gains.values()):.2f}",
                " → ".join(f"{gradients_a_step(r):.1f}" for r in pair),
                " → ".join(f"{r.acceptance_rate:.3f}" for r in pair),
                " → ".join(f"{r.solver_failure_rate:.1g}" for r in pair),
                f"{NUM_DRAWS:,}, {seconds:.1f}",
                " ".join(sorted({warning.code for r in pair for warning in r.warnings})),
            )
            print(f"| {' | '.join(cells)} |", flush=True)
            if not gain >= LEAST_GAINS[name]:
                misses.append(f"{name} on the {case.name} target in {dimension} dimensions")
    if misses:
        print(f"\nMissed: {'; '.join(misses)}.")
    return int(bool(misses))


if __name__ == "__main__":
    sys.exit(main())
