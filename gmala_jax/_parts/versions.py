"""The versions that results and files record."""

import platform

import jax
import jaxlib.version
import numpy as np

VERSION = "0.1.0"


def versions() -> dict[str, str]:
    """From the modules themselves, since a source tree that is not installed has no metadata."""
    return {
        "gmala-jax": VERSION,
        "jax": jax.__version__,
        "jaxlib": jaxlib.version.__version__,
        "numpy": np.__version__,
        "python": platform.python_version(),
    }
