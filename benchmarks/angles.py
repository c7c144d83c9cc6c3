"""What the call with no option costs on angles, and whether its error bars hold.

    python -m benchmarks.angles

Each row is 40 keys. The exit status is 1 if the ring ever takes 200,000 gradients.
"""

import sys
import warnings
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

import gmala_jax as gj

NUM_KEYS, MOST_GRADIENTS = 40, 200_000
Error = Callable[[gj.Result], np.ndarray]


def bonds(angles: jax.Array) -> jax.Array:
    return jnp.sum(jnp.cos(angles - jnp.roll(angles, 1, -1)), axis=-1)


def error_of_bonds(result: gj.Result) -> np.ndarray:
    """In standard errors. The ring's transfer matrix has the eigenvalues Iₙ(1)."""
    values, orders = np.asarray(bonds(result.draws)), np.arange(-9, 10)
    eigenvalues = special.iv(orders, 1)
    exact = 16 * special.ivp(orders, 1) @ eigenvalues**15 / np.sum(eigenvalues**16)
    return (values.mean() - exact) / np.sqrt(gj.asymptotic_variance(values) / values.size)


def von_mises(means: np.ndarray, kappa: float) -> tuple[Callable, np.ndarray, Error]:
    def error(result: gj.Result) -> np.ndarray:
        return np.angle(np.exp(1j * (result.mean - means))) / result.standard_error

    return lambda angles: kappa * jnp.sum(jnp.cos(angles - means)), np.zeros_like(means), error


def cases() -> Iterator[tuple[str, Callable, np.ndarray, Error]]:
    yield "a ring of 16 rotors", bonds, np.zeros(16), error_of_bonds
    yield "von Mises, μ = 3.1, κ = 4", *von_mises(np.array([3.1]), 4)
    yield "30 angles, κ = 1000", *von_mises(np.linspace(-3, 3, 30), 1000)


def main() -> int:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gj.SamplingWarning)
    print("| target | median gradients | most | root mean square error | runs with a warning |")
    print("|---|--:|--:|--:|--:|")
    most = []
    for name, logdensity, start, error in cases():
        model = gj.constrained(logdensity, start, gj.Periodic())
        results = [gj.sample(model, key=key, progress=False) for key in range(NUM_KEYS)]
        costs = [result.num_gradients + result.num_warmup_gradients for result in results]
        size = np.sqrt(np.mean(np.square(list(map(error, results)))))
        warned = [result.warnings[0].code for result in results if result.warnings]
        figures = f"{np.median(costs):,.0f} | {max(costs):,} | {size:.2f}"
        print(f"| {name} | {figures} | {len(warned)} {' '.join(warned)} |", flush=True)
        most.append(max(costs))
    return int(most[0] >= MOST_GRADIENTS)


if __name__ == "__main__":
    sys.exit(main())
