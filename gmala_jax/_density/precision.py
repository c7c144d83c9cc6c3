"""The precision of matrix products."""

import contextlib

import jax


def full_precision() -> contextlib.AbstractContextManager[object]:
    """Trace matrix products at the precision of their dtype, unless the user has chosen one.

    By default an accelerator rounds float32 factors to 10 bits or to 7, which changes the density.
    """
    return jax.default_matmul_precision(jax.config.jax_default_matmul_precision or "highest")
