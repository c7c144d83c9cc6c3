"""The compiled programs, for one group of chains. The chain axis is last throughout.

All counts are traced, so one compilation serves every seed, length and thinning. Nothing inside
calls back to the host.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gmala_jax._engine.noise import draw_noise, shared_uniform, threefry
from gmala_jax._engine.unrolling import concatenate, join, map_chains, split, unrolling_pays
from gmala_jax._engine.workload import Offsets, Workload
from gmala_jax._kernels.kernels import Noise, TrajectoryStats
from gmala_jax._kernels.moves import Chain, Info
from gmala_jax._maps.linalg import total
from gmala_jax._statistics.running_sums import Counts, NonfiniteGradient, Window
from gmala_jax._statistics.series import Series

# A gradient that fails only this far below a chain's own ℓ hides no mass to speak of.
_NEGLIGIBLE_DROP = 10


class Carry(NamedTuple):
    """`step_scale` is each chain's own factor on the step size, if warm-up may set one."""

    ids: Any
    chain: Chain
    window: Window
    step_scale: Any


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


class _Record(NamedTuple):
    """What one step adds to the window. `example` is the proposed point."""

    info: Info
    trajectory: TrajectoryStats | None
    series: Series
    has_nonfinite_gradient: Array
    example: Any


def start(workload: Workload, positions: Array) -> tuple[Chain, Offsets]:
    """Evaluate the target at positions in the user's coordinates."""

    def start_one(x: Array) -> tuple[Chain, Offsets]:
        chain = workload.kernel.start(x)
        return chain, workload.offsets_at(chain.point)

    return jax.vmap(start_one, in_axes=-1, out_axes=-1)(positions)


def advance(
    workload: Workload, carry: Carry, words: Array, buffers: Buffers
) -> tuple[Carry, Array, Array | None]:
    """Take the scheduled steps.

    Also returns each chain's gradients, and the draws shaped (draw, coordinate + stats, chain).
    """
    schedule = Schedule(*words)
    kernel, z = workload.kernel, carry.chain.point.position
    num_normals = len(z) * kernel.num_rungs
    is_tiny = unrolling_pays(num_normals, kernel.dynamics.value_and_gradient.size)
    keys = threefry((schedule.seed_high, schedule.seed_low), (carry.ids, schedule.epoch))

    def step_one(shared: Array, chain: Chain, noise: Noise, scale: Any) -> tuple[Chain, _Record]:
        moved, info, proposed, trajectory = kernel(chain, noise._replace(shared=shared), scale)
        info = info._replace(num_gradients=kernel.dynamics._evaluated(info.num_gradients))
        x, logdensity, gradient, _ = proposed.original
        is_dense = logdensity > chain.point.original.logdensity - _NEGLIGIBLE_DROP
        is_faulty = is_dense & jnp.isfinite(logdensity) & ~jnp.isfinite(total(gradient))
        example = NonfiniteGradient(x, jnp.where(jnp.isfinite(gradient), 0, jnp.ones_like(x)))
        return moved, _Record(info, trajectory, workload.series(moved), is_faulty, example)

    def take_block(block: Array, state: Any) -> Any:
        done = block * buffers.noise
        steps = schedule.first + done + jnp.arange(buffers.noise, dtype=done.dtype)
        noise = draw_noise(keys, steps, num_normals, kernel.num_uniforms, z.dtype)
        noise = split(noise, 1) if is_tiny else noise

        def take_step(i: Array, state: Any) -> Any:
            chain, window, cost, draws = state
            own_noise = jax.tree.map(lambda n: jax.lax.dynamic_index_in_dim(n, i, 0, False), noise)
            shared = shared_uniform(schedule.seed_low, schedule.first + done + i, z.dtype)
            step = functools.partial(step_one, shared)
            chain, record = map_chains(step, chain, own_noise, carry.step_scale)
            window = _add(window, record, schedule.filled + done + i == 0)
            if draws is not None:  # Each slot is overwritten until its step is reached.
                slot = (schedule.since_kept + done + i) // schedule.keep_every
                draws = jax.lax.dynamic_update_index_in_dim(draws, _draw(chain, record), slot, 0)
            return chain, window, cost + record.info.num_gradients, draws

        if buffers.noise == 1:
            return take_step(zero, state)
        count = jnp.minimum(schedule.length - done, buffers.noise)
        return jax.lax.fori_loop(zero, count, take_step, state)

    zero = jnp.zeros_like(schedule.length)
    window = jax.tree.map(
        lambda a: jnp.where(schedule.filled == 0, jnp.zeros_like(a), a), carry.window
    )
    shape = buffers.draws, len(z) + len(kernel.draw_stats), z.shape[1]
    chain = split(carry.chain) if is_tiny else carry.chain
    cost = jnp.zeros(z.shape[1], jnp.int32)
    state = chain, window, cost, jnp.zeros(shape, z.dtype) if buffers.draws else None
    num_blocks = (schedule.length + buffers.noise - 1) // buffers.noise
    chain, window, cost, draws = jax.lax.fori_loop(zero, num_blocks, take_block, state)
    return carry._replace(chain=join(chain), window=window), cost, draws


def _draw(chain: Chain, record: _Record) -> Array:
    """The position, and then the kernel's `draw_stats`."""
    (x, logdensity, _, _), info = chain.point.original, record.info
    stats = logdensity, chain.direction, info.acceptance_rate, info.is_divergent, record.trajectory
    return concatenate([x, *(s[None].astype(logdensity.dtype) for s in jax.tree.leaves(stats))])


def _add(window: Any, record: _Record, is_first: Array) -> Any:
    """Add one step. Sums about the window's first values keep their precision in float32."""
    info = record.info
    values = jax.lax.optimization_barrier(concatenate(record.series))  # Once, for its four uses.
    origin: Any = jnp.where(is_first, values, window.origin)
    hybrid_rate = 1 if info.hybrid_acceptance_rate is None else info.hybrid_acceptance_rate
    has_circulated = False if info.is_hybrid_accepted is None else info.is_hybrid_accepted
    events = (
        1 - info.acceptance_rate,
        1 - hybrid_rate,
        info.is_accepted | has_circulated,
        info.solver_failed,
        info.is_nonfinite,
        record.has_nonfinite_gradient,
        False if info.is_divergent is None else info.is_divergent,
    )
    checked = values[: len(window.nonfinite_values)]

    def keep_latest(new: Array, old: Array) -> Array:
        return jnp.where(record.has_nonfinite_gradient, new.astype(old.dtype), old)

    return Window(
        origin,
        window.sums + (values - origin),
        window.squares + (values - origin) ** 2,
        window.nonfinite_values + (~jnp.isfinite(checked)).astype(jnp.int32),
        Counts(*(n + jnp.asarray(e, n.dtype) for n, e in zip(window.counts, events, strict=True))),
        jax.tree.map(keep_latest, join(record.example), window.example),
    )
