"""One sampler on one target, from zeros, in a fresh process so that compilation counts.

    python -m benchmarks.contestants TARGET SAMPLER SEED

SAMPLER is `ours`, `diagonal` or `dense`; the last two are NumPyro's NUTS. It prints an `Outcome`
as JSON. The least ESS is over every unconstrained coordinate x and every (x − mean)².
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

import gmala_jax as gj
from benchmarks import curved_targets, posteriors

WANTED_ESS = 10_000
_BLOCK = 250


class Outcome(NamedTuple):
    """What one run gave.

    Attributes:
        setup: The seconds of compilation and warm-up.
        errors: In standard errors, the worst mean's and, if they are known, the worst variance's.
    """

    ess: float
    gradients: float
    setup: float
    seconds: float
    errors: list[float]
    remark: str

    @property
    def ess_per_gradient(self) -> float:
        return self.ess / self.gradients

    @property
    def ess_per_second(self) -> float:
        return self.ess / self.seconds

    @property
    def time_to_answer(self) -> float:
        return self.setup + WANTED_ESS / self.ess_per_second


class Target(NamedTuple):
    """A target. `constrain` maps a flat position to the values whose means are known."""

    logdensity_fn: Callable[[Any], Any]
    initial_position: Any
    constrain: Callable[[Any], Any]
    truth: np.ndarray
    truth_error: Any
    num_moments: int = 1


def load(name: str) -> Target:
    if name in curved_targets.NAMES:
        t = curved_targets.load(name)
        moments = np.append(t.mean, t.variance)
        return Target(
            t.logdensity_fn, t.initial_position, lambda x: (x, (x - t.mean) ** 2), moments, 0.0, 2
        )
    p = posteriors.load(name, Path(os.environ["POSTERIORDB"]))
    unravel = ravel_pytree(p.initial_position)[1]
    truth, error = (
        np.hstack([m[field] for m in p.reference.values()]) for field in ("mean", "mcse")
    )

    def constrain(x: Any) -> list[Any]:
        values = p.constrain_fn(unravel(x))
        return [values[key] for key in p.reference]

    return Target(p.logdensity_fn, p.initial_position, constrain, truth, error)


def run_ours(target: Target, seed: int, **options: Any) -> Outcome:
    began = time.perf_counter()
    result = gj.sample(target.logdensity_fn, target.initial_position, key=seed, **options)
    setup = time.perf_counter() - began - result.seconds
    leaves = jax.tree.leaves(result.draws)
    draws = np.concatenate([a.reshape(*a.shape[:2], -1) for a in leaves], axis=-1)
    remark = f"{result.settings['sampler']}, {result.settings['preconditioner']}"
    remark += f"; {len(result.warnings)} warning(s)" * bool(result.warnings)
    ess, errors = _judge(target, draws, gj.ess)
    return Outcome(ess, result.num_gradients, setup, result.seconds, errors, remark)


def run_nuts(target: Target, seed: int, **options: Any) -> Outcome:
    """Two chains on two threads, with one compilation for warm-up and sampling alike.

    That is faster than NumPyro's own driver. Each takes 1000 steps of warm-up, then from 1000 to
    20,000 draws, as many as fit in four seconds.
    """
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import NUTS

    kernel = NUTS(potential_fn=lambda x: -target.logdensity_fn(x), **options)
    start = jax.jit(lambda key: kernel.init(key, 1000, target.initial_position, (), {}))

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, (), {})
        return state, (ravel_pytree(state.z)[0], state.num_steps, state.diverging)

    began = time.perf_counter()
    states = [start(key) for key in jax.random.split(jax.random.key(seed))]
    block = jax.jit(lambda state: jax.lax.scan(step, state, length=_BLOCK))
    block = block.lower(states[0]).compile()

    def advance() -> list[Any]:
        outputs = list(pool.map(lambda state: jax.block_until_ready(block(state)), states))
        states[:] = [state for state, _ in outputs]
        return [np.stack(field) for field in zip(*(kept for _, kept in outputs), strict=True)]

    with ThreadPoolExecutor(2) as pool:
        for _ in range(1000 // _BLOCK):
            advance()
        warmed, blocks = time.perf_counter(), []
        while len(blocks) < 4 or (len(blocks) < 80 and time.perf_counter() - warmed < 4):
            blocks.append(advance())
        seconds = time.perf_counter() - warmed
    draws, steps, diverged = (np.concatenate(f, axis=1) for f in zip(*blocks, strict=True))
    ess, errors = _judge(target, draws, effective_sample_size)
    return Outcome(
        ess, int(steps.sum()), warmed - began, seconds, errors, f"{diverged.sum()} divergences"
    )


def _judge(target: Target, draws: np.ndarray, ess: Callable[[Any], Any]) -> tuple[float, Any]:
    """The least ESS, and each moment's worst distance from the truth in combined errors."""
    least = min(np.min(ess(draws)), np.min(ess((draws - draws.mean((0, 1))) ** 2)))
    values = np.asarray(jax.vmap(jax.vmap(lambda x: ravel_pytree(target.constrain(x))[0]))(draws))
    error = np.hypot(values.std((0, 1)) / np.sqrt(ess(values)), target.truth_error)
    distances = np.abs(values.mean((0, 1)) - target.truth) / error
    return float(least), distances.reshape(target.num_moments, -1).max(axis=1).tolist()


def in_fresh_process(target: str, sampler: str, seed: int) -> Outcome:
    command = [sys.executable, "-m", "benchmarks.contestants", target, sampler, str(seed)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return Outcome(*json.loads(output))


def main(name: str, sampler: str, seed: str) -> None:
    jax.config.update("jax_enable_x64", True)
    target = load(name)
    if sampler == "ours":
        outcome = run_ours(target, int(seed), progress=False)
    elif sampler == "diagonal":
        outcome = run_nuts(target, int(seed))
    else:  # NumPyro's shrinkage spoils a dense matrix, except on diamonds, which sticks without.
        options = {"dense_mass": True, "regularize_mass_matrix": name == "diamonds"}
        outcome = run_nuts(target, int(seed), **options)
    print(json.dumps(outcome))


if __name__ == "__main__":
    main(*sys.argv[1:])
