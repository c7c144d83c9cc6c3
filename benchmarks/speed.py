"""MALA's steps a second, beside BlackJAX's on the same target in the same run.

    POSTERIORDB=path/to/posteriordb python -m benchmarks.speed

BlackJAX runs as its users write it, under `vmap`, `scan` and `jit`, and also as an `External`
sampler, where it gains our threads. The target is for the first. Each figure is the best of three,
and ours takes four times the steps, so that all run about as long. The exit status is 1 if a ratio
is below its target.
"""

import os
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import gmala_jax as gj
from benchmarks import blackjax_rivals as rivals
from benchmarks import posteriors
from benchmarks.blackjax_rivals import Function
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
        3,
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


def plain_loop(density: Function, positions: Any, observable: Any, h: float, steps: int) -> float:
    """The seconds of one chain's step. It keeps one running sum a chain, and no draws."""
    algorithm, observe = blackjax.mala(density, h), jax.vmap(observable or (lambda x: x))
    num_chains = len(jax.tree.leaves(positions)[0])

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        states, _ = jax.vmap(algorithm.step)(jax.random.split(key, num_chains), carry[0])
        return (states, jax.tree.map(jnp.add, carry[1], observe(states.position))), None

    def chains(key: jax.Array, positions: Any) -> Any:
        start = jax.vmap(algorithm.init)(positions), observe(positions)
        return jax.lax.scan(step, start, jax.random.split(key, steps))[0][1]

    compiled = jax.jit(chains).lower(key := jax.random.key(1), positions).compile()
    began = time.perf_counter()
    jax.block_until_ready(compiled(key, positions))
    return (time.perf_counter() - began) / (num_chains * steps)


def best_seconds(density: Function, positions: Any, observable: Any, h: float, steps: int) -> Any:
    """The three take turns, so that a slow spell of the machine falls on all."""
    rounds = [
        (
            plain_loop(density, positions, observable, h, steps),
            rivals.measure(rivals.mala(density, h), positions, observable, steps).seconds,
            rivals.measure(gj.MALA(density, h), positions, observable, 4 * steps).seconds,
        )
        for _ in range(3)
    ]
    return np.min(rounds, axis=0)


def main() -> int:
    print(f"jax {jax.__version__}; nanoseconds a chain-step")
    print("| target | dtype | BlackJAX | as `External` | ours | ratio | wanted |")
    print("|---|---|" + "--:|" * 5)
    is_short = False
    for dtype in "float32", "float64":
        jax.config.update("jax_enable_x64", dtype == "float64")
        for name, density, observable, positions, h, steps, wanted in cases(dtype):
            theirs, _, ours = seconds = best_seconds(density, positions, observable, h, steps)
            is_short |= theirs / ours < wanted
            figures = " | ".join(f"{1e9 * value:.0f}" for value in seconds)
            print(f"| {name} | {dtype} | {figures} | {theirs / ours:.1f} | {wanted} |", flush=True)
    return int(is_short)


if __name__ == "__main__":
    sys.exit(main())
