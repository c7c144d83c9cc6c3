"""What may lie behind a run's warnings, found by asking the density for a few more points."""

import functools

import numpy as np

from gmala_jax._density.density import Density
from gmala_jax._density.over_rows import OverRows, equal_blocks
from gmala_jax._density.program import equations
from gmala_jax._statistics.diagnostic import Diagnostic
from gmala_jax._statistics.periodicity import repeating_density
from gmala_jax._statistics.rounding import rough_density

_BLOCK = 8  # Points in one call.
_MOST_CHAINS = 64  # The checks use the last positions of at most this many chains.
_DRIFTING = {"runaway", "drift", "too_short", "separate_modes", "high_rhat", "broken_identity"}
# A density with none of these operations is not periodic, and nothing need be compiled to know it.
_REPEATING = {"sin", "cos", "tan", "rem", "round", "floor", "ceil", "real"}


class Causes:
    """Checks for rounding and for a periodic density. Nothing compiles until one needs a point.

    Args:
        positions: Where the chains ended, shaped (coordinate, chain).

    Attributes:
        num_gradients: How many gradients the checks have evaluated.
    """

    def __init__(self, density: Density, positions: np.ndarray) -> None:
        self._density, self._positions = density, positions[:, :_MOST_CHAINS]
        self.num_gradients = 0

    def rounding(self, warnings: list[Diagnostic]) -> Diagnostic | None:
        """In float32, ask whether rounding explains the other warnings."""
        codes = {warning.code for warning in warnings}
        if self._positions.dtype != np.float32 or not codes or "rounding" in codes:
            return None
        return rough_density(self._logdensity, self._positions)

    def period(
        self, warnings: list[Diagnostic], names: list[str], has_normalizer: bool
    ) -> Diagnostic | None:
        """Ask whether the density repeats, if the chains drift or a normalizer depends on it."""
        is_suspect = has_normalizer or _DRIFTING & {warning.code for warning in warnings}
        operations = equations(self._density.value_and_gradient.program.jaxpr)
        if not (is_suspect and any(e.primitive.name in _REPEATING for e in operations)):
            return None
        return repeating_density(self._logdensity, self._positions[:, 0], names)

    @functools.cached_property
    def _on_rows(self) -> OverRows:
        return OverRows(self._density.value_and_gradient, _BLOCK)

    def _logdensity(self, positions: np.ndarray) -> np.ndarray:
        self.num_gradients += equal_blocks(positions.shape[1], self._on_rows.block_size).size
        return self._on_rows.of_several([positions.T])[0]
