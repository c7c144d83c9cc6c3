"""A monotone transform for skewed and heavy tails, on NumPy or JAX arrays.

After Jones and Pewsey (2009).
"""

from typing import Any, NamedTuple, Self

import numpy as np

from gmala_jax._maps.map import Preimage

NUM_STRETCH_CALLS = 45  # The NumPy calls in `stretch` and in the chain rule through it.
_LARGEST_LOG_POWER = 1.1  # A tail grows like |z|^⅓ at the least, and |z|³ at the most.


class Tails(NamedTuple):
    """T(z) = sinh(δ·b(asinh z))/δ with b(h) = h + κ(√(1 + h²) − 1) grows like |z|^(δ(1 ± κ))."""

    delta: Any
    kappa: Any

    @classmethod
    def of(cls, free: Any) -> Self:
        """From an unbounded parameter for each tail. T is the identity where both are zero."""
        xp = free.__array_namespace__()
        left, right = xp.exp(_LARGEST_LOG_POWER * xp.tanh(free))
        return cls((left + right) / 2, (right - left) / (left + right))

    def stretch(self, z: Any) -> tuple[Any, Any, Any]:
        """Return T(z), T′(z) and T″(z)/T′(z)."""
        xp, (delta, kappa) = z.__array_namespace__(), self
        h = xp.asinh(z)
        root, inner = xp.sqrt(1 + h * h), xp.sqrt(1 + z * z)
        growth = xp.exp(delta * (h + kappa * (root - 1)))
        decay, lean = 1 / growth, kappa / root
        sinh, b_slope = (growth - decay) / 2, 1 + lean * h
        cosh = sinh + decay
        bending = delta * sinh / cosh * b_slope + lean / (root * root * b_slope) - z / inner
        return sinh / delta, cosh * b_slope / inner, bending / inner

    def unstretch(self, w: Any) -> tuple[Any, Any, Any]:
        """Return z = T⁻¹(w), T′(z) and T″(z)/T′(z)."""
        xp, (delta, kappa) = w.__array_namespace__(), self
        sinh = delta * w
        c = xp.asinh(sinh) / delta + kappa
        h = (c - kappa * xp.sqrt(c * c + (1 - kappa**2))) / (1 - kappa**2)
        z, root = xp.sinh(h), xp.sqrt(1 + h * h)
        inner, cosh = xp.sqrt(1 + z * z), xp.sqrt(1 + sinh * sinh)
        lean = kappa / root
        b_slope = 1 + lean * h
        bending = delta * sinh / cosh * b_slope + lean / (root * root * b_slope) - z / inner
        return z, cosh * b_slope / inner, bending / inner

    def stretch_columns(self, z: np.ndarray, columns: np.ndarray) -> Preimage:
        """Put T(z) in some columns."""
        w, (stretched, slope, bending) = z.copy(), self.stretch(z.take(columns, 1))
        w[:, columns] = stretched

        def score(g: np.ndarray) -> np.ndarray:
            g = g.copy()
            g[:, columns] = g.take(columns, 1) * slope + bending
            return g

        return Preimage(w, np.add.reduce(np.log(slope), 1), score)
