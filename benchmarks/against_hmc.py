"""Where GMALA and GHMALA beat HMC a gradient, and where they do not.

    POSTERIORDB=path/to/posteriordb python -m benchmarks.against_hmc

`sample` tunes each method for the target's observable, and runs it to an ESS of 20,000. A cost is
the gradients for an effective draw of the slowest value, without warm-up: the median of three keys.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gmala_jax as gj
from benchmarks.contestants import load
from gmala_jax.targets import anisotropic, channel, quartic, warped

METHODS = "hmc", "gmala", "ghmala", "auto"
MIN_ESS, MOST_STEPS, NUM_KEYS = 20_000, 400_000, 3

Case = tuple[str, Callable[[jax.Array], jax.Array], int, dict[str, Any]]


def cases() -> Iterator[Case]:
    for target in anisotropic, quartic, warped, channel:
        yield target.name, target.logdensity_fn, 2, {"observable": target.observable}
    linear = {"observable": warped.observable, "learn_map": False}
    yield "warped, with `learn_map=False`", warped.logdensity_fn, 2, linear
    for width in 0.1, 0.01:

        def ring(x: jax.Array, width: float = width) -> jax.Array:
            return -(((jnp.linalg.norm(x) - 1) / width) ** 2) / 2

        yield f"a ring of radius 1 and width {width}", ring, 2, {}
    for name in "ark", "garch", "eight_schools", "radon_hierarchical":
        posterior = load(name)
        yield f"{name}, every coordinate", posterior.logdensity_fn, posterior.size, {}
    ark = load("ark")
    yield "ark, the sum of its coordinates", ark.logdensity_fn, ark.size, {"observable": jnp.sum}


def main() -> None:
    print("| target | HMC | GMALA | GHMALA | `auto` | which picks |\n|---|--:|--:|--:|--:|---|")
    for name, logdensity_fn, size, options in cases():
        cells, results = [], []
        options |= {"min_ess": MIN_ESS, "num_steps": MOST_STEPS, "progress": False}
        for method in METHODS:
            results = [
                gj.sample(logdensity_fn, np.ones(size), key=key, method=method, **options)
                for key in range(NUM_KEYS)
            ]
            cost = np.median([result.num_gradients / np.min(result.ess) for result in results])
            cells.append(f"{float(f'{cost:.2g}'):,g}")
        picks = sorted({result.settings["sampler"] for result in results})
        print(f"| {name} | {' | '.join(cells)} | {' or '.join(picks)} |", flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", gj.SamplingWarning)
    main()
