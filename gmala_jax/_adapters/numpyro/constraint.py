"""NumPyro's constraints, through its own transforms."""

import sys
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gmala_jax._adapters.bijections import Constraint
from gmala_jax._adapters.numpyro.circular import is_circular
from gmala_jax._density.types import Scalar

_MODULE = "numpyro.distributions.constraints"


def is_numpyros(node: Any) -> bool:
    module = sys.modules.get(_MODULE)
    return module is not None and isinstance(node, module.Constraint)


class NumPyroConstraint(Constraint):
    def __init__(self, constraint: Any) -> None:
        from numpyro.distributions.transforms import biject_to

        try:
            self._constraint, self._transform = constraint, biject_to(constraint)
        except NotImplementedError as error:
            raise ValueError(
                f"`constraints` holds {constraint}, which no smooth map covers. Sum a discrete "
                "parameter out, and write a point on a sphere as a normalised vector."
            ) from error

    @property
    def is_circular(self) -> bool:
        return is_circular(sys.modules[_MODULE], self._constraint)

    def _constrain(self, z: Array) -> tuple[Array, Scalar]:
        x = self._transform(z)
        return x, jnp.sum(self._transform.log_abs_det_jacobian(z, x))

    def _unconstrain(self, x: np.ndarray, name: str) -> np.ndarray:
        is_inside = x.ndim >= self._constraint.event_dim and np.all(self._constraint(x))
        if is_inside and np.isfinite(z := np.asarray(self._transform.inv(jnp.asarray(x)))).all():
            return z
        raise ValueError(
            f"`initial_position` has {name} = {np.array2string(x, threshold=8)}, outside its "
            f"constraint. Start it strictly inside {self._constraint}."
        )
