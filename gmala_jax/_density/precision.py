"""The precision of matrix products."""

import contextlib

import jax

from gmala_jax._system import jax_internals


def full_precision() -> contextlib.AbstractContextManager[object]:
    """Trace matrix products at the precision of their dtype, unless the user has chosen one.

    By default an accelerator rounds float32 factors to 10 bits or to 7, which changes the density.
    """
    chosen = jax_internals.setting("jax_default_matmul_precision")
    return jax.default_matmul_precision(chosen or "highest")
