"""Whether retrying a refused HMC trajectory with shorter steps repays its gradients.

    python -m benchmarks.delayed_rejection [TARGET ...]

This is delayed rejection (Modi, Barnett and Carpenter, 2023) on the trajectories that `gj.tune`
chooses. Each variant gets the same budget of gradients, which counts those of ghost trajectories.
In lockstep all chains pay for the dearest one. An ESS under 100 is too rough to compare, and even a
large one can change severalfold with the seed, since one long stay in a neck decides it.
"""

import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import gmala_jax as gj
from benchmarks.contestants import load
from gmala_jax._kernels.kernels import STEP_SIZE_SPREAD
from gmala_jax._kernels.phase_space import LARGEST_ENERGY_ERROR

REDUCTION = 4  # r: a stage takes r times as many substeps as the last, each r times shorter.
BLOCK_LENGTH = 100  # Transitions between two looks at the budget.
DEFAULT_BUDGET = 1e6
BUDGETS = {
    "small_horseshoe": 8e6,
    "robust_groups": 3e6,
    "butterfly": 8e5,
    "gp_counts": 2e6,
    "irt_2pl": 1e6,
}
# The first step over the tuned ε, the number of stages, and whether only divergences are retried.
VARIANTS = {
    "(a) 1 stage at ε": (1.0, 1, False),
    "(b) 1 stage at ε/4": (0.25, 1, False),
    "(c) 3 stages from ε": (1.0, 3, False),
    "(d) 3 stages from 2ε": (2.0, 3, False),
    "(e) as (c), after divergences only": (1.0, 3, True),
}


class Phase(NamedTuple):
    point: gj.Point
    momentum: Array

    @property
    def energy(self) -> Array:
        return self.momentum @ self.momentum / 2 - self.point.logdensity


class Attempt(NamedTuple):
    """The last stage that was tried, with the gradients of all stages so far."""

    proposed: gj.Point
    stage: Any = 0
    is_accepted: Any = False
    is_divergent: Any = False
    retry_chance: Any = 1.0  # Of going on to the next stage: ∏ᵢ (1 − aᵢ), if all are retried.
    num_gradients: Any = 0


class DelayedRejection(eqx.Module):
    """Split HMC in stages. Stage k proposes s′ = Fₖ(s), and accepts it with probability

        aₖ(s) = min(1, π(s′) ∏ᵢ (1 − aᵢ(s′)) / [π(s) ∏ᵢ (1 − aᵢ(s))]),   over i < k.

    With `only_divergences`, each 1 − aᵢ becomes 1 if stage i diverges from there, and 0 if not.
    """

    logdensity_fn: Callable[[Array], Array]
    step_size: Any
    num_substeps: Any
    precision: Any
    num_stages: int
    only_divergences: Any = False

    def evaluate(self, z: Array) -> gj.Point:
        return gj.Point(z, *jax.value_and_grad(self.logdensity_fn)(z))

    def follow(self, start: Phase, step_size: Array, count: Array) -> tuple[Phase, Array, Array]:
        """Return F(start), whether it diverged, and its gradients. F is its own inverse."""
        angle = jnp.sqrt(self.precision) * step_size
        stride = step_size * jnp.sinc(angle / jnp.pi)
        kick = stride / (1 + jnp.cos(angle))

        def is_sound(low: Array, high: Array) -> Array:
            # The range of the energy, unlike its rise, is the same from both ends. NaN fails.
            return high - low < LARGEST_ENERGY_ERROR

        def substep(carry: tuple) -> tuple:
            (point, p), low, high, taken = carry
            p = p + kick * point.gradient
            point = self.evaluate(point.position + stride * p)
            end = Phase(point, p + kick * point.gradient)
            return end, jnp.minimum(low, end.energy), jnp.maximum(high, end.energy), taken + 1

        carry = start, start.energy, start.energy, jnp.asarray(0)
        carry = lax.while_loop(lambda c: is_sound(c[1], c[2]) & (c[3] < count), substep, carry)
        (point, p), low, high, taken = carry
        return Phase(point, -p), ~is_sound(low, high), taken

    def try_stages(self, start: Phase, step_size: Array, count: Array, uniforms: Array) -> Attempt:
        """Try one stage for each uniform, until one is accepted."""

        def attempt(last: Attempt, k: int) -> Attempt:
            factor = REDUCTION**k
            end, is_divergent, cost = self.follow(start, step_size / factor, count * factor)
            look_back = partial(self.ghost, end, step_size, count, k)
            ghost = lax.cond(is_divergent, lambda: Attempt(end.point), look_back)
            log_ratio = start.energy - end.energy + jnp.log(ghost.retry_chance / last.retry_chance)
            a = jnp.where(is_divergent, 0, jnp.exp(jnp.minimum(0, log_ratio)))
            chance = last.retry_chance * jnp.where(self.only_divergences, is_divergent, 1 - a)
            cost += last.num_gradients + ghost.num_gradients
            return Attempt(end.point, k, uniforms[k] < a, is_divergent, chance, cost)

        last = Attempt(start.point)
        for k in range(len(uniforms)):
            is_over = last.is_accepted | (last.retry_chance == 0)
            last = lax.cond(is_over, lambda last: last, partial(attempt, k=k), last)
        return last

    def ghost(self, end: Phase, step_size: Array, count: Array, num_stages: int) -> Attempt:
        """The earlier stages as seen from a proposal. Uniforms of 1 refuse them all."""
        return self.try_stages(end, step_size, count, jnp.ones(num_stages))

    def step(self, points: gj.Point, key: Array) -> tuple[gj.Point, Attempt]:
        """Advance chains that share a number of substeps, in turn so that `cond` skips work."""
        shared_key, normal_key, uniform_key = jax.random.split(key, 3)
        length = self.num_substeps * (0.5 + jax.random.uniform(shared_key))
        count = jnp.maximum(1, jnp.round(length)).astype(int)
        momenta = jax.random.normal(normal_key, points.position.shape)
        uniforms = jax.random.uniform(uniform_key, (len(momenta), 1 + self.num_stages))

        def transition(start: Phase, u: Array) -> tuple[gj.Point, Attempt]:
            step_size = self.step_size * (1 + STEP_SIZE_SPREAD * (2 * u[0] - 1))
            last = self.try_stages(start, step_size, count, u[1:])
            return lax.cond(last.is_accepted, lambda: last.proposed, lambda: start.point), last

        return lax.map(lambda row: transition(*row), (Phase(points, momenta), uniforms))

    @eqx.filter_jit
    def run(self, z: Array, keys: Array) -> tuple[Array, Attempt]:
        """Return the positions and attempts of one step for each key, shaped (step, chain, ...)."""

        def record(points: gj.Point, key: Array) -> tuple[gj.Point, tuple[Array, Attempt]]:
            points, last = self.step(points, key)
            return points, (points.position, last._replace(proposed=None))

        return lax.scan(record, jax.vmap(self.evaluate)(z), keys)[1]


def measure(kernel: DelayedRejection, map: gj.Map, positions: Array, budget: float) -> str:
    z, key = jax.vmap(map.forward)(positions), jax.random.key(1)
    draws, alone, lockstep, divergences = [], 0, 0, 0
    while alone < budget:
        keys = jax.random.split(jax.random.fold_in(key, len(draws)), BLOCK_LENGTH)
        path, attempts = kernel.run(z, keys)
        z = path[-1]
        draws.append(jax.vmap(jax.vmap(map.inverse))(path)[0])
        alone += int(attempts.num_gradients.sum())
        lockstep += len(z) * int(attempts.num_gradients.max(axis=1).sum())
        divergences += int(attempts.is_divergent.sum())
    x = np.concatenate(draws).swapaxes(0, 1)
    ess = np.min([gj.ess(x), gj.ess((x - x.mean((0, 1))) ** 2)])
    efficiencies = f"{1000 * ess / alone:.3f} | {1000 * ess / lockstep:.3f}"
    return f"{ess:.0f} | {efficiencies} | {divergences / x[..., 0].size:.3%} ({divergences})"


def compare(name: str) -> Iterator[str]:
    target = load(name)
    start = np.random.default_rng(0).uniform(-2, 2, target.size)
    hmc, positions = gj.tune(target.logdensity_fn, start, learn_map=False, progress=False)
    map = hmc.preconditioner
    assert isinstance(hmc, gj.HMC) and map is not None

    def logdensity_fn(z: Array) -> Array:
        x, log_volume = map.inverse(z)
        return target.logdensity_fn(x) + log_volume

    for label, (scale, num_stages, only_divergences) in VARIANTS.items():
        # As arrays, these settings can change without compiling again.
        tuned = np.array([hmc.step_size * scale, hmc.num_substeps / scale, hmc.precision])
        kernel = DelayedRejection(logdensity_fn, *tuned, num_stages, np.array(only_divergences))
        figures = measure(kernel, map, positions, BUDGETS.get(name, DEFAULT_BUDGET))
        yield f"| {name} | {label} | {figures} |"


def main(*names: str) -> None:
    jax.config.update("jax_enable_x64", True)
    print("| target | variant | least ESS | per 1000 gradients | in lockstep | end divergent |")
    print("|---|---|--:|--:|--:|--:|")
    for name in names or BUDGETS:
        for row in compare(name):
            print(row, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
