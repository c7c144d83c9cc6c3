"""The two exact ways to tame a gradient that is not Lipschitz."""

from typing import Any

import jax.numpy as jnp

from gmala_jax._arguments import checks
from gmala_jax._arguments.display import Displayed
from gmala_jax._density.namespace import namespace
from gmala_jax._density.types import Scalar, Vector
from gmala_jax._maps.linalg import max_norm, squared_norm


class Truncation(Displayed):
    """Limits on the drift far from the bulk. The chain stays exact.

    Args:
        max_gradient: The reversible drift is the gradient clipped to this norm, as in MALTA.
        max_potential: Where U = −ℓ exceeds this, the J term follows a softened potential φ(U)
            that grows like 2√U. It has the same level sets and is still a gradient.

    Examples:
        >>> gj.Truncation(max_gradient=20)
        Truncation(max_gradient=20.0)
    """

    max_gradient: Scalar | None
    max_potential: Scalar | None

    def __init__(self, max_gradient: Any = None, max_potential: Any = None) -> None:
        if max_gradient is not None:
            max_gradient = checks.positive(max_gradient, "max_gradient")
        if max_potential is not None:
            max_potential = checks.floats(max_potential, "max_potential")
            is_number = checks.is_traced(max_potential) or (max_potential > -jnp.inf).all()
            if max_potential.shape != () or not is_number:
                raise ValueError(f"`max_potential` must be one number, but it is {max_potential}.")
        self.max_gradient, self.max_potential = max_gradient, max_potential


def finite_part(gradient: Vector) -> Vector:
    xp = namespace(gradient)
    return xp.where(xp.isfinite(gradient), gradient, 0)


def clip(gradient: Vector, max_gradient: Scalar | None) -> Vector:
    if max_gradient is None:
        return gradient
    scale = jnp.maximum(max_norm(gradient), max_gradient)  # The square could overflow.
    norm = scale * jnp.sqrt(squared_norm(gradient / scale))
    return gradient * jnp.minimum(1, max_gradient / norm)


def soften(logdensity: Scalar, gradient: Vector, max_potential: Scalar | None) -> Vector:
    """Return −∇φ(U) = φ′(U)·∇ℓ."""
    if max_potential is None:
        return gradient
    return gradient / jnp.sqrt(1 + jnp.maximum(-logdensity - max_potential, 0))
