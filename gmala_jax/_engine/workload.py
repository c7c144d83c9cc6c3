"""What every chain does at each step: move, then report the series that the run follows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from gmala_jax._arguments import checks
from gmala_jax._controls.variates import ControlVariates
from gmala_jax._density.circles import by_coordinate, periods_of
from gmala_jax._density.density import Density, Point
from gmala_jax._density.layout import Layout
from gmala_jax._density.model import Model, OwnValues, observable_of_position
from gmala_jax._density.names import AxisLabels, are_derived
from gmala_jax._density.reference import Reference
from gmala_jax._density.tracing import Traced, as_pytree, flat_scalar, trace
from gmala_jax._density.types import PyTree, Vector
from gmala_jax._engine.unrolling import CHAIN_AXIS
from gmala_jax._kernels.base import Sampler, cast
from gmala_jax._kernels.kernels import Kernel
from gmala_jax._kernels.moves import Chain
from gmala_jax._kernels.tempering.kernel import LadderKernel
from gmala_jax._kernels.tempering.ladder import Ladder
from gmala_jax._statistics.angles import Angles
from gmala_jax._statistics.series import Series, monitored, row_slices


class Offsets(NamedTuple):
    """Typical values to measure from, so that products neither overflow nor cancel."""

    centre: Any
    observed: Any
    log_weight: Any


class Workload(eqx.Module):
    """The kernel, and the functions whose values each step adds to the running sums.

    If it `is_controlled` and has no `variates`, the controlled series are the plain ones.
    """

    kernel: Kernel
    observable: Traced | None
    log_weight: Traced | None
    offsets: Offsets
    is_controlled: bool = eqx.field(static=True)
    variates: ControlVariates | None = None

    def offsets_at(self, point: Point) -> Offsets:
        """Return this point's candidates for the offsets."""
        x, z = point.original.position, point.position
        if self.log_weight is None:
            return Offsets(_monitored_part(z), z[:0], z[:0])
        return Offsets(_monitored_part(z), self._observe(x), self.log_weight(x))

    def series(self, chain: Chain) -> Series:
        point, ladder = chain.point, self.kernel.statistics(chain)
        x, monitors = point.original.position, monitors_at(point, self.offsets.centre)
        if self.log_weight is None:
            f = self._observe(x)
            return Series(f, x[:0], x[:0], *monitors, self._controlled(f, point), ladder)
        w = jnp.exp(self.log_weight(x) - self.offsets.log_weight)
        f = jnp.where(w == 0, 0, self._observe(x) - self.offsets.observed)
        return Series(w * f, w * f * f, w, *monitors, x[:0], ladder)

    def blocks(self, dimension: int) -> list[slice]:
        """The rows of each of the `series` that has any."""
        size = dimension if self.observable is None else self.observable.output_size
        is_weighted = self.log_weight is not None
        *blocks, ladder = row_slices(size, dimension, is_weighted, self.is_controlled)
        blocks.append(slice(ladder.start, ladder.start + self.kernel.num_statistics))
        return [rows for rows in blocks if rows.stop > rows.start]

    def _observe(self, x: Vector) -> Vector:
        return x if self.observable is None else self.observable(x)

    def _controlled(self, f: Vector, point: Point) -> Vector:
        if self.variates is None:
            return f if self.is_controlled else f[:0]
        return f - self.variates(point.position, point.gradient)


@dataclasses.dataclass(frozen=True)
class Problem:
    """The user's functions of a position, all traced, and the series that they make.

    Attributes:
        observes_parameters: Whether the observable is only the position, or a model's own values.
        periods: The period of each of the observable's values that is an angle, by name.
        reference: Under tempering, the wide reference law at which the ladder starts.
        is_controlled: Whether a run also sums the observable less its control variates.
        labels: The `dims` and `coords` of the `Model`, if there is one.
    """

    density: Density
    observed: Layout
    observable: Traced | None
    log_weight: Traced | None
    observes_parameters: bool
    periods: dict[str, float]
    reference: Reference | None = None
    is_controlled: bool = False
    labels: AxisLabels | None = None

    @classmethod
    def of(
        cls,
        density: Density,
        observable: Callable[[PyTree], PyTree] | None = None,
        log_weight: Callable[[PyTree], Any] | None = None,
        model: Model | None = None,
    ) -> "Problem":
        if isinstance(observable, OwnValues):
            model, observable = observable.model, None
        layout, observed, observes_parameters = density.layout, density.layout, observable is None
        observable = observable_of_position(model, observable)
        periods = periods_of(observable, layout)
        if observable is not None:
            fn = as_pytree(observable, "observable")
            observable, observed = trace(fn, layout, "observable", is_differentiated=False)
        if log_weight is not None:
            fn = flat_scalar(as_pytree(log_weight, "log_weight"), layout, "log_weight")
            log_weight = Traced.of(lambda x: fn(x)[None], layout, "log_weight", False)
        checks.require_untraced(density.value_and_gradient, observable, log_weight)
        observed = dataclasses.replace(observed, dtype=np.dtype(float))
        labels = model and AxisLabels(model.dims, model.coords)
        return cls(
            density, observed, observable, log_weight, observes_parameters, periods, labels=labels
        )

    def controlled(self, is_controlled: bool) -> "Problem":
        return dataclasses.replace(self, is_controlled=True) if is_controlled else self

    @functools.cached_property
    def names(self) -> list[str]:
        """What messages call each coordinate of the position."""
        return (self.labels or AxisLabels()).names(self.layout)

    @functools.cached_property
    def observed_names(self) -> list[str]:
        """What messages call each of the observable's values."""
        if not self.observes_parameters:
            return self.observed.names("observable")
        return (self.labels or AxisLabels()).names(self.observed)

    @property
    def are_derived(self) -> np.ndarray:
        """Mark the observable's values that are a model's deterministics."""
        return are_derived(self.observed, self.layout) & self.observes_parameters

    @property
    def angles(self) -> Angles:
        return Angles(by_coordinate(self.periods, self.observed))

    @functools.cached_property
    def summed(self) -> Traced | None:
        """The observable, and then the harmonics of any angles among its values."""
        if (observable := self.observable) is None or not self.periods:
            return observable
        with_harmonics = self.angles.with_harmonics
        return Traced.of(lambda x: with_harmonics(observable(x)), self.layout, "observable", False)

    @property
    def layout(self) -> Layout:
        return self.density.layout

    @property
    def rows(self) -> Series:
        is_weighted = self.log_weight is not None
        return row_slices(self.num_summed, self.layout.size, is_weighted, self.is_controlled)

    @property
    def num_summed(self) -> int:
        return self.layout.size if self.summed is None else self.summed.output_size

    def num_series(self, kernel: Kernel) -> int:
        return self.rows.ladder.start + kernel.num_statistics

    @property
    def num_checked(self) -> int:
        """How many observed values could fail to be finite. A position never does."""
        return 0 if self.observable is None and self.log_weight is None else self.num_summed

    def workload(self, sampler: Sampler, ladder: Ladder | None = None) -> Workload:
        is_weighted = self.log_weight is not None
        sizes = len(monitored(self.layout.size)), self.num_summed * is_weighted, int(is_weighted)
        offsets = Offsets(*(np.zeros(size, self.layout.dtype) for size in sizes))
        kernel = sampler._bind(self.density, CHAIN_AXIS)
        if ladder is not None:
            assert self.reference is not None
            kernel = LadderKernel.around(kernel, cast(ladder, self.layout.dtype), self.reference)
        return Workload(kernel, self.summed, self.log_weight, offsets, self.is_controlled)


def monitors_at(point: Point, centre: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    """ℓ, z, g and the virial, as `Series` has them."""
    z, g = _monitored_part(point.position), _monitored_part(point.gradient)
    return point.logdensity[None], z, g, (z - centre) * g


def _monitored_part(v: Vector) -> Vector:
    indices = monitored(len(v))
    return v if len(indices) == len(v) else v[indices]
