"""A triangular change of coordinates that can be fitted to any target."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from gmala_jax._parts.learned_map_curves import (
    NUM_INTERVALS,
    NUM_KNOTS,
    cube,
    locate,
    square,
    stretch,
    unstretch,
)
from gmala_jax._parts.maps import Map
from gmala_jax._parts.types import Scalar, Vector

NUM_RIDGES = 3
MOST_BENT = 24


class Conditional(eqx.Module):
    """The shift m and log-scale s of one coordinate, as functions of those before it.

    Both are sums over a few ridges. With p an affine function of y for each, and q = tanh p,

        m = affine(y) + Σ affine(y)·q + square·p² + cube·p³ + spline(q),
        s = log_scale + Σ slope·p + hinge·pq + spline(q).

    Far from the data m grows linearly at most, and s stays within `bounds`.
    """

    weights: Float[Array, "*bent rows inputs"]  # Rows: m's own, each ridge's p, each ridge's gate.
    offsets: Float[Array, "*bent rows"]
    coefficients: Float[Array, "*bent 4 ridges"]  # Square, cube, slope, hinge.
    splines: Float[Array, "*bent 2 ridges knots"]  # Cubic B-splines for m and for s.
    log_scale: Float[Array, "*bent"]
    bounds: Float[Array, "*bent 2"]

    def __call__(self, y: Vector) -> tuple[Scalar, Scalar]:
        affine = _product(self.weights, y) + self.offsets
        own, p, gate = jnp.split(affine, [1, 1 + NUM_RIDGES])
        q = jnp.tanh(p)
        a, b, slope, hinge = self.coefficients
        shift = gate * q + a * square(p) + b * cube(p) + _spline(self.splines[0], q)
        log_scale = (slope + hinge * q) * p + _spline(self.splines[1], q)
        return own[0] + shift.sum(), jnp.clip(self.log_scale + log_scale.sum(), *self.bounds)


class LearnedMap(Map):
    """x = centre + basis·y, where yᵢ = mᵢ(y₁…yᵢ₋₁) + exp(sᵢ(y₁…yᵢ₋₁))·Tᵢ(zᵢ).

    mᵢ follows a curved ridge, sᵢ a funnel, and Tᵢ a skewed or heavy tail. Only the first
    `MOST_BENT` coordinates are bent; for the others yᵢ = zᵢ. Shapes depend on the dimension alone.
    """

    centre: Vector
    basis: Float[Array, "d d"]
    dual_basis: Float[Array, "d d"]  # The inverse of `basis`.
    log_volume: Scalar  # log|det basis|
    conditionals: Conditional  # Stacked, one for each bent coordinate.
    tails: Float[Array, "2 bent"]

    @classmethod
    def identity(cls, dimension: int, dtype: DTypeLike) -> "LearnedMap":
        """The map z = x, with the shapes of every fitted map in that dimension."""
        bent, rows = min(dimension, MOST_BENT), 1 + 2 * NUM_RIDGES
        shapes = (rows, bent), (rows,), (4, NUM_RIDGES), (2, NUM_RIDGES, NUM_KNOTS), (), (2,)

        def zeros(*shape: int) -> Array:
            return jax.device_put(np.zeros(shape, dtype))

        eye = jax.device_put(np.eye(dimension, dtype=dtype))
        conditionals = Conditional(*(zeros(bent, *shape) for shape in shapes))
        return cls(zeros(dimension), eye, eye, zeros(), conditionals, zeros(2, bent))

    @property
    def cost(self) -> int:
        """Roughly how many arithmetic operations one `inverse` takes."""
        bent = self.tails.shape[1]
        conditional = 2 * (1 + 2 * NUM_RIDGES) * bent + 70 * NUM_RIDGES + 15
        return 2 * self.basis.size + 80 * bent + (bent - 1) * conditional

    def forward(self, x: Vector) -> Vector:
        y, straight = jnp.split(_product(self.dual_basis, x - self.centre), [self.tails.shape[1]])
        shift, log_scale = jax.vmap(lambda conditional: conditional(y))(self.conditionals)
        z, _, _ = unstretch((y - shift) * jnp.exp(-log_scale), self.tails)
        return jnp.concatenate([z, straight])

    def inverse(self, z: Vector) -> tuple[Vector, Scalar]:
        bent, straight = jnp.split(z, [self.tails.shape[1]])
        w, log_slopes = stretch(bent, self.tails)
        y, log_scales = _substitute(self.conditionals, w)
        x = self.centre + _product(self.basis, jnp.concatenate([y, straight]))
        return x, self.log_volume + log_slopes.sum() + log_scales


def _product(matrix: Array, v: Vector) -> Vector:
    """A GPU's default precision would round away a thin ridge."""
    return jnp.matmul(matrix, v, precision=jax.lax.Precision.HIGHEST)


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


def _spline(knots: Float[Array, "ridges knots"], q: Vector) -> Vector:
    """Each ridge's spline at its q, from a table of cubics that all chains share."""
    a, b, c, d = (knots[:, k : k + NUM_INTERVALS].ravel() for k in range(4))
    table = jnp.stack([a + 4 * b + c, 3 * (c - a), 3 * (a + c) - 6 * b, d - a + 3 * (b - c)], 1) / 6
    interval, t = locate(q)
    rows = interval + NUM_INTERVALS * jnp.arange(len(q), dtype=interval.dtype)
    cubic = table.at[rows].get(mode="promise_in_bounds")
    return cubic[:, 0] + t * (cubic[:, 1] + t * (cubic[:, 2] + t * cubic[:, 3]))
