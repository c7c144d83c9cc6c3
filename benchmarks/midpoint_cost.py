"""The gradients of one GMALA step in 20 dimensions, with its reverse check and all waiting.

    python -m benchmarks.midpoint_cost

Each row is 256 chains in float64, after a burn-in. The plain solver is `Anderson()` behind a
`Solver` of its own, so that it gets no Gaussian flow to start from.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

import gmala_jax as gj

DIMENSION, NUM_CHAINS, NUM_STEPS = 20, 256, 300
STRENGTHS = 0.5, 2.0, 5.0


class Plain(gj.Solver):
    def __call__(self, update: Callable, guess: jax.Array, tolerance: jax.Array) -> gj.Solution:
        return gj.Anderson()(update, guess, tolerance)


def targets() -> Iterator[tuple[str, Callable[[jax.Array], jax.Array], float]]:
    """Name, density and h."""
    rng, widths = np.random.default_rng(0), np.linspace(1, 3, DIMENSION)
    whitening = np.linalg.qr(rng.normal(size=(DIMENSION, DIMENSION)))[0] / widths
    signed = rng.normal(size=(200, DIMENSION)) / 5
    yield "round Gaussian", lambda x: -x @ x / 2, 0.2
    yield "Gaussian, widths 1 to 3", lambda x: -jnp.sum((x / widths) ** 2) / 2, 0.2
    yield "the same, rotated", lambda x: -jnp.sum((x @ whitening) ** 2) / 2, 0.2
    yield "logistic regression", lambda x: -jnp.logaddexp(0, signed @ x).sum() - x @ x / 2, 0.07
    yield "half Gaussian, half quartic", lambda x: -jnp.sum(x[::2] ** 2 / 2 + x[1::2] ** 4), 0.05
    yield "quartic", lambda x: -jnp.sum(x**2 / 2 + x**4 / 4), 0.07


def cost(logdensity_fn: Callable, h: float, strength: float, solver: gj.Solver | None) -> float:
    sampler = gj.GMALA(
        logdensity_fn, h, gj.PlaneRotations(DIMENSION, strength), gj.Midpoint(solver)
    )
    starts = np.random.default_rng(1).normal(0, 0.5, (NUM_CHAINS, DIMENSION))
    result = gj.run(sampler, starts, key=0, num_steps=NUM_STEPS, burn_in=100, progress=False)
    return result.num_gradients / (NUM_CHAINS * NUM_STEPS)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("plain → default")
    print("| target | h |", " | ".join(f"α = {strength:g}" for strength in STRENGTHS), "|")
    print("|---|" + "--:|" * 4)
    for name, fn, h in targets():
        pairs = ((cost(fn, h, a, Plain()), cost(fn, h, a, None)) for a in STRENGTHS)
        print(
            f"| {name} | {h} |", " | ".join(f"{a:.0f} → {b:.0f}" for a, b in pairs), "|", flush=True
        )


if __name__ == "__main__":
    main()
