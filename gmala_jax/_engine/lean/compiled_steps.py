"""A block of any kernel's steps, compiled with nothing else: noise goes in, and points come out.

It takes two or three times as long to compile as the gradient alone. In return a substep no longer
passes through Python, and the groups of chains run on several cores.
"""

import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from gmala_jax._density.compile_cache import Compiled
from gmala_jax._density.density import Density
from gmala_jax._density.lapack_batches import in_safe_batches
from gmala_jax._density.types import PyTree
from gmala_jax._engine.placement import Placement
from gmala_jax._engine.steps import Step, take_step
from gmala_jax._engine.threads import on_threads
from gmala_jax._engine.unrolling import CHAIN_AXIS
from gmala_jax._kernels.kernels import Kernel, Noise
from gmala_jax._kernels.moves import Chain

_BLOCK_NUMBERS = 2**13  # In one group's positions, over all the steps of a block.
_MOST_STEPS = 256  # In one block.


class CompiledSteps:
    """Steps of few chains, in groups on threads. Arrays have the chain axis last."""

    def __init__(self, kernel: Kernel, density: Density, placement: Placement) -> None:
        if not kernel.needs_jacobian:
            kernel = eqx.tree_at(
                lambda k: k.dynamics.value_and_gradient, kernel, density.for_values
            )
        self._compiled, self._placement = Compiled(_steps, placement.replicate(kernel)), placement

    def __call__(self, chain: Chain, noise: Noise, step_scales: np.ndarray) -> tuple[Step, int]:
        """Take a step for each row of `noise`. Return them stacked, and the gradients taken."""
        size, num_chains = self._placement.group_size, len(step_scales)
        room = int(np.clip(_BLOCK_NUMBERS // (size * len(chain.point.position)), 1, _MOST_STEPS))

        def advance_group(index: int) -> "_Table":
            chains = (np.arange(size) + index * size).clip(max=num_chains - 1)
            own, normal, uniform, scales = jax.tree.map(
                lambda a: a[..., chains], (chain, noise.normal, noise.uniform, step_scales)
            )
            parts = list[_Table]()
            for first in range(0, max(len(normal), 1), room):
                block = Noise(normal, uniform, noise.shared).of_steps(first, room)
                count = np.int32(len(block.normal))
                moved, table = self._compiled(own, _padded(block, room), scales, count)
                own = jax.tree.map(np.asarray, moved)  # As JAX's arrays they would compile again.
                parts.append(jax.tree.map(lambda a, count=count: np.asarray(a)[:count], table))
            return jax.tree.map(lambda *blocks: np.concatenate(blocks), *parts)

        tables = on_threads(advance_group, self._placement.num_groups, self._placement.num_threads)
        steps = jax.tree.map(lambda *groups: np.concatenate(groups, axis=-1), *tables).unpacked()
        cost = int(steps.record.info.num_gradients.sum(dtype=np.int64))
        return jax.tree.map(lambda a: a[..., :num_chains], steps), cost


class _Table(eqx.Module):
    """Steps as one array, shaped (step, number, chain), which compiles quicker than many would."""

    values: jax.Array | np.ndarray
    structure: PyTree = eqx.field(static=True)
    leaves: tuple[jax.ShapeDtypeStruct, ...] = eqx.field(static=True)

    def unpacked(self) -> Step:
        num_steps, _, num_chains = self.values.shape
        ends = list(itertools.accumulate(math.prod(leaf.shape) for leaf in self.leaves))
        return self.structure.unflatten(
            part.reshape(num_steps, *leaf.shape, num_chains).astype(leaf.dtype, copy=False)
            for part, leaf in zip(np.split(self.values, ends[:-1], 1), self.leaves, strict=True)
        )


def _padded(noise: Noise, num_steps: int) -> Noise:
    return jax.tree.map(lambda a: np.resize(a, (num_steps, *a.shape[1:])), noise)


def _steps(
    kernel: Kernel, chain: Chain, noise: Noise, step_scales: jax.Array, count: jax.Array
) -> tuple[Chain, _Table]:
    """Take the first `count` of the steps that `noise` has rows for."""
    seen = []

    def step_one(
        shared: jax.Array | None,
        chain: Chain,
        normal: jax.Array,
        uniform: jax.Array,
        scale: jax.Array,
    ) -> tuple[Chain, jax.Array]:
        step = take_step(kernel, chain, Noise(normal, uniform, shared), scale)
        leaves, structure = jax.tree.flatten(step)
        seen.append((structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves)))
        return step.chain, jnp.concatenate([a.ravel().astype(normal.dtype) for a in leaves])

    def step_all(chain: Chain, noise: Noise) -> tuple[Chain, jax.Array]:
        def on_rows(own: tuple[Chain, jax.Array, jax.Array, jax.Array]) -> tuple[Chain, jax.Array]:
            # Over data, XLA makes better code with the chain axis first.
            on_chains = jax.vmap(step_one, (None, 0, 0, 0, 0), axis_name=CHAIN_AXIS)
            moved = on_chains(noise.shared, *jax.tree.map(jnp.transpose, own))
            return jax.tree.map(jnp.transpose, moved)

        return in_safe_batches(on_rows, (chain, noise.normal, noise.uniform, step_scales))

    # Tracing the step once, here, gives the width of the table too.
    step = jax.jit(step_all)
    _, row = step.eval_shape(chain, jax.tree.map(lambda a: a[0], noise))

    def add_step(i: jax.Array, state: tuple[Chain, jax.Array]) -> tuple[Chain, jax.Array]:
        chain, row = step(state[0], jax.tree.map(lambda a: a[i], noise))
        return chain, jax.lax.dynamic_update_index_in_dim(state[1], row, i, 0)

    table = jnp.zeros((len(noise.normal), *row.shape), row.dtype)
    chain, table = jax.lax.fori_loop(jnp.zeros_like(count), count, add_step, (chain, table))
    return chain, _Table(table, *seen[-1])
