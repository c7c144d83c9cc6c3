"""MALA's steps a second, beside BlackJAX's on the same target in the same run.

    POSTERIORDB=path/to/posteriordb python -m benchmarks.speed

Each figure is the best of three. Ours takes four times the steps, so that both run about as long.
The exit status is 1 if a ratio is below its target.
"""

import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gmala_jax as gj
from benchmarks import blackjax_rivals as rivals
from benchmarks import posteriors
from gmala_jax.targets import warped


def cases(dtype: str) -> Iterator[tuple[Any, ...]]:
    """Name, density, observable, positions, h, steps and the wanted ratio."""
    positions = warped.draw(0, 2000).astype(dtype)
    yield "warped", warped.logdensity_fn, warped.observable, positions, 0.2, 5000, 4
    scales = np.linspace(1, 2, 100, dtype=dtype)
    positions = np.random.default_rng(0).normal(0, scales, (256, 100)).astype(dtype)
    yield (
        "Gaussian, d = 100",
        lambda x: -jnp.sum((x / scales) ** 2) / 2,
        None,
        positions,
        0.2,
        3000,
        1.5,
    )
    if "POSTERIORDB" not in os.environ:
        print("kidiq is left out: set POSTERIORDB to a clone of posteriordb.", file=sys.stderr)
        return
    kidiq = posteriors.load("kidiq", Path(os.environ["POSTERIORDB"]))
    mean = {name: np.array(moments["mean"], dtype) for name, moments in kidiq.reference.items()}
    positions = {
        "beta": np.tile(mean["beta"], (256, 1)),
        "log_sigma": np.tile(np.log(mean["sigma"]), 256),
    }
    yield "kidiq", kidiq.logdensity_fn, None, positions, 3e-5, 3000, 1.5


def main() -> int:
    print(f"jax {jax.__version__}; nanoseconds a chain-step")
    print("| target | dtype | BlackJAX | ours | ratio | wanted |\n|---|---|--:|--:|--:|--:|")
    is_short = False
    for dtype in "float32", "float64":
        jax.config.update("jax_enable_x64", dtype == "float64")
        for name, density, observable, positions, h, steps, wanted in cases(dtype):
            rival, sampler = rivals.mala(density, positions, h), gj.MALA(density, h)
            theirs = min(
                rivals.measure(*rival, observable or (lambda x: x), steps).seconds for _ in range(3)
            )
            ours = min(
                rivals.measure_ours(sampler, positions, observable, 4 * steps).seconds
                for _ in range(3)
            )
            is_short |= theirs / ours < wanted
            figures = f"{theirs * 1e9:.0f} | {ours * 1e9:.0f} | {theirs / ours:.1f} | {wanted}"
            print(f"| {name} | {dtype} | {figures} |", flush=True)
    return int(is_short)


if __name__ == "__main__":
    sys.exit(main())
