"""A plain error for reverse-mode derivatives, where JAX would blame a loop that users never see."""

import functools

import equinox as eqx
import jax

from gmala_jax._density.types import PyTree
from gmala_jax._system import jax_internals


def forward_only(tree: PyTree, reason: str) -> PyTree:
    """The same values and tangents. `jax.grad` and `jax.vjp` through them raise a ValueError."""
    message = (
        f"This step has no derivative in reverse mode, since {reason}. Use jax.jacfwd or jax.jvp; "
        "or MALA, GMALA or GHMALA, which allow jax.grad."
    )
    arrays, others = eqx.partition(tree, eqx.is_inexact_array)
    return eqx.combine(jax.tree.map(lambda array: _same(array, message), arrays), others)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _same(array: jax.Array, message: str) -> jax.Array:
    return array


@_same.defjvp
def _(
    message: str, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _same(*primals, message), jax_internals.untransposable(*tangents, message)
