"""A triangular change of coordinates that can be fitted to any target.

A triangular transport map, as in Parno and Marzouk (2018), arXiv:1412.5492.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gmala_jax._density.types import Scalar, Vector
from gmala_jax._maps.curved.layers import Layers
from gmala_jax._maps.curved.terms import (
    PLAIN_TERMS,
    SCALE_TERMS,
    SHIFT_TERMS,
    SPLINE_TERMS,
    term_value,
)
from gmala_jax._maps.derived import derived
from gmala_jax._maps.linalg import matvec
from gmala_jax._maps.map import FittedMap, Preimage
from gmala_jax._maps.sinh_arcsinh import Tails

NUM_RIDGES = 3  # The directions that one coordinate may depend on other than linearly.
MOST_CURVED = 24  # Curved coordinates are solved for one after another, at every step.


class Conditional(eqx.Module):
    """The shift m and log-scale s of one coordinate, as functions of those before it.

    Both are sums over a few ridges. With p an affine function of y for each, and q = tanh p,

        m = affine(y) + Σ affine(y)·q + square·p² + cube·p³ + spline(q),
        s = log_scale + Σ slope·p + hinge·pq + spline(q).

    Far from the data m grows linearly at most, and s stays within `bounds`.
    """

    # Rows: m's own, each ridge's p, each ridge's gate.
    weights: Float[Array, "*curved rows inputs"]
    offsets: Float[Array, "*curved rows"]
    coefficients: Float[Array, "*curved 4 ridges"]  # Square, cube, slope, hinge.
    splines: Float[Array, "*curved 2 ridges knots"]  # Cubic B-splines for m and for s.
    log_scale: Float[Array, "*curved"]
    bounds: Float[Array, "*curved 2"]

    def __call__(self, y: Vector) -> tuple[Scalar, Scalar]:
        own, p, gate = jnp.split(matvec(self.weights, y) + self.offsets, [1, 1 + NUM_RIDGES])
        q, coefficients = jnp.tanh(p), self.by_kind() | {"gate": gate}
        shift, log_scale = (
            jnp.sum(sum(term_value(kind, coefficients[kind], p, q) for kind in kinds))
            for kinds in (SHIFT_TERMS, SCALE_TERMS)
        )
        return own[0] + shift, jnp.clip(self.log_scale + log_scale, *self.bounds)

    def by_kind(self) -> dict[str, Any]:
        return dict(
            zip(PLAIN_TERMS + SPLINE_TERMS, [*self.coefficients, *self.splines], strict=True)
        )


class LearnedMap(FittedMap):
    """x = centre + basis·y, where yᵢ = mᵢ(y₁…yᵢ₋₁) + exp(sᵢ(y₁…yᵢ₋₁))·Tᵢ(zᵢ).

    mᵢ follows a curved ridge, sᵢ a funnel, and Tᵢ a skewed or heavy tail. Only the first
    `MOST_CURVED` coordinates are curved; for the others yᵢ = zᵢ. Shapes depend on d alone.
    """

    centre: Vector
    basis: Float[Array, "d d"]
    dual_basis: Float[Array, "d d"]  # The inverse of `basis`.
    log_volume: Scalar  # log|det basis|
    conditionals: Conditional  # Stacked, one for each curved coordinate.
    tails: Float[Array, "2 curved"]
    description = "the coordinates of a curved map"

    @property
    def num_curved(self) -> int:
        return self.tails.shape[1]

    @property
    def work(self) -> int:
        curved = self.num_curved
        conditional = 2 * (1 + 2 * NUM_RIDGES) * curved + 70 * NUM_RIDGES + 15
        return 2 * self.basis.size + 80 * curved + (curved - 1) * conditional

    def forward(self, x: Vector) -> Vector:
        y, straight = jnp.split(matvec(self.dual_basis, x - self.centre), [self.num_curved])
        shift, log_scale = jax.vmap(lambda conditional: conditional(y))(self.conditionals)
        z, _, _ = Tails.of(self.tails).unstretch((y - shift) * jnp.exp(-log_scale))
        return jnp.concatenate([z, straight])

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        curved, straight = jnp.split(z, [self.num_curved])
        w, slopes, _ = Tails.of(self.tails).stretch(curved)
        y, log_scales = _substitute(self.conditionals, w)
        x = self.centre + matvec(self.basis, jnp.concatenate([y, straight]))
        return x, self.log_volume + jnp.log(slopes).sum() + log_scales

    def forward_rows(self, x: np.ndarray) -> np.ndarray:
        return self._layers.forward(x)

    def inverse_rows(self, z: np.ndarray) -> Preimage:
        return self._layers.inverse(z)

    @property
    def num_array_calls(self) -> int:
        return self._layers.num_array_calls

    @property
    def kinds(self) -> set[str]:
        """The kinds of term that are present, apart from the tails."""
        return {kind for step in self._layers.steps for kind in step.total.terms}

    @derived
    def _layers(self) -> Layers:
        return Layers.of(self.on_host)


def _substitute(conditionals: Conditional, w: Vector) -> tuple[Vector, Scalar]:
    """Solve yᵢ = mᵢ + exp(sᵢ)·wᵢ in order; return y and Σ sᵢ."""

    @jax.checkpoint  # Recomputing for the gradient is twice as fast as storing every term.
    def fill(y: Vector, row: tuple[Conditional, Scalar, Vector]) -> tuple[Vector, Scalar]:
        conditional, w_i, unit = row
        shift, log_scale = conditional(y)
        return y + unit * (shift + jnp.exp(log_scale) * w_i), log_scale

    rows = conditionals, w, jnp.eye(len(w), dtype=w.dtype)
    y, log_scales = jax.lax.scan(fill, jnp.zeros_like(w), rows)
    return y, log_scales.sum()
