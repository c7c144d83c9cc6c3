"""The fused loop, for one group of many chains. The chain axis is last throughout.

All counts are traced, so one compilation serves every seed, length and thinning. Nothing inside
calls back to the host.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gmala_jax._engine.noise import draw_keys, draw_noise, shared_uniform, threefry
from gmala_jax._engine.open_window import OpenWindow
from gmala_jax._engine.steps import Record, draw_stats, take_step
from gmala_jax._engine.unrolling import (
    concatenate,
    join,
    map_chains,
    reversing_pays,
    split,
    unrolling_pays,
    vmap_chains,
)
from gmala_jax._engine.workload import Offsets, Workload
from gmala_jax._kernels.external.kernel import ExternalKernel
from gmala_jax._kernels.kernels import Noise
from gmala_jax._kernels.moves import Chain
from gmala_jax._statistics.running_sums import Window
from gmala_jax._statistics.series import Series


class Carry(NamedTuple):
    ids: Any
    chain: Chain
    window: Window


class Schedule(NamedTuple):
    """Which steps to take, as 32-bit words.

    Attributes:
        epoch: With `first`, the number of the first step.
        length: How many steps to take.
        filled: The steps already in the window. With 0 it starts afresh.
        since_kept: The steps since the last draw was kept.
    """

    seed_high: Any
    seed_low: Any
    epoch: Any
    first: Any
    length: Any
    filled: Any
    keep_every: Any
    since_kept: Any


class Buffers(NamedTuple):
    """How many steps of noise are drawn at once, and how many draws one call can return."""

    noise: int
    draws: int


def start(workload: Workload, positions: Array) -> tuple[Chain, Offsets]:
    """Evaluate the target at positions in the user's coordinates."""

    def start_one(x: Array) -> tuple[Chain, Offsets]:
        chain = workload.kernel.start(x)
        return chain, workload.offsets_at(chain.point)

    return jax.vmap(start_one, in_axes=-1, out_axes=-1)(positions)


def start_external(workload: Workload, starts: tuple[Array, Array]) -> tuple[Any, Array]:
    """The states of another library's kernel, given positions and keys, and each one's cost."""
    kernel = workload.kernel
    assert isinstance(kernel, ExternalKernel)
    return vmap_chains(kernel.first_state, *starts)


def advance(
    workload: Workload, carry: Carry, words: Array, buffers: Buffers
) -> tuple[Carry, Array, Array | None]:
    """Take the scheduled steps.

    Returns the new carry, the number of gradients that one chain took, and the draws shaped
    (draw, coordinate + stats, chain). Chains wait for one another, so all take as many gradients.
    """
    schedule = Schedule(*words)
    kernel, z = workload.kernel, carry.chain.point.position
    num_normals = len(z) * kernel.num_rungs
    density_size = kernel.dynamics.value_and_gradient.size
    is_tiny = not kernel.is_external and unrolling_pays(num_normals, density_size)
    is_rewritten = is_tiny or (not kernel.is_external and reversing_pays(z.shape, density_size))
    on_chains = map_chains if is_rewritten else vmap_chains
    keys = threefry((schedule.seed_high, schedule.seed_low), (carry.ids, schedule.epoch))

    def step_one(shared: Array, chain: Chain, noise: Noise) -> tuple[Chain, Record, Series]:
        step = take_step(kernel, chain, noise._replace(shared=shared))
        return step.chain, step.record, workload.series(step.chain)

    def take_block(block: Array, state: Any) -> Any:
        done = block * buffers.noise
        steps = schedule.first + done + jnp.arange(buffers.noise, dtype=done.dtype)
        if kernel.is_external:
            noise = draw_keys(keys, steps, z.dtype)
        else:
            noise = draw_noise(keys, steps, num_normals, kernel.num_uniforms, z.dtype)
        noise = split(noise, 1) if is_tiny else noise

        def add_step(i: Array, state: Any) -> Any:
            chain, window, cost, draws = state
            own_noise = jax.tree.map(lambda n: jax.lax.dynamic_index_in_dim(n, i, 0, False), noise)
            shared = shared_uniform(schedule.seed_low, schedule.first + done + i, z.dtype)
            step = functools.partial(step_one, shared)
            chain, record, series = on_chains(step, chain, own_noise)
            window = window.add(record, series, schedule.filled + done + i == 0)
            if draws is not None:  # Each slot is overwritten until its step is reached.
                slot = (schedule.since_kept + done + i) // schedule.keep_every
                draws = jax.lax.dynamic_update_index_in_dim(draws, _draw(chain, record), slot, 0)
            return chain, window, cost + record.info.num_gradients[:1], draws

        if buffers.noise == 1:
            return add_step(zero, state)
        count = jnp.minimum(schedule.length - done, buffers.noise)
        return jax.lax.fori_loop(zero, count, add_step, state)

    zero = jnp.zeros_like(schedule.length)
    window = jax.tree.map(
        lambda a: jnp.where(schedule.filled == 0, jnp.zeros_like(a), a), carry.window
    )
    window = OpenWindow.of(window, [slice(None)] if is_tiny else workload.blocks(len(z)))
    shape = buffers.draws, len(z) + len(kernel.draw_stats), z.shape[1]
    chain = split(carry.chain) if is_tiny else carry.chain
    cost = jnp.zeros(1, jnp.int32)
    state = chain, window, cost, jnp.zeros(shape, z.dtype) if buffers.draws else None
    num_blocks = (schedule.length + buffers.noise - 1) // buffers.noise
    chain, window, cost, draws = jax.lax.fori_loop(zero, num_blocks, take_block, state)
    return carry._replace(chain=join(chain), window=window.closed()), cost, draws


def _draw(chain: Chain, record: Record) -> Array:
    """The position, and then the kernel's `draw_stats`."""
    return concatenate([chain.point.original.position, *draw_stats(chain, record)])
