"""The gain over BlackJAX's MALA on the paper's targets: per step, per gradient and per second.

    python -m benchmarks.per_second [TARGET ...]

All chains start from exact draws, in float64. Rescaled MALA, NUTS and ChEES-HMC are given the
target's standard deviations. The exit status is 1 if a gain per second is below its target.
"""

import sys
from collections.abc import Iterator

import jax
import numpy as np

import gmala_jax as gj
from benchmarks import blackjax_rivals as rivals
from benchmarks.blackjax_rivals import Cost
from gmala_jax.targets import Target, anisotropic, quartic, warped

NUM_CHAINS = 2000
NUM_STEPS = 20_000  # Enough that tracing and the checks are a small share of a call.
# An h near MALA's best, and enough steps for its variance to be near the asymptotic one.
BASELINES = {"anisotropic": (0.8, 30_000), "warped": (0.2, 50_000), "quartic": (0.4, 10_000)}


def ours(target: Target) -> Iterator[tuple[str, gj.Sampler, float | None]]:
    """Each sampler at its reference settings, with the wanted gain per second."""

    def skew(alpha: float) -> list[list[float]]:
        return [[0, alpha], [-alpha, 0]]

    f = target.logdensity_fn
    if target is anisotropic:
        yield "GMALA, midpoint", gj.GMALA(f, 0.05, skew(20)), 3
        yield "GHMALA, leapfrog", gj.GHMALA(f, 0.3, skew(20), gj.Leapfrog()), None
    if target is warped:
        yield "GMALA, midpoint", gj.GMALA(f, 0.05, skew(25)), 40
        for quadratic in False, True:
            psi = gj.ChangeOfVariables(warped.forward, warped.inverse, quadratic=quadratic)
            name = "GHMALA with ψ" + ", `quadratic=True`" * quadratic
            yield name, gj.GHMALA(f, 0.2, skew(50), psi), None if quadratic else 1000
    if target is quartic:
        yield "GHMALA, leapfrog", gj.GHMALA(f, 0.15, skew(14), gj.Leapfrog()), 100


def theirs(target: Target, positions: np.ndarray) -> Iterator[tuple[str, Cost]]:
    scale = positions.std(axis=0)

    def density(z: jax.Array) -> jax.Array:
        return target.logdensity_fn(z * scale)

    def observable(z: jax.Array) -> jax.Array:
        return target.observable(z * scale)

    def pilot(h: float) -> float:
        sampler = gj.MALA(density, h)
        return rivals.measure(sampler, z, observable, NUM_STEPS).variance

    z = positions / scale
    h = min((1.0, 0.5, 0.25, 0.1, 0.03, 0.01, 0.003), key=pilot)
    num_steps = int(np.clip(20 * pilot(h) / np.var(jax.vmap(observable)(z)), NUM_STEPS, 30_000))
    yield (
        f"rescaled MALA, h = {h}",
        rivals.measure(rivals.mala(density, h), z, observable, num_steps),
    )
    yield "NUTS", rivals.measure(*rivals.nuts(density, z[:500]), observable, 2000)
    yield (
        "ChEES-HMC",
        rivals.measure(*rivals.chees(density, z[:500], NUM_STEPS), observable, NUM_STEPS),
    )


def gain_per_second(
    target: Target, name: str, cost: Cost, mala: Cost, wanted: float | None
) -> float:
    """Print one row."""
    gain = mala.variance / cost.variance
    gains = gain * mala.gradients / cost.gradients, gain * mala.seconds / cost.seconds
    figures = [f"{cost.variance:.2g}", f"{cost.gradients:.3g}", f"{cost.seconds * 1e9:.0f}"]
    figures += [f"{float(f'{g:.3g}'):g}" for g in gains]
    print(f"| {target.name} | {name} | {' | '.join(figures)} | {wanted or ''} |", flush=True)
    return gains[-1]


def main(names: list[str]) -> int:
    jax.config.update("jax_enable_x64", True)
    print(f"jax {jax.__version__}")
    print("| target | sampler | variance | gradients a step | ns a step ", end="")
    print("| gain a gradient | a second | wanted |")
    print("|---|---|" + "--:|" * 6)
    is_short = False
    for target in anisotropic, warped, quartic:
        if names and target.name not in names:
            continue
        positions, (h, num_steps) = target.draw(0, NUM_CHAINS), BASELINES[target.name]
        baseline = rivals.mala(target.logdensity_fn, h)
        mala = rivals.measure(baseline, positions, target.observable, num_steps)
        gain_per_second(target, "BlackJAX MALA", mala, mala, None)
        for name, sampler, wanted in ours(target):
            cost = rivals.measure(sampler, positions, target.observable, NUM_STEPS)
            is_short |= gain_per_second(target, name, cost, mala, wanted) < (wanted or 0)
        for name, cost in theirs(target, positions):
            gain_per_second(target, f"BlackJAX {name}", cost, mala, None)
    return int(is_short)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
