"""Fitted control variates, frozen for a run."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gmala_jax._arguments.quick_module import QuickModule
from gmala_jax._controls.basis import Group, stein_terms
from gmala_jax._density.namespace import as_jax
from gmala_jax._density.types import Vector
from gmala_jax._maps.linalg import matvec

_BLOCK_NUMBERS = 2**15  # Of terms that the host evaluates at once, so that they stay in the cache.


class ControlVariates(QuickModule):
    """Σ cₖ𝓛φₖ for each value of the observable. Its mean is 0 whatever the coefficients are.

    The polynomials φₖ are of (z[coordinates] − centre) / scale, where the chain moves in z.
    """

    groups: tuple[Group, ...] = eqx.field(static=True)
    coordinates: Int[np.ndarray | Array, " k"]
    centre: Float[np.ndarray | Array, " k"]
    scale: Float[np.ndarray | Array, " k"]
    coefficients: Float[np.ndarray | Array, "value term"]

    def __call__(self, z: Vector, g: Vector) -> Vector:
        """Each value's control variate at one point, in compiled code."""
        if len(self.coordinates) < len(z):
            z, g = z[self.coordinates], g[self.coordinates]
        terms = stein_terms(self.groups, (z - self.centre) / self.scale, g * self.scale)
        return matvec(jnp.asarray(self.coefficients), terms)

    def of_steps(self, z: np.ndarray, g: np.ndarray) -> np.ndarray:
        """The control variates of many points, in NumPy. Arrays are shaped (..., step, chain)."""
        centre, scale = self.centre[:, None, None], self.scale[:, None, None]
        z, g = (z[self.coordinates] - centre) / scale, g[self.coordinates] * scale
        room, blocks = max(1, _BLOCK_NUMBERS // (self.coefficients.shape[1] * z.shape[2])), []
        for first in range(0, z.shape[1], room):
            terms = stein_terms(self.groups, *(as_jax(a[:, first : first + room]) for a in (z, g)))
            # One product for each step, so that the rounding does not depend on where a run pauses.
            blocks.append(self.coefficients @ np.ascontiguousarray(terms.swapaxes(0, 1)))
        return np.concatenate(blocks).swapaxes(0, 1)

    def stored(self) -> dict[str, Any]:
        return vars(self) | {"groups": [list(group) for group in self.groups]}

    @classmethod
    def restored(cls, saved: dict[str, Any]) -> Self:
        arrays = {name: array for name, array in saved.items() if name != "groups"}
        return cls(tuple(Group(*group) for group in saved["groups"]), **arrays)
