"""What every chain does at each step: move, then report the series that the run follows."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from gmala_jax._kernels.base import Sampler
from gmala_jax._kernels.kernels import Kernel
from gmala_jax._parts.dynamics import Point
from gmala_jax._parts.layout import Layout
from gmala_jax._parts.tracing import Traced, as_pytree, trace, trace_scalar
from gmala_jax._parts.types import PyTree, Vector
from gmala_jax._statistics.series import Series, monitored, row_slices


class Anchors(NamedTuple):
    """Typical values to measure from, so that products neither overflow nor cancel."""

    centre: Any
    observed: Any
    log_weight: Any


class Workload(eqx.Module):
    kernel: Kernel
    observable: Traced | None
    log_weight: Traced | None
    anchors: Anchors

    def landmarks(self, point: Point) -> Anchors:
        """Return this point's candidates for the anchors."""
        x, z = point.original.position, point.position
        if self.log_weight is None:
            return Anchors(_watch(z), z[:0], z[:0])
        return Anchors(_watch(z), self._observe(x), self.log_weight(x))

    def series(self, point: Point) -> Series:
        x, z, g = point.original.position, _watch(point.position), _watch(point.gradient)
        monitors = point.logdensity[None], z, g, (z - self.anchors.centre) * g
        if self.log_weight is None:
            return Series(self._observe(x), x[:0], x[:0], *monitors)
        w = jnp.exp(self.log_weight(x) - self.anchors.log_weight)
        f = jnp.where(w == 0, 0, self._observe(x) - self.anchors.observed)
        return Series(w * f, w * f * f, w, *monitors)

    def _observe(self, x: Vector) -> Vector:
        return x if self.observable is None else self.observable(x)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The shapes of a run, and the user's functions of a position other than the density."""

    layout: Layout
    observed: Layout
    observable: Traced | None
    log_weight: Traced | None

    @classmethod
    def of(
        cls,
        layout: Layout,
        observable: Callable[[PyTree], PyTree] | None = None,
        log_weight: Callable[[PyTree], Any] | None = None,
    ) -> "Problem":
        observed = layout
        if observable is not None:
            fn = as_pytree(observable, "observable")
            observable, observed = trace(fn, layout, "observable", is_differentiated=False)
        if log_weight is not None:
            log_weight = trace_scalar(as_pytree(log_weight, "log_weight"), layout, "log_weight")
        return cls(
            layout, dataclasses.replace(observed, dtype=np.dtype(float)), observable, log_weight
        )

    @property
    def rows(self) -> Series:
        return row_slices(self.observed.size, self.layout.size, self.log_weight is not None)

    @property
    def num_series(self) -> int:
        return self.rows.virial.stop

    @property
    def num_checked(self) -> int:
        """How many observed values could fail to be finite. A position never does."""
        return 0 if self.observable is None and self.log_weight is None else self.observed.size

    def workload(self, sampler: Sampler) -> Workload:
        is_weighted = self.log_weight is not None
        sizes = len(monitored(self.layout.size)), self.observed.size * is_weighted, int(is_weighted)
        anchors = Anchors(*(np.zeros(size, self.layout.dtype) for size in sizes))
        return Workload(sampler._bind(self.layout), self.observable, self.log_weight, anchors)


def _watch(v: Vector) -> Vector:
    indices = monitored(len(v))
    return v if len(indices) == len(v) else v[indices]
