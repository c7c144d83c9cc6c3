"""Running sums that stay on an accelerator, to save copying them to the host.

A window is closed on its device, in float64 whatever the chains' dtype. Arrays with an entry for
each chain remain there. Only a few numbers for each series go to the host.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gmala_jax._engine import hosts
from gmala_jax._statistics.running_sums import ClosedWindow, Counts, NonfiniteGradient, Window


@dataclasses.dataclass(frozen=True)
class DeviceArray:
    """A float64 array over all chains, as the parts that this process's groups hold."""

    groups: list[Array]
    num_chains: int

    def __add__(self, other: Self) -> Self:
        with jax.enable_x64(True):
            return type(self)(list(map(jnp.add, self.groups, other.groups)), self.num_chains)

    def __len__(self) -> int:
        return self.num_chains


class _Moments(NamedTuple):
    """The pooled statistics of one group's chains, or of several groups along a last axis."""

    count: Any
    mean: Any
    scatter: Any
    nonfinite_values: Any
    has_example: Any
    example: NonfiniteGradient


@np.errstate(all="ignore")
def closed_on_devices(
    windows: list[Window], counts: np.ndarray, length: int, num_chains: int
) -> ClosedWindow:
    """`ClosedWindow.of` for each group's window, whose first `counts` chains are no padding."""
    with jax.enable_x64(True):
        closed = [_close(w, count, length) for w, count in zip(windows, counts, strict=True)]
    by_chain, moments = zip(*closed, strict=True)
    sums, events = jax.tree.map(lambda *parts: DeviceArray(list(parts), num_chains), *by_chain)
    stacked = jax.tree.map(lambda *parts: np.stack(parts, axis=-1), *jax.device_get(moments))
    groups: _Moments = hosts.join_chains(stacked, len(windows) * jax.process_count())
    means = np.where(groups.count > 0, groups.mean, groups.mean[:, :1])
    mean = means[:, 0] + (means - means[:, :1]) @ groups.count / num_chains
    scatter = groups.scatter.sum(axis=1) + length * (means - mean[:, None]) ** 2 @ groups.count
    first = groups.has_example.argmax()
    example = NonfiniteGradient(*(field[:, first] for field in groups.example))
    nonfinite = groups.nonfinite_values.sum(axis=1)
    has_example = groups.has_example.any()
    return ClosedWindow(
        length, sums, events, mean, scatter, nonfinite, example if has_example else None
    )


@jax.jit
def _close(window: Window, count: Array, length: Array) -> tuple[tuple[Array, Counts], _Moments]:
    is_real = jnp.arange(window.sums.shape[1]) < count

    def total(values: Any) -> Array:
        return jnp.where(is_real[None], values, 0).sum(axis=1, dtype=float)

    origin, sums, squares, events = jax.tree.map(
        lambda a: a.astype(float), (*window[:3], window.counts)
    )
    shift = sums / length
    means = origin + shift
    # Averaging the differences from the first chain's mean keeps a constant's mean exact.
    mean = means[:, 0] + total(means - means[:, :1]) / jnp.maximum(count, 1)
    within = jnp.maximum(total(squares - length * shift**2), 0)
    scatter = within + length * total((means - mean[:, None]) ** 2)
    is_faulty = is_real & (events.nonfinite_gradients > 0)
    example = jax.tree.map(lambda field: field[:, is_faulty.argmax()], window.example)
    nonfinite = total(window.nonfinite_values)
    moments = _Moments(count, mean, scatter, nonfinite, is_faulty.any(), example)
    return (means * length, events), moments
