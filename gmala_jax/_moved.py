"""Old homes of classes that users may have pickled: fitted maps, and the parts of samplers."""

import sys

from gmala_jax._kernels import skews, solvers, truncation
from gmala_jax._maps import hierarchical
from gmala_jax._maps.curved import map as learned_map
from gmala_jax._maps.linear import map as maps

_OLD_FOLDER = "gmala_jax._parts"
_MODULES = {
    "learned_map": learned_map,
    "maps": maps,
    "skews": skews,
    "solvers": solvers,
    "truncation": truncation,
}


def keep_old_paths() -> None:
    sys.modules[f"{hierarchical.__name__}.map"] = hierarchical
    sys.modules[_OLD_FOLDER] = sys.modules[__name__]
    sys.modules.update({f"{_OLD_FOLDER}.{name}": module for name, module in _MODULES.items()})
