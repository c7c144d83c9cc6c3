"""Names for the shapes that recur throughout the package."""

from typing import Any, TypeAlias

from jaxtyping import Array, Bool, Float

PyTree: TypeAlias = Any
Scalar: TypeAlias = Float[Array, ""]
Flag: TypeAlias = Bool[Array, ""]
Vector: TypeAlias = Float[Array, " d"]
Matrix: TypeAlias = Float[Array, "d d"]
